"""Rollouts: which vehicles get a bundle when, and going on or back by how they fare."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from packsight_compute.auth import audit
from packsight_compute.inventory.devices import Device, list_devices, update_device
from packsight_compute.ota import signing
from packsight_compute.ota.bundling import bundle_facts, make_bundle
from packsight_compute.ota.canary import evaluate_vehicle
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.schema import rollouts
from packsight_models.protocol.errors import Conflict, InputError, NotFound
from packsight_models.protocol.timestamps import datetime_from_unix, now_us

RUNNING, PAUSED, FINISHED, ROLLED_BACK = "running", "paused", "finished", "rolled_back"
STAGES = ("canary", "share", "all")
DEFAULT_SHARE = 0.25
_CANARY_SHARE, _QUORUM, _TOLERATED = 0.02, 2 / 3, 0.1


@dataclass(frozen=True)
class Rollout:
    id: int
    pack_type: str
    fleet_group: str | None
    bundle_id: int
    state: str
    stage: int
    plan: dict[str, float]
    before: dict[str, int | None]
    """The vehicles that have been given the bundle, each with the one that it had."""
    message: str
    created_us: int

    def to_json(self) -> dict[str, Any]:
        shown = {name: getattr(self, name) for name in ("id", "pack_type", "bundle_id", "state", "message")}
        progress = {
            "stage": STAGES[self.stage],
            "vehicles": len(self.before),
            "created": datetime_from_unix(self.created_us / 1e6).isoformat(),
        }
        return shown | {"group": self.fleet_group} | self.plan | progress


def list_rollouts(store: Store) -> list[Rollout]:
    """The newest first."""
    with store.catalog.reading() as connection:
        return [
            Rollout(*row) for row in connection.execute(sa.select(rollouts).order_by(rollouts.c.id.desc()))
        ]


def find_rollout(store: Store, rollout_id: int) -> Rollout:
    if found := next((rollout for rollout in list_rollouts(store) if rollout.id == rollout_id), None):
        return found
    raise NotFound(f"There is no rollout {rollout_id}. `packsight rollout` lists them.")


def enrolled_devices(store: Store, pack_type: str, group: str | None = None) -> list[Device]:
    """Those that were heard most recently come first, since a canary that is parked tells nothing."""
    types = {
        name: result.summary["pack_type"]
        for name, result in store.results.in_brief().items()
        if result.summary
    }
    own = [
        d
        for d in list_devices(store)
        if d.agent is not None and types.get(d.id, d.spec.pack_type) == pack_type and group in (None, d.group)
    ]
    return sorted(own, key=lambda d: (-((d.heard_s or 0) // 86400), hashlib.sha256(d.id.encode()).digest()))


def start(
    store: Store, pack_type: str, group: str | None, method: str, share: float, hours: float
) -> Rollout:
    """Each stage is watched for `hours` of logged data on two thirds of its vehicles."""
    if not (0 < share <= 1 and 0 < hours <= 1000):
        raise InputError("The share is above 0 and up to 1, and the hours above 0 and up to 1000.")
    with store.catalog.writing() as connection:
        if not enrolled_devices(store, pack_type, group):
            raise InputError(
                f"No enrolled vehicle is of {pack_type!r}{f' and in {group!r}' if group else ''}. "
                "Enrol one first."
            )
        if any(r.pack_type == pack_type and r.state in (RUNNING, PAUSED) for r in list_rollouts(store)):
            raise Conflict(f"A rollout to {pack_type!r} is under way. Let it finish, or roll it back.")
        values = {
            "pack_type": pack_type,
            "fleet_group": group,
            "bundle_id": make_bundle(store, pack_type, method),
            "plan": {"share": share, "hours": hours},
        }
        statement = sa.insert(rollouts).values(
            **values, state=RUNNING, stage=0, before={}, message="", created_us=now_us()
        )
        return _enter(
            store, find_rollout(store, connection.execute(statement.returning(rollouts.c.id)).scalar_one()), 0
        )


def change_state(store: Store, rollout_id: int, action: str, message: str = "") -> Rollout:
    """`pause`, `resume` or `roll-back`."""
    allowed = {
        "pause": (PAUSED, [RUNNING]),
        "resume": (RUNNING, [PAUSED]),
        "roll-back": (ROLLED_BACK, [RUNNING, PAUSED, FINISHED]),
    }
    with store.catalog.writing():
        rollout, (state, sources) = find_rollout(store, rollout_id), allowed[action]
        if rollout.state not in (state, *sources):
            raise Conflict(
                f"Rollout {rollout_id} is {rollout.state.replace('_', ' ')}, "
                f"and cannot {action.replace('-', ' ')}."
            )
        if state == ROLLED_BACK:
            for device in list_devices(store):
                if device.bundle_id == rollout.bundle_id:
                    update_device(
                        store,
                        device.id,
                        bundle_id=_not_withdrawn(store, device.id, rollout.before.get(device.id)),
                    )
            signing.new_edition(store)
        return _amended(store, rollout, state=state, message=message)


def vehicle_verdicts(store: Store, rollout: Rollout, most: int | None = None) -> list[dict[str, Any]]:
    """For each vehicle that it has reached: the bundle that it runs, its errors and the verdict."""
    digest, _ = bundle_facts(store, rollout.bundle_id)
    reached = [device for device in list_devices(store) if device.id in rollout.before][:most]
    return [
        evaluate_vehicle(store, device, rollout.bundle_id, digest, rollout.plan["hours"])
        for device in reached
    ]


def advance(store: Store) -> list[str]:
    """Move each running rollout on or back, where its vehicles have shown enough. Tell what was done."""
    done = []
    for rollout in (r for r in list_rollouts(store) if r.state == RUNNING):
        vehicles = vehicle_verdicts(store, rollout)
        bad, good = ([v for v in vehicles if v["verdict"] == verdict] for verdict in ("worse", "fine"))
        with store.catalog.writing():
            if find_rollout(store, rollout.id) != rollout:
                continue
            if len(bad) > (_TOLERATED * len(vehicles) if rollout.stage else 0):
                now = change_state(
                    store, rollout.id, "roll-back", "Withdrawn. {vehicle}: {why}".format(**bad[0])
                )
            elif len(good) < math.ceil(_QUORUM * len(vehicles)):
                continue
            elif rollout.stage + 1 < len(STAGES):
                now = _enter(store, rollout, rollout.stage + 1)
            else:
                now = _amended(
                    store,
                    rollout,
                    state=FINISHED,
                    message=f"{len(good)} of {len(vehicles)} have shown it to be fine.",
                )
            done.append(
                f"Rollout {now.id} is {now.state.replace('_', ' ')}, "
                f"at the stage {STAGES[now.stage]}. {now.message}".strip()
            )
            audit.record(store, "Packsight", done[-1])
    return done


def join(store: Store, vehicle_id: str) -> None:
    """Give a newly enrolled vehicle the bundle of the last finished rollout that would have reached it."""
    with store.catalog.writing():
        for rollout in (r for r in list_rollouts(store) if r.state == FINISHED):
            if any(
                device.id == vehicle_id
                for device in enrolled_devices(store, rollout.pack_type, rollout.fleet_group)
            ):
                update_device(store, vehicle_id, bundle_id=rollout.bundle_id)
                signing.new_edition(store)
                return


def _enter(store: Store, rollout: Rollout, stage: int) -> Rollout:
    agents = sorted(
        enrolled_devices(store, rollout.pack_type, rollout.fleet_group),
        key=lambda d: d.id not in rollout.before,
    )
    before = dict(rollout.before)
    for device in agents[: math.ceil(len(agents) * (_CANARY_SHARE, rollout.plan["share"], 1)[stage])]:
        before.setdefault(device.id, device.bundle_id)
        update_device(store, device.id, bundle_id=rollout.bundle_id)
    signing.new_edition(store)
    return _amended(store, rollout, stage=stage, before=before)


def _not_withdrawn(store: Store, vehicle_id: str, bundle_id: int | None) -> int | None:
    withdrawn = {
        r.bundle_id: r.before.get(vehicle_id) for r in list_rollouts(store) if r.state == ROLLED_BACK
    }
    while bundle_id in withdrawn:
        bundle_id = withdrawn[bundle_id]
    return bundle_id


def _amended(store: Store, rollout: Rollout, **values: Any) -> Rollout:
    with store.catalog.writing() as connection:
        connection.execute(sa.update(rollouts).where(rollouts.c.id == rollout.id).values(values))
    return find_rollout(store, rollout.id)
