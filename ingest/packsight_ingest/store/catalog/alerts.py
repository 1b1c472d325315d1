"""The catalog's alerts. What they mean, and how they change, is the caller's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from packsight_ingest.store.catalog import schema
from packsight_ingest.store.catalog.database import Catalog


@dataclass(frozen=True)
class AlertRow:
    id: int | None
    vehicle_id: str
    state: str
    news: bool
    """It has yet to be sent out."""
    alert: dict[str, Any]
    evidence: dict[str, Any] | None = None
    """Left out of lists; None in a change keeps what is stored."""


class AlertRepository:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def all(self, vehicle_id: str | None = None) -> list[AlertRow]:
        with self._catalog.reading() as connection:
            return _listed(connection, vehicle_id)

    def news(self, most: int) -> list[AlertRow]:
        with self._catalog.reading() as connection:
            query = (
                sa.select(schema.alerts).where(schema.alerts.c.news).order_by(schema.alerts.c.id).limit(most)
            )
            return [AlertRow(*row) for row in connection.execute(query)]

    def get(self, alert_id: int) -> AlertRow | None:
        if not 0 < alert_id < 2**31:
            return None
        with self._catalog.reading() as connection:
            row = connection.execute(sa.select(schema.alerts).where(schema.alerts.c.id == alert_id)).first()
        return AlertRow(*row) if row else None

    def revise(self, vehicle_id: str, change: Callable[[list[AlertRow]], list[AlertRow]]) -> None:
        """Replace a vehicle's alerts by what `change` makes of them, with no other writer between."""
        table = schema.alerts
        with self._catalog.writing() as connection:
            before = {row.id: row for row in _listed(connection, vehicle_id)}
            for row in change(list(before.values())):
                values = {name: value for name, value in vars(row).items() if value is not None}
                if row.id is None:
                    connection.execute(sa.insert(table), values)
                elif row != before.pop(row.id):
                    connection.execute(sa.update(table).where(table.c.id == row.id).values(values))
            if before:
                connection.execute(sa.delete(table).where(table.c.id.in_(before)))


def _listed(connection: sa.Connection, vehicle_id: str | None) -> list[AlertRow]:
    c = schema.alerts.c
    query = sa.select(c.id, c.vehicle_id, c.state, c.news, c.alert).order_by(c.id)
    return [
        AlertRow(*row)
        for row in connection.execute(
            query if vehicle_id is None else query.where(c.vehicle_id == vehicle_id)
        )
    ]
