"""`packsight pack-type`."""

import json
from typing import Annotated

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption, ModelOption
from packsight_models.errors import InputError


def run(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Leave it out to list them all.")
    ] = None,
    soc_method: Annotated[
        str | None, typer.Option(metavar="NAME", help="One of those in docs/soc.md.")
    ] = None,
    model: ModelOption = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Show the pack types' settings, or change one's."""
    from packsight import open_fleet

    changing = bool(soc_method or model)
    with open_fleet(fleet) as opened:
        if name:
            opened.set_pack_type(name, soc_method=soc_method, soc_model=model)
        elif changing:
            raise InputError("Name the pack type to change. `packsight pack-type` lists them.")
        shown = {own: settings for own, settings in opened.pack_types().items() if name in (None, own)}
    typer.echo(json.dumps(shown, indent=2, ensure_ascii=False))
    if changing:
        typer.echo("Run `packsight analyze` to apply this.", err=True)
