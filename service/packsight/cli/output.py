"""Print results in the forms that several commands share."""

import json
from collections.abc import Iterable

import typer


def print_json(document: object) -> None:
    """Print a document as indented JSON."""
    typer.echo(json.dumps(document, indent=2))


def print_lines(lines: Iterable[str], if_empty: str) -> None:
    """Print a listing, or a sentence that says that it is empty."""
    typer.echo("\n".join(lines) or if_empty)
