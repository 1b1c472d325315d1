"""The repository of how far the safety rules have read each vehicle's stored rows. It is only a cache."""

from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import safety_checks


@dataclass(frozen=True)
class SafetyCheckRow:
    key: str
    """Identifies the rows and the limits that were checked."""
    pack_type: str
    state: dict[str, Any]
    """What the next check goes on from."""


class SafetyCheckRepository(Repository):
    def find(self, vehicle_id: str) -> SafetyCheckRow | None:
        row = self._first_row(sa.select(safety_checks).where(safety_checks.c.vehicle_id == vehicle_id))
        return None if row is None else SafetyCheckRow(row.key, row.pack_type, row.state)

    def keys(self) -> dict[str, tuple[str, str]]:
        """Return each check's key and pack type, by vehicle id."""
        rows = self._rows(sa.select(*safety_checks.c["vehicle_id", "key", "pack_type"]))
        return {row.vehicle_id: (row.key, row.pack_type) for row in rows}

    def save(self, vehicle_id: str, row: SafetyCheckRow) -> None:
        """Replace a vehicle's check."""
        with self._catalog.writing():
            self._write(sa.delete(safety_checks).where(safety_checks.c.vehicle_id == vehicle_id))
            self._write(sa.insert(safety_checks), {"vehicle_id": vehicle_id, **vars(row)})
