"""Vehicles as the operator has registered them, which may be before they have any data."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import sqlalchemy as sa

from packsight_ingest.store import Store, check_vehicle_id
from packsight_ingest.store.catalog.schema import devices
from packsight_ingest.store.catalog.vehicles import find_vehicle
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.protocol.signals import TIME_DTYPE, Telemetry


@dataclass(frozen=True)
class Device:
    id: str
    spec: PackSpec
    group: str | None
    heard_s: float | None
    simulated: bool
    agent: dict[str, Any] | None
    """What its agent last reported; None if it has none."""
    bundle_id: int | None
    """The bundle that is signed for it."""


def list_devices(store: Store, only: str | None = None) -> list[Device]:
    c = devices.c
    query = sa.select(c.id, c.nameplate, c.fleet_group, c.heard_us, c.agent, c.bundle_id).where(
        sa.true() if only is None else c.id == only
    )
    with store.catalog.reading() as connection:
        return [_device(*row) for row in sorted(connection.execute(query), key=lambda row: row.id)]


def vehicle_groups(store: Store) -> dict[str, str]:
    query = sa.select(devices.c.id, devices.c.fleet_group).where(devices.c.fleet_group.is_not(None))
    with store.catalog.reading() as connection:
        return {row[0]: row[1] for row in connection.execute(query).all()}


def find_device(store: Store, vehicle_id: str) -> Device | None:
    return next(iter(list_devices(store, vehicle_id)), None) if vehicle_id.isprintable() else None


def register(
    store: Store, vehicle_id: str, spec: PackSpec, group: str | None = None, simulated: bool = False
) -> None:
    """What is stated goes over what was. An empty group takes the vehicle out of its group."""
    check_vehicle_id(vehicle_id)
    if group and not (group.isprintable() and len(group) <= 200):
        raise InputError("A group's name is printable text of up to 200 characters.")
    with store.catalog.writing() as connection:
        vehicle, earlier = find_vehicle(connection, vehicle_id), find_device(store, vehicle_id)
        known = vehicle or earlier
        spec = spec.over(known.spec) if known else spec
        values: dict[str, Any] = {
            "nameplate": asdict(spec) | {"simulated": simulated or bool(known and known.simulated)}
        }
        values |= {} if group is None else {"fleet_group": group or None}
        statement = (
            sa.update(devices).where(devices.c.id == vehicle_id)
            if earlier
            else sa.insert(devices).values(id=vehicle_id)
        )
        connection.execute(statement.values(values))
        if vehicle:
            store.write(vehicle_id, [Telemetry(np.empty(0, TIME_DTYPE), {})], spec)


def update_device(store: Store, vehicle_id: str, **values: Any) -> None:
    with store.catalog.writing() as connection:
        connection.execute(sa.update(devices).where(devices.c.id == vehicle_id).values(values))


def _device(
    vehicle_id: str, nameplate: dict[str, Any], group: str | None, heard_us: int | None, *ota: Any
) -> Device:
    chemistry = nameplate["chemistry"] and Chemistry(nameplate["chemistry"])
    spec = PackSpec(nameplate["rated_ah"], chemistry, nameplate["series"], nameplate["pack_type"])
    return Device(vehicle_id, spec, group, heard_us and heard_us / 1e6, nameplate["simulated"], *ota)
