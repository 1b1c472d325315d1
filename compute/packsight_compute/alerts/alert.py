"""An alert as it is stored and shown."""

from datetime import UTC, datetime
from enum import StrEnum
from typing import Any, Final, Literal

from pydantic import Field

from packsight_compute.alerts.advice import Advice, advice_for
from packsight_compute.results.schema import FrozenModel
from packsight_ingest.store.catalog.alerts import AlertRow
from packsight_models.alert_rules.findings import AlertKind, Sensor, Severity

ALERT_VERSION: Final = 2
"""Version 1 stored no `sensor`. An alert keeps that version until the present rules have judged its rows."""

_SENSOR_BY_KIND = {
    AlertKind.THERMAL_EVENT: Sensor.PROBE,
    AlertKind.OVER_TEMPERATURE: Sensor.PROBE,
    AlertKind.OVER_VOLTAGE: Sensor.CELL_VOLTAGE,
    AlertKind.UNDER_VOLTAGE: Sensor.CELL_VOLTAGE,
    AlertKind.OVER_CURRENT: Sensor.CURRENT,
    AlertKind.COLD_CHARGING: Sensor.PROBE,
    AlertKind.INSULATION: Sensor.INSULATION,
}
_FAULTY_SENSOR_BY_LABEL = {
    "Hottest probe": Sensor.PROBE,
    "Coldest probe": Sensor.PROBE_SPREAD,
    "Lowest cell": Sensor.CELL_VOLTAGE,
    "Highest cell": Sensor.CELL_VOLTAGE,
    "Pack voltage": Sensor.PACK_VOLTAGE,
    "Current": Sensor.CURRENT,
    "Insulation": Sensor.INSULATION,
    "Cells with a reading": Sensor.SILENT_CELL,
    "Probes with a reading": Sensor.SILENT_PROBE,
}
"""A safety rule's message begins with one of these labels and a colon."""
_UNSHOWN_FIELDS = {
    "version",
    "settled_to",
    "live",
    "notified_severity",
    "sensor",
    "unconfirmed",
    "unverifiable",
}


def sensor_named_in(kind: AlertKind, message: str) -> Sensor | None:
    """Work out the sensor of an alert that came without one. None means that no safety rule raised it."""
    if kind is AlertKind.SENSOR_FAULT:
        return _FAULTY_SENSOR_BY_LABEL.get(message.partition(":")[0])
    return _SENSOR_BY_KIND.get(kind)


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

    version: Literal[1, 2] = ALERT_VERSION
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
    sensor: Sensor | None = None
    """The reading that it rests on, if a safety rule raised it."""
    unconfirmed: bool = False
    """Whether that reading may be the sensor's own fault."""
    state: AlertState = AlertState.OPEN
    settled_to: datetime | None = None
    """Its `last_time` when it was resolved. Only later data can show that the condition is back."""
    live: bool = False
    """Whether it was raised on arrival, from data that no analysis has seen yet."""
    unverifiable: bool = False
    """Whether it rests on rows that were not stored, or on an agent's word, which no analysis can check."""
    notified_severity: Severity | None = Field(default=None, alias="told")
    """The severity at which it was last sent out."""
    log: tuple[AlertLogEntry, ...] = ()

    @classmethod
    def from_row(cls, row: AlertRow) -> "Alert":
        alert = cls.model_validate(row.alert | {"id": row.id, "vehicle": row.vehicle_id, "state": row.state})
        if alert.version == 1:
            return alert.model_copy(update={"sensor": sensor_named_in(alert.kind, alert.message)})
        return alert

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

    def with_state(self, state: AlertState, note: str, by: str | None = None) -> "Alert":
        """Set the alert's state, and log that. `by` is None where Packsight makes the change."""
        entry = AlertLogEntry(time=datetime.now(UTC), by=by, state=state, note=note)
        changes: dict[str, Any] = {"state": state, "log": (*self.log, entry)}
        if state is not self.state:
            changes["settled_to"] = self.last_time if state is AlertState.RESOLVED else None
            if state is AlertState.OPEN and by is None:
                # An alert that Packsight reopens is sent out again.
                changes["notified_severity"] = None
        return self.model_copy(update=changes)

    @property
    def first_s(self) -> float:
        return self.first_time.timestamp()

    @property
    def last_s(self) -> float:
        return self.last_time.timestamp()

    @property
    def needs_notification(self) -> bool:
        """Tell whether the alert is open, and has not been sent out at its present severity."""
        if self.state is not AlertState.OPEN:
            return False
        return self.notified_severity is None or self.notified_severity.rank < self.severity.rank

    @property
    def advice(self) -> Advice:
        return advice_for(self.kind, self.unconfirmed)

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
        shown = self.model_dump(mode="json", exclude=_UNSHOWN_FIELDS)
        return shown | self.advice._asdict() | {"title": self.title}
