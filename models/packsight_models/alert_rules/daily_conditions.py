"""Turn a condition that a trend rule has tested on each day into findings."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Severity
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.preprocessing.charge_detection import find_runs
from packsight_models.protocol.timestamps import DAY_S

_GROWTH_DAYS = 30
_MIN_GROWTH_DAYS = 7
"""A message gives a value's growth over that time before its alert, and needs this much history to do so."""


@dataclass(frozen=True)
class AlertPeriod:
    """The first and the last day of an alert, as row numbers, within the series that it was raised on."""

    first: int
    last: int
    time_s: Floats
    values: Floats

    @property
    def days(self) -> slice:
        return slice(self.first, self.last + 1)

    @property
    def worst(self) -> float:
        """The value that lies furthest from 0 during the alert."""
        values = self.values[self.days]
        return float(values[np.nanargmax(np.abs(values))])

    @property
    def side(self) -> str:
        return "above" if self.worst > 0 else "below"

    def growth_text(self, unit: str) -> str:
        """Say in a sentence how fast the value moved away from 0 before the alert began."""
        known = np.flatnonzero(np.isfinite(self.values[: self.first + 1]))
        days_before = (self.time_s[self.first] - self.time_s[known]) / DAY_S
        start = np.abs(days_before - _GROWTH_DAYS).argmin()
        if days_before[start] < _MIN_GROWTH_DAYS:
            return "The log is too short before the alert to tell how fast that came."
        growth = np.sign(self.worst) * (self.values[self.first] - self.values[known[start]])
        verb = "grew" if growth >= 0 else "shrank"
        change = f"{verb} by {abs(growth):.1f} {unit}"
        return f"The gap {change} in the {days_before[start]:.0f} days before the alert."


Describe = Callable[[int, AlertPeriod], str]
"""Words a finding's message, given its column, counted from 0, and its period."""


@dataclass(frozen=True, kw_only=True)
class DailyCondition:
    """A rule's result on each day. Arrays are shaped (days, cells), or (days, 1) for the pack as a whole.

    An alert starts once `triggered` has held on `confirming_days` days in a row, and lasts for as long as
    `triggered` or `sustained` holds. The defaults were chosen by judgement.
    """

    kind: AlertKind
    triggered: Mask
    sustained: Mask
    """A looser test, so that a value that hovers at its limit does not open and close the alert."""
    values: Floats
    """The series to show as evidence, in the unit that `label` names."""
    label: str
    describe: Describe
    confirming_days: int = 3
    max_cells: int = 5
    """Only this many cells, those with the largest values, get findings."""
    info_below: float = 0.0
    """A finding whose worst value is smaller than this is only for information."""
    names_cell: bool = True

    def findings(self, time_s: Floats) -> list[Finding]:
        """Return a finding for each period of each affected cell, given the time of each day."""
        findings = []
        for cell in self._worst_cells():
            evidence = AlertEvidence.of(self.label, time_s, self.values[:, cell])
            for period in self._periods(cell, time_s):
                findings.append(self._finding(cell, period, evidence))
        return findings

    def _worst_cells(self) -> list[int]:
        cells = np.flatnonzero(self.triggered.any(axis=0))
        largest_values = np.nanmax(np.abs(self.values[:, cells]), axis=0, initial=0)
        return [int(cell) for cell in cells[np.argsort(-largest_values)][: self.max_cells]]

    def _periods(self, cell: int, time_s: Floats) -> list[AlertPeriod]:
        triggered = self.triggered[:, cell]
        recent_triggers = np.convolve(triggered, np.ones(self.confirming_days))[: len(triggered)]
        confirmed = recent_triggers == self.confirming_days
        periods = []
        for start, stop in zip(*find_runs(triggered | self.sustained[:, cell]), strict=True):
            if confirmed[start:stop].any():
                first = start + confirmed[start:stop].argmax()
                periods.append(AlertPeriod(int(first), int(stop) - 1, time_s, self.values[:, cell]))
        return periods

    def _finding(self, cell: int, period: AlertPeriod, evidence: AlertEvidence) -> Finding:
        time_s = period.time_s
        return Finding(
            kind=self.kind,
            severity=Severity.INFO if abs(period.worst) < self.info_below else Severity.WARNING,
            cell=cell + 1 if self.names_cell else None,
            first_s=float(time_s[period.first]),
            last_s=float(time_s[period.last]),
            message=self.describe(cell, period),
            evidence=evidence,
            cleared=period.last < len(time_s) - 1,
        )
