"""`packsight enrol`, `packsight rollout` and `packsight keys`: manage on-board agents and their updates."""

import getpass
from pathlib import Path
from typing import Annotated, Literal

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption, JsonOption, VehicleArgument
from packsight.cli.output import print_json, print_lines
from packsight_models.protocol.errors import InputError

_STATE_CHANGES = ("pause", "resume", "roll-back")
_ROLLOUT_LINE = "{id:>4}  {state:<11} {stage:<6} bundle {bundle_id} to {vehicles} of {pack_type}. {message}"
_AGENT_LINE = "{vehicle} runs bundle {runs}, and is assigned {assigned}."


def enrol(
    vehicle: VehicleArgument,
    pack_type: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The vehicle's pack type, whose rollouts will reach it."),
    ] = None,
    group: Annotated[
        str | None, typer.Option(metavar="NAME", help="The vehicle's group, such as its depot.")
    ] = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Print a one-time code with which a vehicle's agent enrols."""
    from packsight_compute.auth import audit
    from packsight_compute.ota.enrolment import make_enrolment_code
    from packsight_ingest.store import Store
    from packsight_models.protocol.nameplate import PackSpec

    with Store(fleet) as store:
        typer.echo(make_enrolment_code(store, vehicle, PackSpec(pack_type=pack_type), group))
        audit.record(store, getpass.getuser(), f"Made an enrolment code for {vehicle}")


def rollout(
    action: Annotated[
        Literal["list", "start", "pause", "resume", "roll-back"], typer.Argument(help="What to do.")
    ] = "list",
    target: Annotated[
        str | None, typer.Argument(help="For start, the pack type. For the others, the rollout's number.")
    ] = None,
    group: Annotated[
        str | None, typer.Option(metavar="NAME", help="For start: reach only this group's vehicles.")
    ] = None,
    method: Annotated[
        Literal["sigma-delta", "ahinf"],
        typer.Option(help="For start: the SoC method that the agents will run."),
    ] = "sigma-delta",
    share: Annotated[
        float | None,
        typer.Option(help="For start: the fraction of vehicles in the second stage; by default 0.25."),
    ] = None,
    hours: Annotated[
        float | None, typer.Option(help="For start: the hours of logged data that each stage is watched for.")
    ] = None,
    as_json: JsonOption = False,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Send a pack type's models to its vehicles in stages, or list the rollouts."""
    from packsight_compute.inventory.devices import list_devices
    from packsight_compute.operations import decisions
    from packsight_compute.ota import rollouts
    from packsight_compute.runtime.settings import Settings
    from packsight_ingest.store import Store

    if (action == "start" and not target) or (action in _STATE_CHANGES and not (target or "").isdecimal()):
        raise InputError("Give the pack type to start with, or the number of the rollout to change.")
    with Store(fleet) as store:
        if target and action == "start":
            stage_hours = Settings.of(fleet).rollout_hours if hours is None else hours
            decisions.start_rollout(store, getpass.getuser(), target, group, method, share, stage_hours)
        elif target and action in _STATE_CHANGES:
            decisions.change_rollout_state(store, getpass.getuser(), int(target), action)
        all_rollouts = [stored.to_json() for stored in rollouts.list_rollouts(store)]
        agents = [
            {"vehicle": device.id, "assigned": device.bundle_id or 0, "runs": device.agent.get("bundle")}
            for device in list_devices(store)
            if device.agent is not None
        ]
    if as_json:
        print_json({"rollouts": all_rollouts, "agents": agents})
    else:
        lines = [*map(_ROLLOUT_LINE.format_map, all_rollouts), *map(_AGENT_LINE.format_map, agents)]
        print_lines(lines, if_empty="No vehicle is enrolled.")


def keys(
    rotate: Annotated[
        bool, typer.Option("--rotate", help="Replace the online key, and renew the root.")
    ] = False,
    root_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The root key's file, if the key is kept offline.")
    ] = None,
    new_root_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Make a new root key, kept only in this file.")
    ] = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Show or rotate the keys that sign updates."""
    from packsight_compute.auth import audit
    from packsight_compute.ota import signing
    from packsight_ingest.store import Store

    with Store(fleet) as store:
        if rotate or new_root_key:
            signing.rotate(store, root_key, new_root_key)
            audit.record(store, getpass.getuser(), "Rotated the signing keys")
        print_json(signing.describe_keys(store))
