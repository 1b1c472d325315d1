"""The repository of the health history that is kept when its rows expire or its pack is taken out."""

from typing import Any

import sqlalchemy as sa

from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import health_archive


class HealthArchiveRepository(Repository):
    def find(self, vehicle_id: str) -> dict[str, Any] | None:
        query = sa.select(health_archive.c.history).where(health_archive.c.vehicle_id == vehicle_id)
        history: dict[str, Any] | None = self._scalar(query)
        return history

    def save(self, vehicle_id: str, history: dict[str, Any]) -> None:
        with self._catalog.writing():
            self._write(sa.delete(health_archive).where(health_archive.c.vehicle_id == vehicle_id))
            self._write(sa.insert(health_archive), {"vehicle_id": vehicle_id, "history": history})
