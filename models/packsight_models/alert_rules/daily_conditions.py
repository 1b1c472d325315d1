"""Turn a condition that a trend rule has tested on each day into findings."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Severity
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.preprocessing.charge_detection import find_runs


class _AlertPeriod(NamedTuple):
    """The first and the last day of an alert, as row numbers."""

    first: int
    last: int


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
    message: str
    """A format string. It is given the size of the worst value, and `side`, which is "above" or "below"."""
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
            for period in self._periods(cell):
                findings.append(self._finding(cell, period, time_s, evidence))
        return findings

    def _worst_cells(self) -> list[int]:
        cells = np.flatnonzero(self.triggered.any(axis=0))
        largest_values = np.abs(self.values[:, cells]).max(axis=0, initial=0)
        return [int(cell) for cell in cells[np.argsort(-largest_values)][: self.max_cells]]

    def _periods(self, cell: int) -> list[_AlertPeriod]:
        triggered = self.triggered[:, cell]
        recent_triggers = np.convolve(triggered, np.ones(self.confirming_days))[: len(triggered)]
        confirmed = recent_triggers == self.confirming_days
        periods = []
        for start, stop in zip(*find_runs(triggered | self.sustained[:, cell]), strict=True):
            if confirmed[start:stop].any():
                first = start + confirmed[start:stop].argmax()
                periods.append(_AlertPeriod(int(first), int(stop) - 1))
        return periods

    def _finding(self, cell: int, period: _AlertPeriod, time_s: Floats, evidence: AlertEvidence) -> Finding:
        worst = max(self.values[period.first : period.last + 1, cell].tolist(), key=abs)
        return Finding(
            kind=self.kind,
            severity=Severity.INFO if abs(worst) < self.info_below else Severity.WARNING,
            cell=cell + 1 if self.names_cell else None,
            first_s=float(time_s[period.first]),
            last_s=float(time_s[period.last]),
            message=self.message.format(abs(worst), side="above" if worst > 0 else "below"),
            evidence=evidence,
            cleared=period.last < len(time_s) - 1,
        )
