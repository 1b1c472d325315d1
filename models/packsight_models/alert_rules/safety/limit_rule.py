"""The decision that all rules for a reading beyond its limit share: danger, possible danger or a bad sensor.

A missing reading is NaN, and every comparison with NaN is false. So `not a < b` in the rules means "a is at
least b, or one of them is unknown", and cannot be simplified.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from packsight_models.alert_rules.findings import AlertKind, Severity
from packsight_models.alert_rules.safety.readings import Columns, Row
from packsight_models.alert_rules.safety.rule import Quantity, RowRule, Timer, Verdict
from packsight_models.numerics.arrays import Mask
from packsight_models.protocol.timestamps import HOUR_S

# These constants were chosen by judgement, and tried on simulated faults.
PERSISTENCE_S = 600.0
_PERSISTENCE_READINGS = 3
"""A doubted reading is believed once it has lasted that long and this many readings, unless contradicted."""
SENSOR_FAULT_AFTER_S = 6 * HOUR_S
"""A reading that is still contradicted after this long is a fault of the sensor."""
SPARSE_INTERVAL_S = 120.0
"""With rows this far apart, a critical reading is told without waiting for the next."""
_REPEATED_SPIKES = 3
_SPIKE_MEMORY_S = HOUR_S
"""That many short critical excursions, each within this time of the last, are told although none lasted."""

_UNCONFIRMED_NOTE = "Nothing confirms this yet, so it may be the sensor."
_PERSISTED_NOTE = "It may still be the sensor, but it has lasted too long to assume that."


@dataclass
class HeldGrade:
    """The highest grade that has lasted for a hold time (docs/methods/alert-rules.md, eq. 3)."""

    warning: Timer = field(default_factory=Timer)
    critical: Timer = field(default_factory=Timer)

    def update(self, grade: Severity | None, clock_s: float, hold_s: float) -> Severity | None:
        is_warning = self.warning.has_lasted(hold_s, clock_s, grade is not None)
        if self.critical.has_lasted(hold_s, clock_s, grade is Severity.CRITICAL):
            return Severity.CRITICAL
        return Severity.WARNING if is_warning else None


@dataclass
class Excursion:
    """An unbroken run of abnormal readings."""

    readings: int = 0
    first_time_s: float = math.nan
    """The first reading's Unix time."""
    first_clock_s: float = math.nan
    duration_s: float = 0.0
    held: HeldGrade = field(default_factory=HeldGrade)
    runner_up_held: HeldGrade = field(default_factory=HeldGrade)
    borne_out: bool = False
    """Whether another sensor, or the way in which it developed, has shown the reading to be true."""
    confirmed: bool = False
    """Whether the reading is believed. It stays so until the excursion ends."""
    told: bool = False
    alarming_value: float = math.nan
    """The last reading that was beyond the critical limit."""

    def add(self, row: Row) -> None:
        if self.readings == 0:
            self.first_time_s = row.time_s
            self.first_clock_s = row.clock_s
        self.readings += 1
        self.duration_s = row.clock_s - self.first_clock_s

    @property
    def has_persisted(self) -> bool:
        return self.duration_s >= PERSISTENCE_S and self.readings >= _PERSISTENCE_READINGS


@dataclass
class Spikes:
    """Counts the recent excursions that passed the critical limit."""

    count: int = 0
    last_s: float = math.nan

    def add(self, clock_s: float) -> None:
        self.count = self.count + 1 if clock_s - self.last_s <= _SPIKE_MEMORY_S else 1
        self.last_s = clock_s


@dataclass
class LimitRule(RowRule):
    """Holds one reading to its limits. A subclass says what bears the reading out and what contradicts it."""

    kind: ClassVar[AlertKind]
    quantity: ClassVar[Quantity]
    hold_s: ClassVar[float]
    contradiction: ClassVar[str]
    """Why a contradicted reading is put down to the sensor, as a sentence."""

    excursion: Excursion = field(default_factory=Excursion)
    spikes: Spikes = field(default_factory=Spikes)

    @abstractmethod
    def limit(self, value: float) -> float:
        """Return the warning limit that the alert quotes beside this reading."""

    @abstractmethod
    def grade(self, value: float) -> Severity | None:
        """Grade a reading as if it were true (docs/methods/alert-rules.md, eq. 2). NaN has no grade."""

    @abstractmethod
    def set_baseline(self, row: Row) -> None:
        """Remember a normal row, and forget the evidence on the last excursion."""

    @abstractmethod
    def weigh_evidence(self, row: Row) -> bool:
        """Take an abnormal row, and tell whether it bears the reading out."""

    @abstractmethod
    def is_contradicted(self) -> bool:
        """Tell whether the excursion so far is unlike any real fault."""

    def runner_up(self, row: Row) -> float:
        """Return the next worst sensor's reading, so that one faulty sensor cannot hide another's."""
        return math.nan

    def grade_row(self, row: Row, value: float) -> Severity | None:
        return self.grade(value)

    def is_alarming(self, value: float) -> bool:
        """Tell whether a reading is worth telling even though it has not lasted."""
        return self.grade(value) is Severity.CRITICAL

    def remark(self, row: Row) -> str:
        """Return a sentence that helps to understand the reading, if one is needed."""
        return ""

    def has_reading(self, readings: Columns) -> Mask:
        return np.asarray(np.isfinite(getattr(readings, self.quantity.column)))

    def on_normal(self, row: Row) -> None:
        if self.excursion.readings:
            self.excursion = Excursion()
        self.set_baseline(row)

    def on_abnormal(self, row: Row) -> Verdict | None:
        self.excursion.add(row)
        self.excursion.borne_out |= self.weigh_evidence(row)
        if self.excursion.borne_out or (self.excursion.has_persisted and not self.is_contradicted()):
            self.excursion.confirmed = True
        verdict = self._decide(row)
        if verdict:
            self.excursion.told = True
        return verdict

    def _decide(self, row: Row) -> Verdict | None:
        excursion = self.excursion
        value = getattr(row, self.quantity.column)
        runner_up = self.runner_up(row)
        held = excursion.held.update(self.grade_row(row, value), row.clock_s, self.hold_s)
        runner_up_held = excursion.runner_up_held.update(self.grade(runner_up), row.clock_s, self.hold_s)
        cannot_wait = self._cannot_wait(row, value)

        if held and excursion.confirmed:
            note = self.remark(row) if excursion.borne_out else f"{self.remark(row)} {_PERSISTED_NOTE}"
            return Verdict(self.kind, held, self.quantity, value, self.limit(value), note.lstrip())
        if runner_up_held:
            return Verdict(self.kind, runner_up_held, self.quantity, runner_up, self.limit(runner_up))
        if (
            not excursion.confirmed
            and excursion.duration_s >= SENSOR_FAULT_AFTER_S
            and self.is_contradicted()
        ):
            return self._sensor_fault(value)
        if (held and excursion.readings > 1) or cannot_wait:
            return self._unconfirmed(value, self.remark(row))
        return None

    def _cannot_wait(self, row: Row, value: float) -> bool:
        """Tell whether a critical reading comes in a sparse log, or keeps coming back."""
        if not self.is_alarming(value):
            return False
        if math.isnan(self.excursion.alarming_value):
            self.spikes.add(row.clock_s)
        self.excursion.alarming_value = value
        return row.interval_s >= SPARSE_INTERVAL_S or self.spikes.count >= _REPEATED_SPIKES

    def pending(self) -> Verdict | None:
        if self.excursion.told or math.isnan(self.excursion.alarming_value):
            return None
        verdict = self._unconfirmed(self.excursion.alarming_value, "It is the last reading of that sensor.")
        return verdict._replace(since_s=self.excursion.first_time_s)

    def _unconfirmed(self, value: float, remark: str) -> Verdict:
        note = f"{remark} {_UNCONFIRMED_NOTE}".lstrip()
        return Verdict(self.kind, Severity.WARNING, self.quantity, value, self.limit(value), note, True)

    def _sensor_fault(self, value: float) -> Verdict:
        return Verdict(
            kind=AlertKind.SENSOR_FAULT,
            severity=Severity.WARNING,
            quantity=self.quantity,
            value=value,
            limit=self.limit(value),
            note=f"That would be dangerous if it were true. {self.contradiction}",
            since_s=self.excursion.first_time_s,
        )


def grade_above(value: float, warning_limit: float, critical_limit: float) -> Severity | None:
    if value >= critical_limit:
        return Severity.CRITICAL
    return Severity.WARNING if value >= warning_limit else None


def grade_below(value: float, warning_limit: float, critical_limit: float) -> Severity | None:
    return grade_above(-value, -warning_limit, -critical_limit)
