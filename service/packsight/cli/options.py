"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

import typer

DEFAULT_FLEET = Path("fleet")

FleetOption = Annotated[
    Path, typer.Option("--fleet", envvar="PACKSIGHT_FLEET", metavar="DIR", help="The fleet's folder.")
]

DEFAULT_PORT = 8050

PortOption = Annotated[
    int,
    typer.Option("--port", min=0, max=65535, metavar="P", help="The dashboard's port; 0 takes any free one."),
]

JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]
DecimalOption = Annotated[Literal["point", "comma"] | None, typer.Option(help="For numbers like 1,234.")]
ModelOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="For a learned method: from `packsight profile train`.")
]

VehicleArgument = Annotated[str, typer.Argument(metavar="ID", help="The vehicle.")]

FromOption = Annotated[
    str | None,
    typer.Option("--from", "--start", metavar="TIME", help="The first instant; UTC unless it has an offset."),
]
ToOption = Annotated[
    str | None, typer.Option("--to", "--end", metavar="TIME", help="The first instant after the range.")
]
