"""`packsight enrol`, `packsight rollout` and `packsight keys`."""

import getpass
import json
from pathlib import Path
from typing import Annotated, Literal

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption, JsonOption, VehicleArgument
from packsight_models.protocol.errors import InputError


def enrol(
    vehicle: VehicleArgument,
    pack_type: Annotated[str | None, typer.Option(metavar="NAME")] = None,
    group: Annotated[str | None, typer.Option(metavar="NAME")] = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Print a one-time code for `packsight-edge enrol`."""
    from packsight_compute.auth import audit
    from packsight_compute.ota.enrolment import make_enrolment_code
    from packsight_ingest.store import Store
    from packsight_models.protocol.nameplate import PackSpec

    with Store(fleet) as store:
        typer.echo(make_enrolment_code(store, vehicle, PackSpec(pack_type=pack_type), group))
        audit.record(store, getpass.getuser(), f"Made an enrolment code for {vehicle}")


def rollout(
    action: Annotated[Literal["list", "start", "pause", "resume", "roll-back"], typer.Argument()] = "list",
    target: Annotated[
        str | None, typer.Argument(help="For start, the pack type; else the rollout's number.")
    ] = None,
    group: Annotated[str | None, typer.Option(metavar="NAME", help="Only its vehicles.")] = None,
    method: Literal["sigma-delta", "ahinf"] = "sigma-delta",
    share: Annotated[
        float | None, typer.Option(help="Of the vehicles at the second stage: usually a quarter.")
    ] = None,
    hours: Annotated[
        float | None, typer.Option(help="Of logged data that each stage is watched for.")
    ] = None,
    as_json: JsonOption = False,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Send a pack type's promoted models to its vehicles in stages; and show each vehicle's bundle."""
    from packsight_compute.inventory.devices import list_devices
    from packsight_compute.operations import decisions
    from packsight_compute.ota import rollouts
    from packsight_compute.runtime.settings import Settings
    from packsight_ingest.store import Store

    if action != "list" and not (target and (action == "start" or target.isdecimal())):
        raise InputError("Give the pack type to start with, or the number of the rollout to change.")
    with Store(fleet) as store:
        if target and action == "start":
            hours = Settings.of(fleet).rollout_hours if hours is None else hours
            decisions.start_rollout(store, getpass.getuser(), target, group, method, share, hours)
        elif target and action != "list":
            decisions.change_rollout_state(store, getpass.getuser(), int(target), action)
        listed = [own.to_json() for own in rollouts.list_rollouts(store)]
        agents = [
            {"vehicle": d.id, "assigned": d.bundle_id or 0, "runs": d.agent.get("bundle")}
            for d in list_devices(store)
            if d.agent is not None
        ]
    lines = [
        "{id:>4}  {state:<11} {stage:<6} bundle {bundle_id} to {vehicles} of {pack_type}. {message}".format(
            **own
        )
        for own in listed
    ]
    lines += ["{vehicle} runs bundle {runs}, and is assigned {assigned}.".format(**own) for own in agents]
    typer.echo(
        json.dumps({"rollouts": listed, "agents": agents}, indent=2)
        if as_json
        else "\n".join(lines) or "No vehicle is enrolled."
    )


def keys(
    rotate: Annotated[
        bool, typer.Option("--rotate", help="Replace the online key, and renew the root.")
    ] = False,
    root_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The root key, if it is offline.")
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
        typer.echo(json.dumps(signing.describe_keys(store), indent=2))
