"""The repository of the vehicles that have telemetry."""

from dataclasses import dataclass
from functools import lru_cache
from operator import attrgetter
from typing import Any

import numpy as np
import sqlalchemy as sa

from packsight_ingest.store.catalog.keys import is_possible_name
from packsight_ingest.store.catalog.repository import AnyRow, Repository
from packsight_ingest.store.catalog.schema import alerts, checkpoints, results, segments, vehicles
from packsight_ingest.store.entities import Vehicle
from packsight_models.protocol.nameplate import Chemistry, PackSpec

_WITH_TELEMETRY_TOTALS = (
    sa.select(
        *vehicles.c["id", "rated_ah", "chemistry", "series", "pack_type"],
        *vehicles.c["simulated", "data_version", "loss_version", "records"],
        sa.func.sum(segments.c.rows).label("rows"),
        sa.func.max(segments.c.cells).label("cells"),
        sa.func.min(segments.c.first_us).label("first_us"),
        sa.func.max(segments.c.last_us).label("last_us"),
    )
    .join(segments)
    .where(segments.c.kind == "telemetry")
    .group_by(vehicles.c.id)
)


@dataclass(frozen=True)
class VehicleRow:
    """What a write of telemetry sets. The fields mean what they do in `Vehicle`."""

    id: str
    spec: PackSpec
    simulated: bool
    data_version: str
    loss_version: str


class VehicleRepository(Repository):
    def all(self) -> list[Vehicle]:
        """Return the vehicles in order of id."""
        return self._vehicles(_WITH_TELEMETRY_TOTALS)

    def find(self, vehicle_id: str) -> Vehicle | None:
        if not is_possible_name(vehicle_id):
            return None
        matches = self._vehicles(_WITH_TELEMETRY_TOTALS.where(vehicles.c.id == vehicle_id))
        return matches[0] if matches else None

    def add(self, row: VehicleRow) -> None:
        self._write(sa.insert(vehicles).values(id=row.id, **_columns(row)))

    def update(self, row: VehicleRow) -> None:
        self._write(sa.update(vehicles).where(vehicles.c.id == row.id).values(_columns(row)))

    def save_records(self, vehicle_id: str, records: dict[str, Any]) -> None:
        self._write(sa.update(vehicles).where(vehicles.c.id == vehicle_id).values(records=records))

    def delete(self, vehicle_id: str) -> None:
        """Delete a vehicle that has no segments left, with its result, alerts and checkpoint."""
        with self._catalog.writing():
            for table in (results, alerts, checkpoints):
                self._write(sa.delete(table).where(table.c.vehicle_id == vehicle_id))
            self._write(sa.delete(vehicles).where(vehicles.c.id == vehicle_id))

    def _vehicles(self, query: sa.Executable) -> list[Vehicle]:
        # The rows are sorted here because databases differ in how they order text.
        return sorted(map(_vehicle, self._rows(query)), key=attrgetter("id"))


def _vehicle(row: AnyRow) -> Vehicle:
    # Unpacking is much quicker than a look-up by name, which shows in a list of a large fleet.
    vehicle_id, *nameplate, simulated, data_version, loss_version, records, rows, cells, first_us, last_us = (
        row
    )
    return Vehicle(
        id=vehicle_id,
        spec=_pack_spec(*nameplate),
        simulated=simulated,
        rows=int(rows),
        cells=cells,
        first_time=np.datetime64(first_us, "us"),
        last_time=np.datetime64(last_us, "us"),
        data_version=data_version,
        loss_version=loss_version,
        records=records,
    )


def _columns(row: VehicleRow) -> dict[str, Any]:
    return {
        "rated_ah": row.spec.rated_ah,
        "chemistry": row.spec.chemistry,
        "series": row.spec.series,
        "pack_type": row.spec.pack_type,
        "simulated": row.simulated,
        "data_version": row.data_version,
        "loss_version": row.loss_version,
    }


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
