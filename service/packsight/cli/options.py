"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

DEFAULT_FLEET = Path("fleet")

FleetOption = Annotated[
    Path, typer.Option("--fleet", envvar="PACKSIGHT_FLEET", metavar="DIR", help="The fleet's folder.")
]
