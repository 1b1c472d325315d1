"""`packsight pack-type`: show and change pack types' settings."""

import json
from typing import Annotated, Literal

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption, ModelOption
from packsight_models.protocol.errors import InputError

RatingChoice = Literal["usable", "gross", "unknown"]


def run(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The pack type. Leave it out to show them all.")
    ] = None,
    soc_method: Annotated[
        str | None, typer.Option(metavar="NAME", help="The SoC method, such as smoother, ekf or sigma-delta.")
    ] = None,
    model: ModelOption = None,
    end_of_life_soh: Annotated[
        float | None, typer.Option(metavar="X", help="The SoH that life forecasts run to, as a fraction.")
    ] = None,
    warranty: Annotated[
        list[str] | None,
        typer.Option(
            metavar="YEARS,KM,SOH", help="A warranty term, such as 8,160000,0.7. Repeat it, or write `none`."
        ),
    ] = None,
    limit: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=X", help="An alert's limit, such as hot_c=50. NAME= restores its default."
        ),
    ] = None,
    balancer: Annotated[
        str | None,
        typer.Option(
            metavar="ON,OTHERS", help="A flagged cell's and each other cell's balancing current, in A."
        ),
    ] = None,
    leader_cell: Annotated[
        int | None, typer.Option(metavar="N", help="The only cell that the BCR method filters; 0 clears it.")
    ] = None,
    cell_voltage_limits: Annotated[
        str | None,
        typer.Option(metavar="LOW,HIGH", help="An empty and a full cell's voltage, in V; 0,0 clears them."),
    ] = None,
    current_gain_std: Annotated[
        float | None,
        typer.Option(metavar="X", help="The current sensors' gain error, as a fraction such as 0.01."),
    ] = None,
    profile: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A laboratory profile from `packsight profile fit`, or `none`."),
    ] = None,
    rating: Annotated[
        RatingChoice | None, typer.Option(help="Whether the rated capacity is the usable or the gross one.")
    ] = None,
    usable_share: Annotated[
        float | None,
        typer.Option(
            metavar="X", help="The fraction of a gross rating that a new pack makes usable; 0 clears it."
        ),
    ] = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Show the pack types' settings, or change one's."""
    from packsight import open_fleet

    has_text_option = any(
        (soc_method, model, warranty, limit, balancer, cell_voltage_limits, profile, rating)
    )
    numbers = (end_of_life_soh, leader_cell, current_gain_std, usable_share)
    has_number_option = any(number is not None for number in numbers)
    has_changes = has_text_option or has_number_option
    terms = [_parse_warranty_term(text) for text in warranty if text != "none"] if warranty else None
    with open_fleet(fleet) as opened:
        if name:
            opened.set_pack_type(
                name,
                soc_method=soc_method,
                soc_model=model,
                end_of_life_soh=end_of_life_soh,
                warranty=terms,
                limits=dict(map(_parse_limit, limit or ())),
                balancer_a=_parse_balancer(balancer) if balancer else None,
                leader_cell=leader_cell,
                cell_voltage_limits_v=_parse_voltage_limits(cell_voltage_limits)
                if cell_voltage_limits
                else None,
                current_gain_std=current_gain_std,
                profile=None if profile == "none" else profile,
                remove_profile=profile == "none",
                rating=rating,
                usable_share=usable_share,
            )
        elif has_changes:
            raise InputError("Name the pack type to change. `packsight pack-type` lists them.")
        pack_types = opened.pack_types()
    shown = {type_name: settings for type_name, settings in pack_types.items() if name in (None, type_name)}
    typer.echo(json.dumps(shown, indent=2, ensure_ascii=False))
    if has_changes:
        typer.echo("Run `packsight analyze` to apply this.", err=True)


def _parse_warranty_term(text: str) -> tuple[float, float, float]:
    years, km, soh = _parse_numbers("--warranty", text, example="8,160000,0.7")
    return years, km, soh


def _parse_balancer(text: str) -> tuple[float, float]:
    flagged_cell_a, other_cells_a = _parse_numbers("--balancer", text, example="-2.376,0.324")
    return flagged_cell_a, other_cells_a


def _parse_voltage_limits(text: str) -> tuple[float, float]:
    low_v, high_v = _parse_numbers("--cell-voltage-limits", text, example="2.8,4.2")
    return low_v, high_v


def _parse_limit(text: str) -> tuple[str, float | None]:
    name, equals_sign, value_text = text.partition("=")
    if not equals_sign:
        raise InputError(f"--limit {text!r} has no value. Write it like hot_c=50.")
    if not value_text:
        return name, None
    (value,) = _parse_numbers(f"--limit {name}", value_text, example="50")
    return name, value


def _parse_numbers(option: str, text: str, example: str) -> list[float]:
    """Parse as many comma-separated numbers as the example has."""
    unreadable = InputError(f"{option} {text!r} cannot be read. Write it like {example}.")
    if text.count(",") != example.count(","):
        raise unreadable
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise unreadable from None
