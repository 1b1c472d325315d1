"""The bodies of the routes for alerts and their destinations."""

from datetime import datetime

from pydantic import Field

from packsight.web.schemas.common import RequestBody, ResponseBody
from packsight_compute.alerts.alert import AlertState
from packsight_models.alert_rules.findings import AlertKind, Severity


class AlertChange(RequestBody):
    """A new state for an alert, a note, or both."""

    state: AlertState | None = None
    """The new state. Without it, the state stays as it is."""
    note: str = ""
    """Text for the alert's log, of up to 4,000 characters."""


class AlertLogEntry(ResponseBody):
    """A change of an alert's state, or a note on it."""

    time: datetime
    """When the entry was made."""
    by: str | None
    """The user who made it, or null if Packsight did."""
    state: AlertState
    """The alert's state afterwards."""
    note: str
    """The note, which may be empty."""


class Alert(ResponseBody):
    """One condition of one vehicle, however often it was seen."""

    id: int
    """The alert's number."""
    vehicle: str
    """The vehicle's id."""
    kind: AlertKind
    """The rule that raised the alert."""
    severity: Severity
    """How urgent the alert is."""
    cell: int | None
    """The cell concerned, counted from 1, or null if no single cell is."""
    time: datetime
    """The time in the data at which the alert could first be raised at its present severity."""
    first_time: datetime
    """The first time at which the data show the condition."""
    last_time: datetime
    """The last time at which the data show the condition."""
    message: str
    """What was measured."""
    state: AlertState
    """Whether someone has acknowledged or resolved the alert."""
    log: list[AlertLogEntry]
    """Changes of state and notes, the oldest first."""
    title: str
    """A short heading."""
    explanation: str
    """What this kind of alert means."""
    action: str
    """What to do about it."""


class AlertEvidence(ResponseBody):
    """The series that raised an alert, for plotting. It is an empty object if none was kept."""

    label: str = ""
    """What the values are, with their unit."""
    time_s: list[float] = Field(default_factory=list)
    """The time of each value, in Unix seconds."""
    values: list[float] = Field(default_factory=list)
    """The values."""
    limit: float | None = None
    """The limit that the values were held to, if there is one."""


class AlertWithEvidence(Alert):
    """An alert and the data behind it."""

    evidence: AlertEvidence
    """The series that raised the alert."""


class Destination(RequestBody):
    """Where to send alerts."""

    target: str
    """A webhook's http or https URL, or `mailto:` and one address."""
    severity: Severity = Severity.WARNING
    """The lowest severity to send."""


class StoredDestination(ResponseBody):
    """A place that alerts are sent to."""

    id: int
    """The destination's number."""
    target: str
    """The webhook's URL or the `mailto:` address."""
    severity: Severity
    """The lowest severity that is sent."""


class NewDestination(StoredDestination):
    """A destination that has just been added."""

    secret: str
    """The key that signs its webhooks, in the Standard Webhooks form. It is never shown again."""


class DestinationStatus(StoredDestination):
    """A destination and how its deliveries are going."""

    waiting: int
    """The number of deliveries that are yet to succeed."""
    failed: int
    """The number of deliveries that were given up."""
    error: str | None
    """The latest error among those deliveries, or null."""
