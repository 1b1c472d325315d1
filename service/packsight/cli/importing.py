"""`packsight import`: add telemetry from files."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption
from packsight.cli.progress import progress_bar
from packsight_models.protocol.nameplate import Chemistry

_PACK_PANEL = "The pack"
_FILE_PANEL = "How to read the files"


def run(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Telemetry files, or folders of them.")
    ],
    vehicle: Annotated[
        str | None,
        typer.Option(metavar="ID", help="The vehicle's id, unless the files have a vehicle column."),
    ] = None,
    rated_ah: Annotated[
        float | None,
        typer.Option(
            metavar="Q",
            help="The rated capacity in Ah, which is the baseline of SoH.",
            rich_help_panel=_PACK_PANEL,
        ),
    ] = None,
    chemistry: Annotated[
        Chemistry | None,
        typer.Option(case_sensitive=False, help="The cells' chemistry.", rich_help_panel=_PACK_PANEL),
    ] = None,
    series: Annotated[
        int | None,
        typer.Option(metavar="N", help="The number of cells in series.", rich_help_panel=_PACK_PANEL),
    ] = None,
    pack_type: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The pack type. Vehicles of one type share a cell profile.",
            rich_help_panel=_PACK_PANEL,
        ),
    ] = None,
    format: Annotated[
        str | None,
        typer.Option(
            metavar="NAME|MAP.toml",
            help="A built-in format or a mapping file. By default the content decides.",
            rich_help_panel=_FILE_PANEL,
        ),
    ] = None,
    timezone: Annotated[
        str | None,
        typer.Option(
            metavar="TZ",
            help="The zone of times that name none, such as Europe/London.",
            rich_help_panel=_FILE_PANEL,
        ),
    ] = None,
    year: Annotated[
        int | None,
        typer.Option(metavar="Y", help="The year of times that have none.", rich_help_panel=_FILE_PANEL),
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="The time at which times that count from zero begin.",
            rich_help_panel=_FILE_PANEL,
        ),
    ] = None,
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None,
        typer.Option(
            help="The order of day, month and year in dates such as 01/02/2024.", rich_help_panel=_FILE_PANEL
        ),
    ] = None,
    current_sign: Annotated[
        Literal["charge-positive", "discharge-positive"] | None,
        typer.Option(
            help="The files' sign of current, if it is not the format's.", rich_help_panel=_FILE_PANEL
        ),
    ] = None,
    decimal: Annotated[
        Literal["point", "comma"] | None,
        typer.Option(help="The decimal mark, for numbers such as 1,234.", rich_help_panel=_FILE_PANEL),
    ] = None,
    encoding: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The text encoding, such as cp1252 or gbk.", rich_help_panel=_FILE_PANEL
        ),
    ] = None,
    sheet: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The workbook's sheet to read.", rich_help_panel=_FILE_PANEL),
    ] = None,
    unit: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SIGNAL=UNIT",
            help="A signal's unit, such as voltage_v=mV or bms_soc=percent. Repeatable.",
            rich_help_panel=_FILE_PANEL,
        ),
    ] = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Add telemetry to the fleet. If any file is refused, none is stored."""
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
