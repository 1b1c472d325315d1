"""Give a vehicle its token and the root that it will trust, for a one-time code."""

from dataclasses import asdict
from typing import Any

from packsight_compute.auth import audit, tokens
from packsight_compute.auth.callers import Caller
from packsight_compute.inventory.devices import find_device, register, update_device
from packsight_compute.ota import rollouts, signing
from packsight_ingest.store import Store
from packsight_models.protocol.errors import Conflict
from packsight_models.protocol.nameplate import PackSpec


def make_enrolment_code(store: Store, vehicle_id: str, spec: PackSpec, group: str | None = None) -> str:
    with store.catalog.writing():
        register(store, vehicle_id, spec, group)
        return str(tokens.issue(store, tokens.TokenKind.ENROLMENT, vehicle_id)["token"])


def enrol(store: Store, caller: Caller, pack: PackSpec) -> dict[str, Any]:
    """`caller` holds the code. The vehicle's earlier tokens stop working."""
    with store.catalog.writing():
        tokens.revoke(store, caller.token_id)
        register(store, caller.name, PackSpec())
        device = find_device(store, caller.name)
        assert device
        for name, stated in asdict(device.spec).items():
            if None not in (stated, own := getattr(pack, name)) and stated != own:
                raise Conflict(
                    f"The fleet has {stated} as this vehicle's {name}, and the agent {own}. Correct one."
                )
        register(store, caller.name, pack)
        update_device(store, caller.name, agent=device.agent or {})
        tokens.revoke_all(store, caller.name, (tokens.TokenKind.VEHICLE,))
        token, root = (
            tokens.issue(store, tokens.TokenKind.VEHICLE, caller.name, "agent")["token"],
            signing.current_root(store),
        )
        rollouts.join(store, caller.name)
        audit.record(store, caller, "Enrolled")
    return {"vehicle": caller.name, "token": token, "root": root}
