"""What a rule reports when its condition holds."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from packsight_models.numerics.arrays import Floats

_MOST_POINTS = 150


class AlertKind(StrEnum):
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
    SOC_MISMATCH = "soc_mismatch"
    FAST_FADE = "fast_fade"
    WARRANTY_RISK = "warranty_risk"
    SILENT = "silent"
    CLOCK_FAULT = "clock_fault"


class Severity(StrEnum):
    INFO = "info"
    WARNING = "warning"
    CRITICAL = "critical"

    @property
    def rank(self) -> int:
        return _RANKS[self]


_RANKS = {severity: rank for rank, severity in enumerate(Severity)}


@dataclass(frozen=True)
class AlertEvidence:
    """A series to plot, with the limit that it was held to."""

    label: str
    time_s: list[float]
    values: list[float]
    limit: float | None = None

    @classmethod
    def of(cls, label: str, time_s: Floats, values: Floats, limit: float | None = None) -> "AlertEvidence":
        rows = np.flatnonzero(np.isfinite(values))
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_POINTS)).round().astype(int)]
        return cls(label, time_s[rows].tolist(), values[rows].astype(float).round(4).tolist(), limit)


@dataclass(frozen=True)
class Finding:
    """Times are of the data: the first at which it could be raised, and the last to show it."""

    kind: AlertKind
    severity: Severity
    cell: int | None
    first_s: float
    last_s: float
    message: str
    evidence: AlertEvidence
    cleared: bool = False
    """Later data has shown that the condition is over."""
    critical_s: float | None = None
