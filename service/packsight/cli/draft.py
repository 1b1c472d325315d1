"""`packsight draft`: propose a mapping for a file of an unknown format."""

from pathlib import Path
from typing import Annotated

import typer

from packsight.cli.options import ColumnOption, CurrentSignOption, StartOption, UnitOption, YearOption
from packsight.cli.table_options import TableKeywords, reads_tables


@reads_tables
def run(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The telemetry file.")],
    column: ColumnOption = None,
    unit: UnitOption = None,
    current_sign: CurrentSignOption = None,
    year: YearOption = None,
    start: StartOption = None,
    *,
    table: TableKeywords,
) -> None:
    """Print the mapping that an import would infer, to be edited and given to `packsight import --format`."""
    from packsight_ingest.importing import ImportOptions
    from packsight_ingest.importing.draft import draft_mapping
    from packsight_ingest.importing.options import parse_assignments
    from packsight_ingest.readers import TableOptions

    options = ImportOptions(
        year=year,
        start=start,
        current_sign=current_sign,
        table=TableOptions(**table),
        units=parse_assignments(unit or (), "--unit"),
        columns=parse_assignments(column or (), "--column"),
    )
    typer.echo(draft_mapping(file, options), nl=False)
