"""What a rule reports when its condition holds."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from packsight_models.numerics.arrays import Floats, evenly_spaced_indices

_MAX_EVIDENCE_POINTS = 150
"""Enough points for a small chart, chosen by judgement. Each alert stores its evidence."""


class AlertKind(StrEnum):
    """The condition that an alert is about. The values are stored, and appear in reports."""

    THERMAL_EVENT = "thermal_event"
    OVER_TEMPERATURE = "over_temperature"
    OVER_VOLTAGE = "over_voltage"
    UNDER_VOLTAGE = "under_voltage"
    OVER_CURRENT = "over_current"
    COLD_CHARGING = "cold_charging"
    INSULATION = "insulation"
    SENSOR_FAULT = "sensor_fault"
    CELL_DRIFT = "cell_drift"
    CELL_OFFSET = "cell_offset"
    CELL_CAPACITY = "cell_capacity"
    CELL_RESISTANCE = "cell_resistance"
    WARM_PROBE = "warm_probe"
    SOC_MISMATCH = "soc_mismatch"
    FAST_FADE = "fast_fade"
    WARRANTY_RISK = "warranty_risk"
    SILENT = "silent"
    CLOCK_FAULT = "clock_fault"
    INVALID_DATA = "invalid_data"
    REVERSED_CURRENT = "reversed_current"


class Severity(StrEnum):
    """How urgent an alert is, from least to most."""

    INFO = "info"
    WARNING = "warning"
    CRITICAL = "critical"

    @property
    def rank(self) -> int:
        """A number that rises with the urgency, for comparing and sorting."""
        return _RANKS[self]


_RANKS = {severity: rank for rank, severity in enumerate(Severity)}


class Sensor(StrEnum):
    """The reading that a safety rule's finding rests on. The values are stored."""

    PROBE = "probe"
    CELL_VOLTAGE = "cell_voltage"
    PACK_VOLTAGE = "pack_voltage"
    CURRENT = "current"
    INSULATION = "insulation"
    PROBE_SPREAD = "probe_spread"
    SILENT_PROBE = "silent_probe"
    SILENT_CELL = "silent_cell"


@dataclass(frozen=True)
class AlertEvidence:
    """A series to plot, with the limit that it was held to."""

    label: str
    time_s: list[float]
    values: list[float]
    limit: float | None = None

    @classmethod
    def of(cls, label: str, time_s: Floats, values: Floats, limit: float | None = None) -> "AlertEvidence":
        """Make evidence from a series, without its NaNs and thinned out to what a chart needs."""
        known_rows = np.flatnonzero(np.isfinite(values))
        rows = known_rows[evenly_spaced_indices(len(known_rows), _MAX_EVIDENCE_POINTS)]
        rounded_values = values[rows].astype(float).round(4)
        return cls(label=label, time_s=time_s[rows].tolist(), values=rounded_values.tolist(), limit=limit)


@dataclass(frozen=True)
class Finding:
    """One period in which a rule's condition held. Its times are those of the data, in Unix seconds.

    Findings are stored and sent as JSON, so the fields' names must not change.
    """

    kind: AlertKind
    severity: Severity
    cell: int | None
    """The cell that it is about, counted from 1."""
    first_s: float
    """The first time at which the alert could be raised."""
    last_s: float
    """The last time at which the data showed the condition."""
    message: str
    evidence: AlertEvidence
    cleared: bool = False
    """Whether later data has shown that the condition is over."""
    critical_s: float | None = None
    """When the condition first became critical, if it did."""
    sensor: Sensor | None = None
    """The reading that it rests on. Only the safety rules name one."""
    unconfirmed: bool = False
    """Whether the reading is dangerous if true, but may be the sensor's own fault."""
    peak: float = 0.0
    """How far the reading went, where more is worse. Of two findings, the worse one's message is shown."""
