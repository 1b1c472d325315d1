"""An alert as it is stored and shown."""

from datetime import datetime
from enum import StrEnum
from typing import Any, Literal

from packsight_compute.alerts.advice import ADVICE
from packsight_compute.results import Record
from packsight_ingest.store.alerts import AlertRow
from packsight_models.findings import Kind, Severity


class State(StrEnum):
    OPEN = "open"
    ACKNOWLEDGED = "acknowledged"
    RESOLVED = "resolved"


class Entry(Record):
    """A change of state or a note. `by` is None where Packsight made it."""

    time: datetime
    by: str | None
    state: State
    note: str = ""


class Alert(Record):
    version: Literal[1] = 1
    id: int | None = None
    vehicle: str
    kind: Kind
    severity: Severity
    cell: int | None
    time: datetime
    """Of the data at which it could first be raised, at its present severity."""
    first_time: datetime
    last_time: datetime
    message: str
    state: State = State.OPEN
    settled_to: datetime | None = None
    """The data up to here was known when it was resolved."""
    live: bool = False
    """Raised on arrival, from data that no analysis has seen yet."""
    told: Severity | None = None
    """The severity at which it was last sent out."""
    log: tuple[Entry, ...] = ()

    @classmethod
    def of(cls, row: AlertRow) -> "Alert":
        return cls.model_validate(row.alert | {"id": row.id, "vehicle": row.vehicle_id, "state": row.state})

    def row(self, evidence: dict[str, Any] | None = None) -> AlertRow:
        stored = self.model_dump(mode="json", exclude={"id", "vehicle", "state"})
        news = self.state is State.OPEN and (self.told is None or self.told.rank < self.severity.rank)
        return AlertRow(self.id, self.vehicle, self.state.value, news, stored, evidence)

    @property
    def title(self) -> str:
        return ADVICE[self.kind].title + (f": cell {self.cell}" if self.cell else "")

    @property
    def urgency(self) -> tuple[bool, int, bool, float]:
        """Sorts the most urgent first."""
        return (
            self.state is State.RESOLVED,
            -self.severity.rank,
            self.state is not State.OPEN,
            -self.last_time.timestamp(),
        )

    def to_json(self) -> dict[str, Any]:
        shown = self.model_dump(mode="json", exclude={"version", "settled_to", "live", "told"})
        return shown | ADVICE[self.kind]._asdict() | {"title": self.title}
