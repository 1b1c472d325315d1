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
    end_of_life_soh: Annotated[float | None, typer.Option(metavar="X", help="What forecasts run to.")] = None,
    warranty: Annotated[
        list[str] | None, typer.Option(metavar="YEARS,KM,SOH", help="Repeat it for each term, or give none.")
    ] = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Show the pack types' settings, or change one's."""
    from packsight import open_fleet

    changing = bool(soc_method or model or warranty or end_of_life_soh is not None)
    terms = [_term(text) for text in warranty if text != "none"] if warranty else None
    with open_fleet(fleet) as opened:
        if name:
            opened.set_pack_type(
                name, soc_method=soc_method, soc_model=model, end_of_life_soh=end_of_life_soh, warranty=terms
            )
        elif changing:
            raise InputError("Name the pack type to change. `packsight pack-type` lists them.")
        shown = {own: settings for own, settings in opened.pack_types().items() if name in (None, own)}
    typer.echo(json.dumps(shown, indent=2, ensure_ascii=False))
    if changing:
        typer.echo("Run `packsight analyze` to apply this.", err=True)


def _term(text: str) -> tuple[float, float, float]:
    try:
        years, km, soh = map(float, text.split(","))
    except ValueError:
        raise InputError(f"--warranty {text!r} is no term. Write it as 8,160000,0.7.") from None
    return years, km, soh
