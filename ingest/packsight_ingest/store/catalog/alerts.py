"""The repository of alerts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from packsight_ingest.store.catalog.keys import is_possible_id
from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import alerts

_WITHOUT_EVIDENCE = sa.select(
    alerts.c.id,
    alerts.c.vehicle_id,
    alerts.c.state,
    alerts.c.news.label("needs_notification"),
    alerts.c.alert,
).order_by(alerts.c.id)
_WITH_EVIDENCE = _WITHOUT_EVIDENCE.add_columns(alerts.c.evidence)


@dataclass(frozen=True)
class AlertRow:
    id: int | None
    """None until the alert is stored."""
    vehicle_id: str
    state: str
    needs_notification: bool
    """Whether the alert has yet to be sent out. The column is called `news`."""
    alert: dict[str, Any]
    """The alert's other fields."""
    evidence: dict[str, Any] | None = None
    """The series that show the condition. Saving a row with None keeps the stored evidence."""


class AlertRepository(Repository):
    def all(self, vehicle_id: str | None = None) -> list[AlertRow]:
        """Return the fleet's alerts or one vehicle's, oldest first and without their evidence."""
        query = _WITHOUT_EVIDENCE
        if vehicle_id is not None:
            query = query.where(alerts.c.vehicle_id == vehicle_id)
        return [AlertRow(**row._asdict()) for row in self._rows(query)]

    def needing_notification(self, limit: int) -> list[AlertRow]:
        """Return the oldest alerts that have yet to be sent out."""
        query = _WITH_EVIDENCE.where(alerts.c.news).limit(limit)
        return [AlertRow(**row._asdict()) for row in self._rows(query)]

    def find(self, alert_id: int) -> AlertRow | None:
        """Return an alert with its evidence."""
        if not is_possible_id(alert_id):
            return None
        row = self._first_row(_WITH_EVIDENCE.where(alerts.c.id == alert_id))
        return None if row is None else AlertRow(**row._asdict())

    def revise(self, vehicle_id: str, change: Callable[[list[AlertRow]], list[AlertRow]]) -> None:
        """Replace a vehicle's alerts by what `change` makes of them, with no other writer in between.

        A row with no id is added, and a row that `change` leaves out is deleted.
        """
        with self._catalog.writing():
            stored = {row.id: row for row in self.all(vehicle_id)}
            revised = change(list(stored.values()))
            for row in revised:
                if row.id is None:
                    self._write(sa.insert(alerts), _columns(row))
                elif row != stored[row.id]:
                    self._write(sa.update(alerts).where(alerts.c.id == row.id).values(_columns(row)))
            dropped_ids = stored.keys() - {row.id for row in revised}
            if dropped_ids:
                self._write(sa.delete(alerts).where(alerts.c.id.in_(dropped_ids)))


def _columns(row: AlertRow) -> dict[str, Any]:
    columns = {
        "vehicle_id": row.vehicle_id,
        "state": row.state,
        "news": row.needs_notification,
        "alert": row.alert,
    }
    if row.evidence is not None:
        columns["evidence"] = row.evidence
    return columns
