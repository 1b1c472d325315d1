"""The repository of devices: each vehicle's group, its agent, and what is kept between its batches."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple, TypedDict, Unpack

import sqlalchemy as sa

from packsight_ingest.store.catalog.keys import is_possible_name
from packsight_ingest.store.catalog.repository import AnyRow, Repository
from packsight_ingest.store.catalog.schema import devices, vehicles

_NAMEPLATE_COLUMNS = vehicles.c["rated_ah", "chemistry", "series", "pack_type", "simulated"]
_WITHOUT_MONITOR = sa.select(
    *devices.c["id", "fleet_group", "heard_us", "agent", "bundle_id"], *_NAMEPLATE_COLUMNS
).join(vehicles, vehicles.c.id == devices.c.id)
# These two run for every batch that arrives, so they are built once.
_SELECT_MONITOR = sa.select(devices.c.monitor, devices.c.input_check).where(
    devices.c.id == sa.bindparam("vehicle")
)
_UPDATE_DEVICE = sa.update(devices).where(devices.c.id == sa.bindparam("vehicle"))


@dataclass(frozen=True)
class DeviceRow:
    id: str
    nameplate: dict[str, Any]
    """The vehicle's nameplate, and whether it is `simulated`."""
    fleet_group: str | None
    heard_us: int | None
    """When its last batch arrived."""
    agent: dict[str, Any] | None
    """What its agent last reported, or None if it has no agent."""
    bundle_id: int | None
    """The bundle that is signed for it."""


class DeviceChanges(TypedDict, total=False):
    fleet_group: str | None
    agent: dict[str, Any]
    bundle_id: int | None


class MonitorRow(NamedTuple):
    state: dict[str, Any] | None
    """What the safety rules remember of the vehicle's last batch, or None before its first."""
    input_check: dict[str, Any] | None
    """What the checks of the sender's units and sign remember."""


class DeviceRepository(Repository):
    def all(self) -> list[DeviceRow]:
        """Return the devices in order of id."""
        rows = [_device(row) for row in self._rows(_WITHOUT_MONITOR)]
        return sorted(rows, key=attrgetter("id"))

    def find(self, vehicle_id: str) -> DeviceRow | None:
        if not is_possible_name(vehicle_id):
            return None
        row = self._first_row(_WITHOUT_MONITOR.where(devices.c.id == vehicle_id))
        return None if row is None else _device(row)

    def groups(self) -> dict[str, str]:
        """Return the group of each vehicle that is in one, by vehicle id."""
        query = sa.select(devices.c.id, devices.c.fleet_group).where(devices.c.fleet_group.is_not(None))
        return {row.id: row.fleet_group for row in self._rows(query)}

    def add(self, vehicle_id: str) -> None:
        """Add the device of a vehicle that is registered."""
        self._write(sa.insert(devices).values(id=vehicle_id))

    def update(self, vehicle_id: str, **changes: Unpack[DeviceChanges]) -> None:
        self._write(sa.update(devices).where(devices.c.id == vehicle_id).values(**changes))

    def find_monitor(self, vehicle_id: str) -> MonitorRow | None:
        """Return the state of a vehicle's safety monitor, or None if the vehicle is not registered."""
        row = self._first_row(_SELECT_MONITOR, {"vehicle": vehicle_id})
        return None if row is None else MonitorRow(row.monitor, row.input_check)

    def input_checks(self) -> dict[str, dict[str, Any]]:
        """Return what the input checks remember of each vehicle that they have seen, by vehicle id."""
        query = sa.select(devices.c.id, devices.c.input_check).where(devices.c.input_check.is_not(None))
        return {row.id: row.input_check for row in self._rows(query)}

    def record_arrival(
        self,
        vehicle_id: str,
        heard_us: int,
        monitor_state: dict[str, Any] | None,
        input_check: dict[str, Any] | None = None,
    ) -> None:
        """Save when a batch arrived, and the states of the safety monitor and the input checks after it."""
        columns = {"heard_us": heard_us, "monitor": monitor_state, "input_check": input_check}
        self._write(_UPDATE_DEVICE, {"vehicle": vehicle_id, **columns})


def _device(row: AnyRow) -> DeviceRow:
    columns = row._asdict()
    nameplate = {column.name: columns.pop(column.name) for column in _NAMEPLATE_COLUMNS}
    return DeviceRow(nameplate=nameplate, **columns)
