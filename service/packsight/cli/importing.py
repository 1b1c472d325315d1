"""`packsight import`: add telemetry from files."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from packsight.cli.options import (
    DEFAULT_FLEET,
    ColumnOption,
    CurrentSignOption,
    FleetOption,
    StartOption,
    UnitOption,
    YearOption,
)
from packsight.cli.progress import progress_bar
from packsight.cli.table_options import FILE_PANEL, TableKeywords, reads_tables
from packsight_models.protocol.nameplate import Chemistry

_PACK_PANEL = "The pack"


@reads_tables
def run(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Telemetry files, or folders or zip archives of them."),
    ],
    vehicle: Annotated[
        str | None,
        typer.Option(metavar="ID", help="The vehicle's id, unless the files have a vehicle column."),
    ] = None,
    vehicle_from: Annotated[
        Literal["file", "folder"] | None,
        typer.Option(help="Name each file's vehicle after the file, or after its folder."),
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
            help="A built-in format, a mapping file, or infer. By default the content decides.",
            rich_help_panel=FILE_PANEL,
        ),
    ] = None,
    save_mapping: Annotated[
        Path | None,
        typer.Option(
            metavar="MAP.toml",
            help="Save the mapping that is used, for --format.",
            rich_help_panel=FILE_PANEL,
        ),
    ] = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    current_sign: CurrentSignOption = None,
    year: YearOption = None,
    start: StartOption = None,
    merge_rows: Annotated[
        bool,
        typer.Option(
            "--merge-rows",
            help="Keep the last of the rows that share a time, even if most rows are lost.",
            rich_help_panel=FILE_PANEL,
        ),
    ] = False,
    fleet: FleetOption = DEFAULT_FLEET,
    *,
    table: TableKeywords,
) -> None:
    """Add telemetry to the fleet. If any file is refused, none is stored."""
    from packsight import open_fleet
    from packsight_ingest.importing.options import parse_assignments

    with open_fleet(fleet, create=True) as opened, progress_bar("Importing") as progress:
        report = opened.import_files(
            files,
            vehicle=vehicle,
            rated_ah=rated_ah,
            chemistry=chemistry,
            series=series,
            pack_type=pack_type,
            format=format,
            year=year,
            start=start,
            current_sign=current_sign,
            units=parse_assignments(unit or (), "--unit"),
            columns=parse_assignments(column or (), "--column"),
            vehicle_from=vehicle_from,
            merge_rows=merge_rows,
            save_mapping=save_mapping,
            progress=progress,
            **table,
        )
    typer.echo(str(report))
