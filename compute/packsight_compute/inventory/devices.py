"""Register vehicles, which may be done before they have any telemetry, and list them."""

from dataclasses import dataclass
from typing import Any, Unpack

from packsight_ingest.store import Store, check_vehicle_id
from packsight_ingest.store.catalog.devices import DeviceChanges, DeviceRow
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry, PackSpec

_MAX_GROUP_LENGTH = 200


@dataclass(frozen=True)
class Device:
    """A registered vehicle."""

    id: str
    spec: PackSpec
    group: str | None
    heard_s: float | None
    """When its last batch arrived, in seconds since 1970."""
    simulated: bool
    agent: dict[str, Any] | None
    """What its agent last reported, or None if it has no agent."""
    bundle_id: int | None
    """The bundle that is signed for it."""


def list_devices(store: Store) -> list[Device]:
    """Return the registered vehicles in order of id."""
    return [_device(row) for row in store.devices.all()]


def find_device(store: Store, vehicle_id: str) -> Device | None:
    row = store.devices.find(vehicle_id)
    return None if row is None else _device(row)


def vehicle_groups(store: Store) -> dict[str, str]:
    """Return the group of each vehicle that is in one, by vehicle id."""
    return store.devices.groups()


def register(
    store: Store, vehicle_id: str, spec: PackSpec, group: str | None = None, simulated: bool = False
) -> None:
    """Register a vehicle, or change its registration.

    Args:
        store: The fleet.
        vehicle_id: The vehicle, which need not have telemetry.
        spec: The nameplate. Whatever it leaves out keeps its stored value.
        group: The vehicle's group. None keeps the present one, and "" takes the vehicle out of it.
        simulated: Whether its data is simulated. A vehicle that is once marked so stays so.

    Raises:
        InputError: The id or the group's name is not valid.
    """
    check_vehicle_id(vehicle_id)
    if group and not (group.isprintable() and len(group) <= _MAX_GROUP_LENGTH):
        raise InputError(f"A group's name is printable text of up to {_MAX_GROUP_LENGTH} characters.")
    with store.catalog.writing():
        store.register(vehicle_id, spec, simulated)
        if store.devices.find(vehicle_id) is None:
            store.devices.add(vehicle_id)
        if group is not None:
            store.devices.update(vehicle_id, fleet_group=group or None)


def update_device(store: Store, vehicle_id: str, **changes: Unpack[DeviceChanges]) -> None:
    """Save what a vehicle's agent reported, or which bundle is signed for it."""
    store.devices.update(vehicle_id, **changes)


def _device(row: DeviceRow) -> Device:
    nameplate = row.nameplate
    spec = PackSpec(
        rated_ah=nameplate["rated_ah"],
        chemistry=Chemistry(nameplate["chemistry"]) if nameplate["chemistry"] else None,
        series=nameplate["series"],
        pack_type=nameplate["pack_type"],
    )
    return Device(
        id=row.id,
        spec=spec,
        group=row.fleet_group,
        heard_s=None if row.heard_us is None else row.heard_us / 1e6,
        simulated=nameplate["simulated"],
        agent=row.agent,
        bundle_id=row.bundle_id,
    )
