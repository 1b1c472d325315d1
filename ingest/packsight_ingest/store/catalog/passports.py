"""The repository of the figures that an operator has declared for battery passports."""

from typing import Any

import sqlalchemy as sa

from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import pack_type_passports, vehicle_passports


class PassportRepository(Repository):
    def of_pack_type(self, pack_type: str) -> dict[str, Any]:
        return self._read(pack_type_passports.c.pack_type, pack_type)

    def of_vehicle(self, vehicle_id: str) -> dict[str, Any]:
        return self._read(vehicle_passports.c.vehicle_id, vehicle_id)

    def save_for_pack_type(self, pack_type: str, declared: dict[str, Any]) -> None:
        self._replace(pack_type_passports.c.pack_type, pack_type, declared)

    def save_for_vehicle(self, vehicle_id: str, declared: dict[str, Any]) -> None:
        self._replace(vehicle_passports.c.vehicle_id, vehicle_id, declared)

    def _read(self, key: sa.ColumnElement[str], name: str) -> dict[str, Any]:
        return self._scalar(sa.select(key.table.c.declared).where(key == name)) or {}

    def _replace(self, key: sa.ColumnElement[str], name: str, declared: dict[str, Any]) -> None:
        with self._catalog.writing():
            self._write(sa.delete(key.table).where(key == name))
            self._write(sa.insert(key.table).values({key.name: name, "declared": declared}))
