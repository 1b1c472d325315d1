"""`packsight import`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption
from packsight.cli.progress import progress_bar
from packsight_models.protocol.nameplate import Chemistry

_PACK, _FILE = "The pack", "How to read the files"


def run(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Files, or folders of them.")],
    vehicle: Annotated[
        str | None, typer.Option(metavar="ID", help="Whose they are, unless they have a vehicle column.")
    ] = None,
    rated_ah: Annotated[
        float | None,
        typer.Option(metavar="Q", help="Rated capacity, the baseline of SoH.", rich_help_panel=_PACK),
    ] = None,
    chemistry: Annotated[Chemistry | None, typer.Option(case_sensitive=False, rich_help_panel=_PACK)] = None,
    series: Annotated[
        int | None, typer.Option(metavar="N", help="Cells in series.", rich_help_panel=_PACK)
    ] = None,
    pack_type: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Vehicles of one type share a cell profile.", rich_help_panel=_PACK
        ),
    ] = None,
    format: Annotated[
        str | None,
        typer.Option(
            metavar="NAME|MAP.toml", help="By default, told from the content.", rich_help_panel=_FILE
        ),
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="TZ", help="For times that name no zone.", rich_help_panel=_FILE)
    ] = None,
    year: Annotated[
        int | None, typer.Option(metavar="Y", help="For times that have no year.", rich_help_panel=_FILE)
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="For times that count from zero.", rich_help_panel=_FILE),
    ] = None,
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None,
        typer.Option(help="For dates like 01/02/2024.", rich_help_panel=_FILE),
    ] = None,
    current_sign: Annotated[
        Literal["charge-positive", "discharge-positive"] | None,
        typer.Option(help="Overrides the format's.", rich_help_panel=_FILE),
    ] = None,
    decimal: Annotated[
        Literal["point", "comma"] | None, typer.Option(help="For numbers like 1,234.", rich_help_panel=_FILE)
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="Such as cp1252 or gbk.", rich_help_panel=_FILE)
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which of a workbook's sheets.", rich_help_panel=_FILE)
    ] = None,
    unit: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SIGNAL=UNIT", help="Such as voltage_v=mV or bms_soc=percent.", rich_help_panel=_FILE
        ),
    ] = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Add telemetry to the fleet: all of the files, or on an error none."""
    from packsight import open_fleet
    from packsight_ingest.importing.options import parse_units

    with open_fleet(fleet, create=True) as opened, progress_bar("Importing") as progress:
        report = opened.import_files(
            files,
            vehicle=vehicle,
            rated_ah=rated_ah,
            chemistry=chemistry,
            series=series,
            pack_type=pack_type,
            format=format,
            timezone=timezone,
            year=year,
            start=start,
            date_order=date_order,
            current_sign=current_sign,
            decimal=decimal,
            encoding=encoding,
            sheet=sheet,
            units=parse_units(unit or ()),
            progress=progress,
        )
    typer.echo(str(report))
