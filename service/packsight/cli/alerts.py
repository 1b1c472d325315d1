"""`packsight alerts`: list, show and change alerts."""

from typing import Annotated, Any, Literal

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption, JsonOption
from packsight.cli.output import print_json, print_lines
from packsight_models.protocol.errors import InputError

_HEADLINE = "{id:>4}  {severity:<8}  {state:<12}  {time:.10}  {vehicle}: {title}. {message}"


def run(
    alert_id: Annotated[
        int | None, typer.Argument(metavar="[N]", help="The alert's number. Leave it out to list the alerts.")
    ] = None,
    state: Annotated[
        Literal["open", "acknowledged", "resolved"] | None,
        typer.Option("--set", help="Move the alert to this state."),
    ] = None,
    note: Annotated[str, typer.Option(metavar="TEXT", help="Add this note to the alert's log.")] = "",
    vehicle: Annotated[
        str | None, typer.Option(metavar="ID", help="List only this vehicle's alerts.")
    ] = None,
    include_resolved: Annotated[bool, typer.Option("--all", help="List resolved alerts too.")] = False,
    as_json: JsonOption = False,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """List the alerts, or show, acknowledge or resolve one."""
    from packsight import open_fleet

    if alert_id is None and (state or note):
        raise InputError("Give the number of the alert to change. `packsight alerts` lists them.")
    with open_fleet(fleet) as opened:
        if alert_id is not None:
            alerts = [opened.alert(alert_id, state=state, note=note)]
        elif include_resolved:
            alerts = opened.alerts(vehicle)
        else:
            alerts = [alert for alert in opened.alerts(vehicle) if alert["state"] != "resolved"]
    if as_json:
        print_json({"alerts": alerts})
    elif alert_id is None:
        print_lines(map(_HEADLINE.format_map, alerts), if_empty="There are no alerts.")
    else:
        typer.echo(_describe_in_full(alerts[0]))


def _describe_in_full(alert: dict[str, Any]) -> str:
    lines = [_HEADLINE.format_map(alert), alert["explanation"], alert["action"]]
    for entry in alert["log"]:
        author = entry["by"] or "Packsight"
        lines.append(f"{entry['time']:.16}  {author}: {entry['state']}. {entry['note']}")
    return "\n      ".join(lines)
