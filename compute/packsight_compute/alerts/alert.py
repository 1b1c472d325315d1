"""An alert as it is stored and shown."""

from datetime import datetime
from enum import StrEnum
from typing import Any, Literal

from pydantic import Field

from packsight_compute.alerts.advice import ADVICE, Advice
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
    """One condition of one vehicle. The fields' names are stored keys, unless they have an alias."""

    version: Literal[1] = 1
    id: int | None = None
    vehicle: str
    kind: AlertKind
    severity: Severity
    cell: int | None
    time: datetime
    """The time of the data at which it could first be raised at its present severity."""
    first_time: datetime
    last_time: datetime
    """With `first_time`, the span of the data that shows the condition."""
    message: str
    state: AlertState = AlertState.OPEN
    settled_to: datetime | None = None
    """Its `last_time` when it was resolved. Only later data can show that the condition is back."""
    live: bool = False
    """Whether it was raised on arrival, from data that no analysis has seen yet."""
    notified_severity: Severity | None = Field(default=None, alias="told")
    """The severity at which it was last sent out."""
    log: tuple[AlertLogEntry, ...] = ()

    @classmethod
    def from_row(cls, row: AlertRow) -> "Alert":
        return cls.model_validate(row.alert | {"id": row.id, "vehicle": row.vehicle_id, "state": row.state})

    def to_row(self, evidence: dict[str, Any] | None = None) -> AlertRow:
        """Return the alert as it is stored. With no `evidence`, the stored evidence is kept."""
        return AlertRow(
            id=self.id,
            vehicle_id=self.vehicle,
            state=self.state.value,
            needs_notification=self.needs_notification,
            alert=self.model_dump(mode="json", by_alias=True, exclude={"id", "vehicle", "state"}),
            evidence=evidence,
        )

    @property
    def needs_notification(self) -> bool:
        """Tell whether the alert is open, and has not been sent out at its present severity."""
        if self.state is not AlertState.OPEN:
            return False
        return self.notified_severity is None or self.notified_severity.rank < self.severity.rank

    @property
    def advice(self) -> Advice:
        return ADVICE[self.kind]

    @property
    def title(self) -> str:
        return self.advice.title + (f": cell {self.cell}" if self.cell else "")

    @property
    def urgency(self) -> tuple[bool, int, bool, float]:
        """Return a sort key: unresolved first, then by severity, open before acknowledged, and newest."""
        return (
            self.state is AlertState.RESOLVED,
            -self.severity.rank,
            self.state is not AlertState.OPEN,
            -self.last_time.timestamp(),
        )

    def to_json(self) -> dict[str, Any]:
        """Return the alert as the API and the webhooks show it, with the advice for its kind."""
        shown = self.model_dump(mode="json", exclude={"version", "settled_to", "live", "notified_severity"})
        return shown | self.advice._asdict() | {"title": self.title}
