"""What every safety rule has in common: how it is fed, how it waits, and what it answers."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from packsight_models.alert_rules.findings import AlertKind, Sensor, Severity
from packsight_models.alert_rules.safety.limits import MonitoredPack
from packsight_models.alert_rules.safety.readings import Columns, Readings, Row, rows_of
from packsight_models.numerics.arrays import Mask
from packsight_models.protocol.signals import Telemetry


class Quantity(NamedTuple):
    """A reading as an alert shows it."""

    label: str
    unit: str
    column: str
    """Its field of `Readings`."""
    sensor: Sensor
    lower_is_worse: bool = False


class Verdict(NamedTuple):
    """What a rule says of one row."""

    kind: AlertKind
    severity: Severity
    quantity: Quantity
    value: float
    limit: float | None = None
    note: str = ""
    """Whole sentences that follow the reading in the alert's message."""
    unconfirmed: bool = False
    cell: int | None = None
    since_s: float | None = None
    """The Unix time from which the alert is dated, if that is before this row."""


@dataclass
class Timer:
    """Measures how long a condition has held on every reading (docs/methods/alert-rules.md, eq. 3)."""

    since_s: float = math.nan

    def has_lasted(self, duration_s: float, clock_s: float, holds: bool = True) -> bool:
        """Take the next reading, and tell whether the condition has held for `duration_s` up to it."""
        if not holds:
            self.since_s = math.nan
        elif math.isnan(self.since_s):
            self.since_s = clock_s
        return clock_s - self.since_s >= duration_s


@dataclass
class Rule(ABC):
    """One safety rule. All fields but `pack` are its state, which is saved between batches."""

    pack: MonitoredPack

    @abstractmethod
    def check(self, rows: Telemetry, readings: Columns) -> list[tuple[int, Verdict]]:
        """Take the next batch, and return the verdicts with the numbers of their rows."""

    def pending(self) -> Verdict | None:
        """Return a verdict on a last reading that would be told if no other ever followed it."""
        return None


@dataclass
class RowRule(Rule):
    """A rule that sorts its readings into normal and abnormal ones, and judges the latter one by one.

    Of a run of normal readings, only the last is passed to `on_normal`. That makes healthy data cheap.
    """

    @abstractmethod
    def has_reading(self, readings: Columns) -> Mask:
        """Mark the rows that have this rule's reading. The others neither begin nor end anything."""

    @abstractmethod
    def is_abnormal(self, readings: Columns) -> Mask:
        """Mark the rows that need judging. Each of them must have a reading."""

    @abstractmethod
    def on_normal(self, row: Row) -> None:
        """End whatever the abnormal readings before this one began."""

    @abstractmethod
    def on_abnormal(self, row: Row) -> Verdict | None:
        """Judge an abnormal reading."""

    def check(self, rows: Telemetry, readings: Columns) -> list[tuple[int, Verdict]]:
        (numbers,) = self.has_reading(readings).nonzero()
        if not len(numbers):
            return []
        abnormal = self.is_abnormal(readings)[numbers]
        if not abnormal.any():
            last = numbers[-1]
            self.on_normal(Readings._make([column.item(last) for column in readings]))
            return []

        is_needed = abnormal | np.append(abnormal[1:], True)
        numbers = numbers[is_needed]
        needed_rows = rows_of(readings, numbers)
        verdicts = []
        for number, is_abnormal, row in zip(numbers.tolist(), abnormal[is_needed], needed_rows, strict=True):
            if not is_abnormal:
                self.on_normal(row)
            elif verdict := self.on_abnormal(row):
                verdicts.append((number, verdict))
        return verdicts
