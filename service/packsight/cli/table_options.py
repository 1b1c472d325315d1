"""Give every command that reads a table the same options."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal, TypedDict

import typer

FILE_PANEL = "How to read the files"


def _option(help: str, metavar: str | None = None) -> Any:
    return typer.Option(help=help, metavar=metavar, rich_help_panel=FILE_PANEL)


class TableKeywords(TypedDict):
    """The options' values, by the keywords under which the Python API takes them."""

    decimal: Annotated[
        Literal["point", "comma"] | None, _option("The decimal mark, for numbers such as 1,234.")
    ]
    encoding: Annotated[str | None, _option("The text encoding, such as cp1252 or gbk.", "NAME")]
    sheet: Annotated[str | None, _option("The workbook's sheet to read.", "NAME")]
    timezone: Annotated[str | None, _option("The zone of times that name none, such as Europe/London.", "TZ")]
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None,
        _option("The order of day, month and year in dates such as 01/02/2024."),
    ]


def reads_tables(command: Callable[..., None]) -> Callable[..., None]:
    """Show the options of `TableKeywords` in place of a command's keyword `table`, which receives them."""
    signature = inspect.signature(command)
    own_parameters = [parameter for name, parameter in signature.parameters.items() if name != "table"]
    table_parameters = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in TableKeywords.__annotations__.items()
    ]

    @functools.wraps(command)
    def with_table_options(**arguments: Any) -> None:
        table = {parameter.name: arguments.pop(parameter.name) for parameter in table_parameters}
        command(**arguments, table=table)

    # Typer reads a command's options from its signature.
    parameters = [*own_parameters, *table_parameters]
    with_table_options.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    with_table_options.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_table_options
