"""Give a bundle to a pack type's vehicles in stages, and go on or withdraw it by how they fare."""

import hashlib
import math
from dataclasses import asdict
from typing import Any, NamedTuple, Self

from packsight_compute.auth import audit
from packsight_compute.inventory.devices import Device, list_devices, update_device
from packsight_compute.ota import signing
from packsight_compute.ota.bundling import bundle_facts, make_bundle
from packsight_compute.ota.canary import VehicleVerdict, evaluate_vehicle
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.rollouts import RolloutRow
from packsight_models.protocol.errors import Conflict, InputError, NotFound
from packsight_models.protocol.timestamps import DAY_S, datetime_from_unix, now_us

RUNNING = "running"
PAUSED = "paused"
FINISHED = "finished"
ROLLED_BACK = "rolled_back"

STAGES = ("canary", "share", "all")

# These were chosen by judgement.
DEFAULT_SHARE = 0.25
"""The fraction of the vehicles that the middle stage reaches."""
_CANARY_SHARE = 0.02
_MIN_FINE_SHARE = 2 / 3
"""A stage ends when this fraction of its vehicles is fine, so that parked ones do not hold it up."""
_MAX_WORSE_SHARE = 0.1
"""The fraction of a stage's vehicles that may be worse off. At the canary stage none may be."""
_MAX_STAGE_HOURS = 1000


class _Transition(NamedTuple):
    from_states: tuple[str, ...]
    to_state: str


_TRANSITIONS = {
    "pause": _Transition((RUNNING,), PAUSED),
    "resume": _Transition((PAUSED,), RUNNING),
    "roll-back": _Transition((RUNNING, PAUSED, FINISHED), ROLLED_BACK),
}


class Rollout(RolloutRow):
    """One bundle's way to the vehicles of a pack type."""

    @classmethod
    def from_row(cls, row: RolloutRow) -> Self:
        return cls(**vars(row))

    def to_json(self) -> dict[str, Any]:
        """Return the rollout as the API shows it."""
        return {
            "id": self.id,
            "pack_type": self.pack_type,
            "bundle_id": self.bundle_id,
            "state": self.state,
            "message": self.message,
            "group": self.fleet_group,
            "share": self.plan["share"],
            "hours": self.plan["hours"],
            "stage": STAGES[self.stage],
            "vehicles": len(self.before),
            "created": datetime_from_unix(self.created_us / 1e6).isoformat(),
        }


def list_rollouts(store: Store) -> list[Rollout]:
    """Return the rollouts, newest first."""
    return [Rollout.from_row(row) for row in store.rollouts.all()]


def find_rollout(store: Store, rollout_id: int) -> Rollout:
    """Return a rollout, or raise `NotFound`."""
    row = store.rollouts.find(rollout_id)
    if row is None:
        raise NotFound(f"There is no rollout {rollout_id}. `packsight rollout` lists them.")
    return Rollout.from_row(row)


def enrolled_devices(store: Store, pack_type: str, group: str | None = None) -> list[Device]:
    """Return a pack type's vehicles in service that have an agent, in the order that a rollout takes."""
    analysed_types = {
        vehicle_id: result.summary["pack_type"]
        for vehicle_id, result in store.results.in_brief().items()
        if result.summary
    }
    retired_ids = {vehicle.id for vehicle in store.registrations() if vehicle.is_retired}
    devices = []
    for device in list_devices(store):
        is_of_type = analysed_types.get(device.id, device.spec.pack_type) == pack_type
        is_in_group = group is None or device.group == group
        if device.agent is not None and is_of_type and is_in_group and device.id not in retired_ids:
            devices.append(device)
    return sorted(devices, key=_rollout_order)


def start(
    store: Store, pack_type: str, group: str | None, method: str, share: float, hours: float
) -> Rollout:
    """Make a bundle of the models in use, and give it to the canaries.

    Args:
        store: The fleet.
        pack_type: The pack type whose vehicles get the bundle.
        group: Limits the rollout to one group of vehicles.
        method: The on-board SoC estimator.
        share: The fraction of the vehicles that the middle stage reaches.
        hours: The logged hours for which a vehicle must run well.

    Raises:
        InputError: An argument is out of range, or the pack type has no enrolled vehicle or no profile.
        Conflict: Another rollout to the pack type is under way.
    """
    if not (0 < share <= 1 and 0 < hours <= _MAX_STAGE_HOURS):
        raise InputError(
            f"The share is above 0 and up to 1, and the hours above 0 and up to {_MAX_STAGE_HOURS}."
        )
    with store.catalog.writing():
        if not enrolled_devices(store, pack_type, group):
            in_group = f" and in {group!r}" if group else ""
            raise InputError(f"No enrolled vehicle is of {pack_type!r}{in_group}. Enrol one first.")
        if any(other.pack_type == pack_type for other in _in_state(store, RUNNING, PAUSED)):
            raise Conflict(f"A rollout to {pack_type!r} is under way. Let it finish, or roll it back.")
        row = store.rollouts.add(
            pack_type=pack_type,
            fleet_group=group,
            bundle_id=make_bundle(store, pack_type, method),
            state=RUNNING,
            plan={"share": share, "hours": hours},
            created_us=now_us(),
        )
        return _enter_stage(store, Rollout.from_row(row), stage=0)


def change_state(store: Store, rollout_id: int, action: str, message: str = "") -> Rollout:
    """Apply `pause`, `resume` or `roll-back`. Raise `Conflict` if the rollout's state does not allow it."""
    with store.catalog.writing():
        rollout = find_rollout(store, rollout_id)
        from_states, to_state = _TRANSITIONS[action]
        if rollout.state != to_state and rollout.state not in from_states:
            raise Conflict(
                f"Rollout {rollout_id} is {rollout.state.replace('_', ' ')}, "
                f"and cannot {action.replace('-', ' ')}."
            )
        if to_state == ROLLED_BACK:
            _withdraw_bundle(store, rollout)
        return Rollout.from_row(store.rollouts.update(rollout_id, state=to_state, message=message))


def vehicle_verdicts(store: Store, rollout: Rollout, limit: int | None = None) -> list[dict[str, Any]]:
    """Return a `VehicleVerdict`, as JSON, for each vehicle that a rollout has reached, up to `limit`."""
    return [asdict(verdict) for verdict in _evaluate_vehicles(store, rollout, limit)]


def advance(store: Store) -> list[str]:
    """Move each running rollout on or back if its vehicles have shown enough, and describe each move."""
    descriptions = []
    for rollout in _in_state(store, RUNNING):
        # The verdicts read telemetry, which is too slow to do under the write lock.
        verdicts = _evaluate_vehicles(store, rollout)
        with store.catalog.writing():
            if find_rollout(store, rollout.id) != rollout:
                continue  # An operator changed it meanwhile.
            moved = _act_on_verdicts(store, rollout, verdicts)
            if moved is None:
                continue
            state = moved.state.replace("_", " ")
            description = f"Rollout {moved.id} is {state}, at the stage {STAGES[moved.stage]}."
            if moved.message:
                description = f"{description} {moved.message}".strip()
            audit.record(store, "Packsight", description)
        descriptions.append(description)
    return descriptions


def join(store: Store, vehicle_id: str) -> None:
    """Give a newly enrolled vehicle the bundle of the last finished rollout that would have reached it."""
    with store.catalog.writing():
        for rollout in _in_state(store, FINISHED):
            devices = enrolled_devices(store, rollout.pack_type, rollout.fleet_group)
            if any(device.id == vehicle_id for device in devices):
                update_device(store, vehicle_id, bundle_id=rollout.bundle_id)
                signing.new_edition(store)
                return


def _in_state(store: Store, *states: str) -> list[Rollout]:
    return [rollout for rollout in list_rollouts(store) if rollout.state in states]


def _rollout_order(device: Device) -> tuple[float, bytes]:
    """Put vehicles heard on a later day first, since a parked canary shows nothing; then shuffle by hash."""
    day_heard = (device.heard_s or 0) // DAY_S
    return -day_heard, hashlib.sha256(device.id.encode()).digest()


def _evaluate_vehicles(store: Store, rollout: Rollout, limit: int | None = None) -> list[VehicleVerdict]:
    digest = bundle_facts(store, rollout.bundle_id).digest
    reached = [device for device in list_devices(store) if device.id in rollout.before]
    return [
        evaluate_vehicle(store, device, rollout.bundle_id, digest, rollout.plan["hours"])
        for device in reached[:limit]
    ]


def _act_on_verdicts(store: Store, rollout: Rollout, verdicts: list[VehicleVerdict]) -> Rollout | None:
    """Withdraw, widen or finish a rollout. Return None if it must wait for more data."""
    worse = [vehicle for vehicle in verdicts if vehicle.verdict == "worse"]
    fine = [vehicle for vehicle in verdicts if vehicle.verdict == "fine"]
    max_worse = 0 if STAGES[rollout.stage] == "canary" else _MAX_WORSE_SHARE * len(verdicts)
    if len(worse) > max_worse:
        return change_state(store, rollout.id, "roll-back", f"Withdrawn. {worse[0].vehicle}: {worse[0].why}")
    if len(fine) < math.ceil(_MIN_FINE_SHARE * len(verdicts)):
        return None
    if rollout.stage + 1 < len(STAGES):
        return _enter_stage(store, rollout, rollout.stage + 1)
    message = f"{len(fine)} of {len(verdicts)} have shown it to be fine."
    return Rollout.from_row(store.rollouts.update(rollout.id, state=FINISHED, message=message))


def _enter_stage(store: Store, rollout: Rollout, stage: int) -> Rollout:
    """Sign the bundle for the stage's share of the vehicles, counting first those that have it already."""
    devices = enrolled_devices(store, rollout.pack_type, rollout.fleet_group)
    devices.sort(key=lambda device: device.id not in rollout.before)
    share_by_stage = {"canary": _CANARY_SHARE, "share": rollout.plan["share"], "all": 1}
    device_count = math.ceil(len(devices) * share_by_stage[STAGES[stage]])
    previous_bundles = dict(rollout.before)
    for device in devices[:device_count]:
        previous_bundles.setdefault(device.id, device.bundle_id)
        update_device(store, device.id, bundle_id=rollout.bundle_id)
    signing.new_edition(store)
    return Rollout.from_row(store.rollouts.update(rollout.id, stage=stage, before=previous_bundles))


def _withdraw_bundle(store: Store, rollout: Rollout) -> None:
    """Give each vehicle that has the rollout's bundle the last one that it had and that still stands."""
    withdrawn = {earlier.bundle_id: earlier for earlier in _in_state(store, ROLLED_BACK)}
    for device in list_devices(store):
        if device.bundle_id != rollout.bundle_id:
            continue
        bundle_id = rollout.before.get(device.id)
        while bundle_id in withdrawn:
            bundle_id = withdrawn[bundle_id].before.get(device.id)
        update_device(store, device.id, bundle_id=bundle_id)
    signing.new_edition(store)
