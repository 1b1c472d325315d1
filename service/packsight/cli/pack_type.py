"""`packsight pack-type`."""

import json
from typing import Annotated, Any

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption, ModelOption
from packsight_models.protocol.errors import InputError


def run(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Leave it out to list them all.")
    ] = None,
    soc_method: Annotated[
        str | None, typer.Option(metavar="NAME", help="One of those in docs/methods/soc.md.")
    ] = None,
    model: ModelOption = None,
    end_of_life_soh: Annotated[float | None, typer.Option(metavar="X", help="What forecasts run to.")] = None,
    warranty: Annotated[
        list[str] | None, typer.Option(metavar="YEARS,KM,SOH", help="Repeat it for each term, or give none.")
    ] = None,
    limit: Annotated[
        list[str] | None, typer.Option(metavar="NAME=X", help="An alert's limit; NAME= restores the usual.")
    ] = None,
    balancer: Annotated[
        str | None, typer.Option(metavar="ON,OTHERS", help="Nominal balancing currents, for flags.")
    ] = None,
    leader_cell: Annotated[
        int | None, typer.Option(metavar="N", help="Filter only this cell for BCR.")
    ] = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Show the pack types' settings, or change one's."""
    from packsight import open_fleet

    changing = bool(soc_method or model or warranty or limit or balancer) or (
        end_of_life_soh,
        leader_cell,
    ) != (None, None)
    terms = (
        [_numbers("--warranty", text, "8,160000,0.7") for text in warranty if text != "none"]
        if warranty
        else None
    )
    with open_fleet(fleet) as opened:
        if name:
            opened.set_pack_type(
                name,
                soc_method=soc_method,
                soc_model=model,
                end_of_life_soh=end_of_life_soh,
                warranty=terms,
                limits=dict(map(_limit, limit or ())),
                balancer_a=_numbers("--balancer", balancer, "-2.376,0.324") if balancer else None,
                leader_cell=leader_cell,
            )
        elif changing:
            raise InputError("Name the pack type to change. `packsight pack-type` lists them.")
        shown = {own: settings for own, settings in opened.pack_types().items() if name in (None, own)}
    typer.echo(json.dumps(shown, indent=2, ensure_ascii=False))
    if changing:
        typer.echo("Run `packsight analyze` to apply this.", err=True)


def _numbers(option: str, text: str, example: str) -> Any:
    try:
        return tuple(float(part) for part, _ in zip(text.split(","), example.split(","), strict=True))
    except ValueError:
        raise InputError(f"{option} {text!r} cannot be read. Write it like {example}.") from None


def _limit(text: str) -> tuple[str, float | None]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--limit {text!r} has no value. Write it like hot_c=50.")
    return name, _numbers(f"--limit {name}", value, "50")[0] if value else None
