"""An alert as it is stored and shown."""

from datetime import datetime
from enum import StrEnum
from typing import Any, Literal

from packsight_compute.alerts.advice import ADVICE
from packsight_compute.results.schema import FrozenModel
from packsight_ingest.store.catalog.alerts import AlertRow
from packsight_models.alert_rules.findings import AlertKind, Severity


class AlertState(StrEnum):
    OPEN = "open"
    ACKNOWLEDGED = "acknowledged"
    RESOLVED = "resolved"


class AlertLogEntry(FrozenModel):
    """A change of state or a note. `by` is None where Packsight made it."""

    time: datetime
    by: str | None
    state: AlertState
    note: str = ""


class Alert(FrozenModel):
    version: Literal[1] = 1
    id: int | None = None
    vehicle: str
    kind: AlertKind
    severity: Severity
    cell: int | None
    time: datetime
    """Of the data at which it could first be raised, at its present severity."""
    first_time: datetime
    last_time: datetime
    message: str
    state: AlertState = AlertState.OPEN
    settled_to: datetime | None = None
    """The data up to here was known when it was resolved."""
    live: bool = False
    """Raised on arrival, from data that no analysis has seen yet."""
    told: Severity | None = None
    """The severity at which it was last sent out."""
    log: tuple[AlertLogEntry, ...] = ()

    @classmethod
    def of(cls, row: AlertRow) -> "Alert":
        return cls.model_validate(row.alert | {"id": row.id, "vehicle": row.vehicle_id, "state": row.state})

    def row(self, evidence: dict[str, Any] | None = None) -> AlertRow:
        stored = self.model_dump(mode="json", exclude={"id", "vehicle", "state"})
        news = self.state is AlertState.OPEN and (self.told is None or self.told.rank < self.severity.rank)
        return AlertRow(self.id, self.vehicle, self.state.value, news, stored, evidence)

    @property
    def title(self) -> str:
        return ADVICE[self.kind].title + (f": cell {self.cell}" if self.cell else "")

    @property
    def urgency(self) -> tuple[bool, int, bool, float]:
        """Sorts the most urgent first."""
        return (
            self.state is AlertState.RESOLVED,
            -self.severity.rank,
            self.state is not AlertState.OPEN,
            -self.last_time.timestamp(),
        )

    def to_json(self) -> dict[str, Any]:
        shown = self.model_dump(mode="json", exclude={"version", "settled_to", "live", "told"})
        return shown | ADVICE[self.kind]._asdict() | {"title": self.title}
