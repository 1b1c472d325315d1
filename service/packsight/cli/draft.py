"""`packsight draft`."""

from pathlib import Path
from typing import Annotated

import typer

from packsight.cli.options import DecimalOption
from packsight_models.protocol.errors import InputError


def run(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    column: Annotated[
        list[str] | None, typer.Option(metavar="NAME=HEADER", help="Say which column a native one is.")
    ] = None,
    decimal: DecimalOption = None,
) -> None:
    """Print a mapping for a file of an unknown format, for `packsight import --format`."""
    from packsight_ingest.formats.drafting import ROLES, ColumnChoice
    from packsight_ingest.importing import ImportOptions
    from packsight_ingest.importing.draft import draft_mapping
    from packsight_ingest.readers import TableOptions

    stated = {
        name: ColumnChoice(header) for name, _, header in (text.partition("=") for text in column or ())
    }
    if unknown := stated.keys() - set(ROLES):
        raise InputError(f"--column {min(unknown)}: give one of {', '.join(ROLES)}.")
    typer.echo(draft_mapping(file, ImportOptions(table=TableOptions(decimal=decimal)), stated), nl=False)
