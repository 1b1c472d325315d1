"""`packsight draft`: propose a mapping for a file of an unknown format."""

from pathlib import Path
from typing import Annotated

import typer

from packsight.cli.options import DecimalOption
from packsight_models.protocol.errors import InputError


def run(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The telemetry file.")],
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=HEADER", help="The header of a native column, such as current_a=Amps. Repeatable."
        ),
    ] = None,
    decimal: DecimalOption = None,
) -> None:
    """Print a mapping for a file of an unknown format, for `packsight import --format`."""
    from packsight_ingest.formats.drafting import ROLES, ColumnChoice
    from packsight_ingest.importing import ImportOptions
    from packsight_ingest.importing.draft import draft_mapping
    from packsight_ingest.readers import TableOptions

    choices = {}
    for text in column or ():
        native_name, _, header = text.partition("=")
        choices[native_name] = ColumnChoice(header)
    unknown = choices.keys() - set(ROLES)
    if unknown:
        raise InputError(f"--column {min(unknown)}: give one of {', '.join(ROLES)}.")
    options = ImportOptions(table=TableOptions(decimal=decimal))
    typer.echo(draft_mapping(file, options, choices), nl=False)
