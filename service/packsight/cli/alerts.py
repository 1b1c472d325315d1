"""`packsight alerts`."""

import json
from typing import Annotated, Any, Literal

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption, JsonOption
from packsight_models.protocol.errors import InputError


def run(
    alert_id: Annotated[int | None, typer.Argument(metavar="[N]", help="Leave it out to list them.")] = None,
    state: Annotated[Literal["open", "acknowledged", "resolved"] | None, typer.Option("--set")] = None,
    note: Annotated[str, typer.Option(metavar="TEXT")] = "",
    vehicle: Annotated[str | None, typer.Option(metavar="ID")] = None,
    everything: Annotated[bool, typer.Option("--all", help="List resolved ones too.")] = False,
    as_json: JsonOption = False,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """List the alerts, or show, acknowledge or resolve one."""
    from packsight import open_fleet

    if alert_id is None and (state or note):
        raise InputError("Give the number of the alert to change. `packsight alerts` lists them.")
    with open_fleet(fleet) as opened:
        if alert_id is None:
            alerts = [alert for alert in opened.alerts(vehicle) if everything or alert["state"] != "resolved"]
        else:
            alerts = [opened.alert(alert_id, state=state, note=note)]
    if as_json:
        typer.echo(json.dumps({"alerts": alerts}, indent=2))
    else:
        typer.echo(
            "\n".join(_lines(alert, alert_id is not None) for alert in alerts) or "There are no alerts."
        )


def _lines(alert: dict[str, Any], whole: bool) -> str:
    head = "{id:>4}  {severity:<8}  {state:<12}  {time:.10}  {vehicle}: {title}. {message}".format(**alert)
    log = (f"{e['time'][:16]}  {e['by'] or 'Packsight'}: {e['state']}. {e['note']}" for e in alert["log"])
    return "\n      ".join([head, alert["explanation"], alert["action"], *log]) if whole else head
