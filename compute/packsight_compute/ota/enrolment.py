"""Give a vehicle its token and the root that it will trust, in exchange for a one-time code."""

from dataclasses import asdict
from typing import Any

from packsight_compute.auth import audit, tokens
from packsight_compute.auth.callers import Caller
from packsight_compute.auth.tokens import TokenKind
from packsight_compute.inventory.devices import find_device, register, update_device
from packsight_compute.ota import rollouts, signing
from packsight_ingest.store import Store
from packsight_models.protocol.errors import Conflict
from packsight_models.protocol.nameplate import PackSpec


def make_enrolment_code(store: Store, vehicle_id: str, spec: PackSpec, group: str | None = None) -> str:
    """Register a vehicle, and return the one-time code with which its agent enrols."""
    with store.catalog.writing():
        register(store, vehicle_id, spec, group)
        return str(tokens.issue(store, TokenKind.ENROLMENT, vehicle_id)["token"])


def enrol(store: Store, caller: Caller, pack: PackSpec) -> dict[str, Any]:
    """Use up an enrolment code. The vehicle's earlier tokens stop working.

    Args:
        store: The fleet.
        caller: The vehicle that holds the code.
        pack: The nameplate that the agent was configured with.

    Returns:
        The `vehicle`'s id, its new `token`, and the `root` metadata that verifies its updates.

    Raises:
        Conflict: The agent's nameplate contradicts the fleet's. The code can then be used again.
    """
    vehicle_id = caller.name
    with store.catalog.writing():
        tokens.revoke(store, caller.token_id)
        # This brings the registration up to date with any nameplate that an import has stored.
        register(store, vehicle_id, PackSpec())
        device = find_device(store, vehicle_id)
        assert device
        _check_nameplates_agree(device.spec, pack)
        register(store, vehicle_id, pack)
        update_device(store, vehicle_id, agent=device.agent or {})
        tokens.revoke_all(store, vehicle_id, (TokenKind.VEHICLE,))
        token = tokens.issue(store, TokenKind.VEHICLE, vehicle_id, "agent")["token"]
        root = signing.current_root(store)
        rollouts.join(store, vehicle_id)
        audit.record(store, caller, "Enrolled")
    return {"vehicle": vehicle_id, "token": token, "root": root}


def _check_nameplates_agree(in_fleet: PackSpec, on_agent: PackSpec) -> None:
    for name, fleet_value in asdict(in_fleet).items():
        agent_value = getattr(on_agent, name)
        if fleet_value is not None and agent_value is not None and fleet_value != agent_value:
            raise Conflict(
                f"The fleet has {fleet_value} as this vehicle's {name}, and the agent {agent_value}. "
                "Correct one."
            )
