"""Check the sign of the current against the SoC and the voltage, which both rise with charging.

The rows are cut into windows of a few minutes. In each of three tests, a window that can tell votes for or
against the sign. All thresholds here were chosen by judgement.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.preprocessing.gaps import gap_threshold_s
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import unix_seconds

_WINDOW_S = 300.0
_MIN_ROWS = 3
_HIGH_CURRENT_PERCENTILE = 90
"""This percentile of the current's size is the vehicle's "high current", which scales the limits below."""
_MIN_SOC_CHANGE = 0.003
"""A window votes on the SoC only if that changes by this fraction."""
_MIN_MEAN_CURRENT_FRACTION = 0.02
"""It must also have a mean current above this fraction of the high current."""
_MAX_STEADY_RANGE_FRACTION = 0.05
"""A current is steady if its range in the window is below this fraction of its mean."""
_MIN_SWING_FRACTION = 0.3
"""A current swings if its range in the window is above this fraction of the high current."""
_MIN_MAJORITY = 0.75
"""A test reaches a verdict only if this fraction of its votes agree."""
_MIN_MARGIN_STDS = 2.0
"""The margin must also exceed this many standard deviations of the margin that random votes would give."""


@dataclass
class _SignTest:
    """The votes of one test."""

    objection: str
    """What to tell the user if the test speaks against the sign."""
    votes_for: int = 0
    votes_against: int = 0

    def vote(self, agreement: Floats) -> None:
        """Count each positive value for the sign, and each negative one against it. NaN abstains."""
        self.votes_for += int((agreement > 0).sum())
        self.votes_against += int((agreement < 0).sum())

    @property
    def verdict(self) -> bool | None:
        """Whether the sign is right, or None if the votes are too few or too mixed to say."""
        total = self.votes_for + self.votes_against
        margin = self.votes_for - self.votes_against
        has_majority = max(self.votes_for, self.votes_against) >= _MIN_MAJORITY * total
        is_significant = abs(margin) > _MIN_MARGIN_STDS * math.sqrt(total)
        return margin > 0 if has_majority and is_significant else None


class _Windows:
    """Divides rising times into windows, which also end at each gap in the log."""

    def __init__(self, time_s: Floats) -> None:
        follows_gap = np.diff(time_s, prepend=-np.inf) > gap_threshold_s(time_s)
        starts_period = np.diff(time_s // _WINDOW_S, prepend=0) != 0
        self._first_rows = np.flatnonzero(follows_gap | starts_period)
        self._last_rows = np.append(self._first_rows[1:], len(time_s)) - 1

    def mean(self, values: Floats) -> Floats:
        row_counts = self._last_rows - self._first_rows + 1
        return np.asarray(np.add.reduceat(values, self._first_rows) / row_counts)

    def change(self, values: Floats) -> Floats:
        return np.asarray(values[self._last_rows] - values[self._first_rows])

    def range(self, values: Floats) -> Floats:
        highest = np.maximum.reduceat(values, self._first_rows)
        lowest = np.minimum.reduceat(values, self._first_rows)
        return np.asarray(highest - lowest)


class SignCheck:
    """Collects evidence from one vehicle's rows, whose current is meant to be positive when charging."""

    def __init__(self) -> None:
        self._soc = _SignTest("the SoC falls while the current says charging")
        self._voltage_swing = _SignTest("the voltage dips when the current rises")
        self._voltage_trend = _SignTest("the voltage falls under a steady charging current")
        self._tests = (self._soc, self._voltage_swing, self._voltage_trend)

    def add(self, rows: Telemetry) -> None:
        """Count the votes of a batch of rows, which may be in any order."""
        rows_with_current = np.flatnonzero(np.isfinite(rows.column("current_a")))
        order = rows_with_current[np.argsort(rows.time[rows_with_current], kind="stable")]
        if len(order) < _MIN_ROWS:
            return
        current_a = rows.column("current_a")[order]
        voltage_v = rows.column("voltage_v")[order]
        soc = rows.column("bms_soc")[order]

        windows = _Windows(unix_seconds(rows.time[order]))
        high_current_a = float(np.percentile(np.abs(current_a), _HIGH_CURRENT_PERCENTILE))
        mean_current_a = windows.mean(current_a)
        current_range_a = windows.range(current_a)

        soc_change = windows.change(soc)
        soc_moved = np.abs(soc_change) >= _MIN_SOC_CHANGE
        current_flowed = np.abs(mean_current_a) > _MIN_MEAN_CURRENT_FRACTION * high_current_a
        self._soc.vote((mean_current_a * soc_change)[soc_moved & current_flowed])

        is_steady = current_range_a < _MAX_STEADY_RANGE_FRACTION * np.abs(mean_current_a)
        self._voltage_trend.vote((mean_current_a * windows.change(voltage_v))[is_steady])

        # Over a window, not from row to row: some loggers read the voltage seconds after the current.
        covariance = windows.mean(current_a * voltage_v) - mean_current_a * windows.mean(voltage_v)
        swings = current_range_a > _MIN_SWING_FRACTION * high_current_a
        self._voltage_swing.vote(covariance[swings])

    def objections(self) -> list[str]:
        """Describe each test that speaks against the sign."""
        return [test.objection for test in self._tests if test.verdict is False]

    def verdicts(self) -> set[bool]:
        """Return the different verdicts that the tests have reached; True is for the sign."""
        return {test.verdict for test in self._tests if test.verdict is not None}


def unanimous_verdict(checks: Iterable[SignCheck]) -> bool | None:
    """Tell whether the sign is right, or return None if no test can tell or the tests disagree."""
    verdicts = {verdict for check in checks for verdict in check.verdicts()}
    return verdicts.pop() if len(verdicts) == 1 else None
