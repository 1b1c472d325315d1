"""The repository of vehicles. A vehicle is known from its registration on, with or without telemetry."""

import uuid
from functools import lru_cache
from operator import attrgetter
from typing import Any

import numpy as np
import sqlalchemy as sa

from packsight_ingest.store.catalog.keys import is_possible_name
from packsight_ingest.store.catalog.repository import AnyRow, Repository
from packsight_ingest.store.catalog.schema import pack_changes, segments, vehicles
from packsight_ingest.store.catalog.segments import microseconds, optional_time
from packsight_ingest.store.entities import Registration, Vehicle
from packsight_models.protocol.nameplate import Chemistry, PackSpec

_REGISTRATIONS = sa.select(
    *vehicles.c["id", "rated_ah", "chemistry", "series", "pack_type", "simulated", "records", "retired_us"]
)
_LAST_PACK_CHANGE_US = (
    sa.select(sa.func.max(pack_changes.c.time_us)).where(pack_changes.c.vehicle_id == vehicles.c.id)
).scalar_subquery()
_WITH_TELEMETRY_TOTALS = (
    _REGISTRATIONS.add_columns(
        *vehicles.c["data_version", "loss_version", "expired_last_us"],
        _LAST_PACK_CHANGE_US,
        sa.func.sum(segments.c.rows),
        sa.func.max(segments.c.cells),
        sa.func.coalesce(sa.func.min(segments.c.first_us), vehicles.c.expired_first_us),
        sa.func.coalesce(sa.func.max(segments.c.last_us), vehicles.c.expired_last_us),
    )
    .outerjoin(segments, (segments.c.vehicle_id == vehicles.c.id) & (segments.c.kind == "telemetry"))
    .where(segments.c.id.is_not(None) | vehicles.c.expired_last_us.is_not(None))
    .group_by(vehicles.c.id)
)


class VehicleRepository(Repository):
    def all(self) -> list[Vehicle]:
        """Return the vehicles that have telemetry, or had until it expired, in order of id."""
        # The rows are sorted here because databases differ in how they order text.
        return sorted(map(_vehicle, self._rows(_WITH_TELEMETRY_TOTALS)), key=attrgetter("id"))

    def find(self, vehicle_id: str) -> Vehicle | None:
        row = self._find_row(_WITH_TELEMETRY_TOTALS, vehicle_id)
        return None if row is None else _vehicle(row)

    def registrations(self) -> list[Registration]:
        """Return every vehicle's registration, in order of id."""
        return sorted(map(_registration, self._rows(_REGISTRATIONS)), key=attrgetter("id"))

    def find_registration(self, vehicle_id: str) -> Registration | None:
        row = self._find_row(_REGISTRATIONS, vehicle_id)
        return None if row is None else _registration(row)

    def register(self, vehicle_id: str, spec: PackSpec, simulated: bool = False) -> None:
        """Add a vehicle, or correct its nameplate.

        Args:
            vehicle_id: The vehicle.
            spec: The nameplate. Whatever it leaves out keeps its stored value.
            simulated: Whether its data is simulated. A vehicle that is once marked so stays so.
        """
        with self._catalog.writing():
            stored = self.find_registration(vehicle_id)
            if stored:
                nameplate = vars(spec.over(stored.spec))
                self._update(vehicle_id, **nameplate, simulated=simulated or stored.simulated)
            else:
                versions = {"data_version": _new_version(), "loss_version": _new_version()}
                columns = {"id": vehicle_id, "simulated": simulated, **vars(spec), **versions}
                self._write(sa.insert(vehicles), columns)

    def replace_nameplate(self, vehicle_id: str, spec: PackSpec) -> None:
        """Store a nameplate as it is, so that what it leaves out is no longer stated."""
        self._update(vehicle_id, **vars(spec))

    def save_records(self, vehicle_id: str, records: dict[str, Any]) -> None:
        self._update(vehicle_id, records=records)

    def set_retired(self, vehicle_id: str, time: np.datetime64 | None) -> None:
        self._update(vehicle_id, retired_us=None if time is None else microseconds(time))

    def note_data_change(self, vehicle_id: str, is_loss: bool) -> None:
        """Renew the vehicle's `data_version`, and also its `loss_version` if something was taken away."""
        self._update(vehicle_id, data_version=_new_version())
        if is_loss:
            self._update(vehicle_id, loss_version=_new_version())

    def note_expiry(self, vehicle_id: str, first_time: np.datetime64, last_time: np.datetime64) -> None:
        """Widen the span of the vehicle's rows that have expired, to take in these times."""
        query = sa.select(vehicles.c.expired_first_us, vehicles.c.expired_last_us)
        with self._catalog.writing():
            earlier_us = [
                time_us for time_us in self._find_row(query, vehicle_id) or () if time_us is not None
            ]
            times_us = [*earlier_us, microseconds(first_time), microseconds(last_time)]
            self._update(vehicle_id, expired_first_us=min(times_us), expired_last_us=max(times_us))

    def _find_row(self, query: sa.Select[*tuple[Any, ...]], vehicle_id: str) -> AnyRow | None:
        if not is_possible_name(vehicle_id):
            return None
        return self._first_row(query.where(vehicles.c.id == vehicle_id))

    def _update(self, vehicle_id: str, **columns: Any) -> None:
        self._write(sa.update(vehicles).where(vehicles.c.id == vehicle_id).values(columns))


def _registration(row: AnyRow) -> Registration:
    vehicle_id, *nameplate, simulated, records, retired_us = row
    return Registration(
        id=vehicle_id,
        spec=_pack_spec(*nameplate),
        simulated=simulated,
        records=records,
        retired=optional_time(retired_us),
    )


def _vehicle(row: AnyRow) -> Vehicle:
    # Unpacking is much quicker than a look-up by name, which shows in a list of a large fleet.
    *stored, rows, cells, first_us, last_us = row
    *registration, data_version, loss_version, expired_last_us, pack_changed_us = stored
    vehicle_id, *nameplate, simulated, records, retired_us = registration
    return Vehicle(
        id=vehicle_id,
        spec=_pack_spec(*nameplate),
        simulated=simulated,
        records=records,
        retired=optional_time(retired_us),
        rows=int(rows or 0),
        cells=cells,
        first_time=np.datetime64(first_us, "us"),
        last_time=np.datetime64(last_us, "us"),
        data_version=data_version,
        loss_version=loss_version,
        expired_to=optional_time(expired_last_us),
        pack_changed=optional_time(pack_changed_us),
    )


def _new_version() -> str:
    return uuid.uuid4().hex


@lru_cache(maxsize=256)
def _pack_spec(
    rated_ah: float | None, chemistry: str | None, series: int | None, pack_type: str | None
) -> PackSpec:
    """Build a nameplate. The cache helps because a fleet has many vehicles and few nameplates."""
    return PackSpec(
        rated_ah=rated_ah,
        chemistry=Chemistry(chemistry) if chemistry else None,
        series=series,
        pack_type=pack_type,
    )
