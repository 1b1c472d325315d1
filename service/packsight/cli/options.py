"""Declare the options and arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from packsight.cli.table_options import FILE_PANEL

DEFAULT_FLEET = Path("fleet")
DEFAULT_PORT = 8050

MAX_SIMULATED_DAYS = 20 * 365

FleetOption = Annotated[
    Path, typer.Option("--fleet", envvar="PACKSIGHT_FLEET", metavar="DIR", help="The fleet's folder.")
]
PortOption = Annotated[
    int,
    typer.Option("--port", min=0, max=65535, metavar="P", help="The service's port; 0 takes any free one."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]
ModelOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="The model that a learned method needs, from `packsight profile train`."
    ),
]
EffortOption = Annotated[float, typer.Option(help="A factor on the length of training, from 0.01 to 10.")]

ColumnOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=HEADER",
        help="The column of a signal, the time or the vehicle, such as current_a=Amps. Repeatable.",
        rich_help_panel=FILE_PANEL,
    ),
]
UnitOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="SIGNAL=UNIT",
        help="A signal's unit, such as voltage_v=mV, bms_soc=percent or time=ms. Repeatable.",
        rich_help_panel=FILE_PANEL,
    ),
]
CurrentSignOption = Annotated[
    Literal["charge-positive", "discharge-positive"] | None,
    typer.Option(
        help="The files' sign of current, in place of the format's or the inferred one.",
        rich_help_panel=FILE_PANEL,
    ),
]
YearOption = Annotated[
    int | None,
    typer.Option(metavar="Y", help="The year of times that have none.", rich_help_panel=FILE_PANEL),
]
StartOption = Annotated[
    str | None,
    typer.Option(
        metavar="TIME",
        help="The start of times that count from zero, or the date of times of day.",
        rich_help_panel=FILE_PANEL,
    ),
]

VehicleArgument = Annotated[str, typer.Argument(metavar="ID", help="The vehicle's id.")]

FromOption = Annotated[
    str | None,
    typer.Option("--from", "--start", metavar="TIME", help="The first time, in UTC unless it has an offset."),
]
ToOption = Annotated[
    str | None, typer.Option("--to", "--end", metavar="TIME", help="The first time after the range.")
]

VehicleCountOption = Annotated[
    int, typer.Option(min=1, metavar="N", help="The number of vehicles to simulate.")
]
DaysOption = Annotated[
    int, typer.Option(min=1, max=MAX_SIMULATED_DAYS, metavar="D", help="The number of days to simulate.")
]
