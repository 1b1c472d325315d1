"""Declare the options and arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

import typer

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
DecimalOption = Annotated[
    Literal["point", "comma"] | None, typer.Option(help="The decimal mark, for numbers such as 1,234.")
]
ModelOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="The model that a learned method needs, from `packsight profile train`."
    ),
]
EffortOption = Annotated[float, typer.Option(help="A factor on the length of training, from 0.01 to 10.")]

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
