"""Check the sign of the current against the SoC and the voltage, which both rise with charging.

The rows are cut into windows of a few minutes. In each of three tests, a window that can tell votes for or
against the sign. A log that is too short or too sparse for that is judged from row to row instead. All
thresholds here were chosen by judgement.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import HOUR_S, unix_seconds

SIGN_SIGNALS = ("current_a", "voltage_v", "bms_soc", "cell_voltage_min_v")
"""The signals that the check reads. The lowest cell's voltage stands in for a missing pack voltage."""

_WINDOW_S = 300.0
_MIN_GAP_S = 120.0
_GAP_IN_INTERVALS = 4
"""A step is a gap if it is longer than both the time above and this many of the usual steps."""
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
_MIN_DISSENTING_VOTES = 3
_MIN_DISSENTING_FRACTION = 0.1
"""Fewer votes against the majority than either of these are noise."""

_MIN_STEP_FRACTION = 0.1
"""The current steps if it changes from one row to the next by this fraction of the high current."""
_MIN_ROW_MAJORITY = 0.9
"""Rows must agree more than windows, because a voltage that is read a row late votes 2 to 1 against."""
_MANY_STEPS = 30
"""With this many votes, the steps are enough by themselves."""
_MIN_LOADED_FRACTION = 0.5
_MIN_DRIFT_S = 60.0
"""Under a smaller fraction of the high current, or for a shorter time, the voltage may be recovering."""
_MIN_NET_CHARGE_FRACTION = 0.5
"""A stretch's SoC counts only if its net charge is this fraction of all the charge that flowed."""
_MIN_STRETCH_FRACTION = 0.1
"""It must also have this fraction of the largest stretch's charge, since a BMS corrects its SoC at rest."""
_MAX_SOC_RESOLUTION = 0.01
_MIN_SOC_CHANGE_IN_STEPS = 1.5
"""The SoC must move by more than one of its steps, since a reading may flicker between two."""


@dataclass
class _SignTest:
    """The votes of one test."""

    objection: str
    """What to tell the user if the test speaks against the sign."""
    min_majority: float = _MIN_MAJORITY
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
        has_majority = max(self.votes_for, self.votes_against) >= self.min_majority * total
        is_significant = abs(margin) > _MIN_MARGIN_STDS * math.sqrt(total)
        return margin > 0 if has_majority and is_significant else None


@dataclass
class ChargeBalance:
    """Sets the counted charge against the change of the SoC, over the stretches without a gap."""

    objection = "the SoC moves against the counted charge"

    charge_ah: float = 0.0
    soc_change: float = 0.0
    """This and `charge_ah` are sums of sizes, whatever their direction."""
    soc_change_with_charge: float = 0.0
    """The same sum, in which a change against the counted charge is negative."""
    soc_resolution: float = _MAX_SOC_RESOLUTION

    def add(self, time_s: Floats, current_a: Floats, soc: Floats) -> None:
        """Count rows that all have a current, in order of time."""
        rows_with_soc = np.flatnonzero(np.isfinite(soc))
        if len(rows_with_soc) < 2:
            return
        is_logged = _is_logged(time_s)
        step_ah = is_logged * np.diff(time_s) * (current_a[1:] + current_a[:-1]) / (2 * HOUR_S)
        stretch = np.append(0, np.cumsum(~is_logged))[rows_with_soc]
        first_rows = rows_with_soc[np.diff(stretch, prepend=-1) > 0]
        last_rows = rows_with_soc[np.diff(stretch, append=stretch[-1] + 1) > 0]

        def sum_by_stretch(steps: Floats) -> Floats:
            totals = np.append(0.0, np.cumsum(steps))
            return np.asarray(totals[last_rows] - totals[first_rows])

        charge_ah = sum_by_stretch(step_ah)
        flowed_ah = sum_by_stretch(np.abs(step_ah))
        is_one_way = np.abs(charge_ah) > _MIN_NET_CHARGE_FRACTION * flowed_ah
        counts = is_one_way & (flowed_ah > _MIN_STRETCH_FRACTION * flowed_ah.max())
        soc_change = (soc[last_rows] - soc[first_rows])[counts]
        self.charge_ah += float(np.abs(charge_ah[counts]).sum())
        self.soc_change += float(np.abs(soc_change).sum())
        self.soc_change_with_charge += float(soc_change @ np.sign(charge_ah[counts]))
        soc_steps = np.abs(np.diff(soc[rows_with_soc]))
        self.soc_resolution = float(soc_steps[soc_steps > 0].min(initial=self.soc_resolution))

    @property
    def verdict(self) -> bool | None:
        """Whether the sign is right, or None if the SoC moved too little or both ways."""
        margin = abs(self.soc_change_with_charge)
        has_moved = margin >= max(_MIN_SOC_CHANGE, _MIN_SOC_CHANGE_IN_STEPS * self.soc_resolution)
        has_majority = (self.soc_change + margin) / 2 >= _MIN_MAJORITY * self.soc_change
        return self.soc_change_with_charge > 0 if has_moved and has_majority else None

    @property
    def capacity_ah(self) -> float | None:
        """The capacity that the two imply, which is good for telling the current's unit and no more."""
        return None if self.verdict is None else self.charge_ah / self.soc_change


class _Windows:
    """Divides rising times into windows, which also end at each gap in the log."""

    def __init__(self, time_s: Floats) -> None:
        follows_gap = np.append(True, ~_is_logged(time_s))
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
        self._window_tests = (self._soc, self._voltage_swing, self._voltage_trend)
        self._balance = ChargeBalance()
        self._voltage_step = _SignTest("the voltage steps against the current", _MIN_ROW_MAJORITY)
        self._voltage_drift = _SignTest("the voltage drifts against a steady current", _MIN_ROW_MAJORITY)

    def add(self, rows: Telemetry) -> None:
        """Count the votes of a batch of rows, which may be in any order."""
        rows_with_current = np.flatnonzero(np.isfinite(rows.column("current_a")))
        order = rows_with_current[np.argsort(rows.time[rows_with_current], kind="stable")]
        if len(order) < _MIN_ROWS:
            return
        current_a = rows.column("current_a")[order]
        voltage_v = rows.column("voltage_v")[order]
        if np.isnan(voltage_v).all():
            voltage_v = rows.column("cell_voltage_min_v")[order]
        soc = rows.column("bms_soc")[order]
        time_s = unix_seconds(rows.time[order])
        high_current_a = float(np.percentile(np.abs(current_a), _HIGH_CURRENT_PERCENTILE))

        self._vote_by_window(_Windows(time_s), current_a, voltage_v, soc, high_current_a)
        if self._is_judged_by_row:
            self._balance.add(time_s, current_a, soc)
            has_voltage = np.isfinite(voltage_v)
            self._vote_by_row(
                time_s[has_voltage], current_a[has_voltage], voltage_v[has_voltage], high_current_a
            )

    def objections(self) -> list[str]:
        """Describe each test that speaks against the sign."""
        return [test.objection for test in self._tests() if test.verdict is False]

    def verdicts(self) -> set[bool]:
        """Return the different verdicts that the tests have reached; True is for the sign."""
        return {test.verdict for test in self._tests() if test.verdict is not None}

    @property
    def is_thin(self) -> bool:
        """Whether all that is known comes from a single test of a short log, on few rows."""
        steps = self._voltage_step
        has_many_steps = steps.verdict is not None and steps.votes_for + steps.votes_against >= _MANY_STEPS
        verdict_count = sum(test.verdict is not None for test in self._tests())
        return self._is_judged_by_row and verdict_count < 2 and not has_many_steps

    @property
    def soc_votes_both_ways(self) -> bool:
        """Whether the SoC goes with the current in many windows, and against it in many others."""
        fewer, more = sorted((self._soc.votes_for, self._soc.votes_against))
        return fewer >= max(_MIN_DISSENTING_VOTES, _MIN_DISSENTING_FRACTION * more)

    @property
    def _is_judged_by_row(self) -> bool:
        return all(test.verdict is None for test in self._window_tests)

    def _tests(self) -> tuple[_SignTest | ChargeBalance, ...]:
        if self._is_judged_by_row:
            return (self._balance, self._voltage_step, self._voltage_drift)
        return self._window_tests

    def _vote_by_window(
        self, windows: _Windows, current_a: Floats, voltage_v: Floats, soc: Floats, high_current_a: float
    ) -> None:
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

    def _vote_by_row(
        self, time_s: Floats, current_a: Floats, voltage_v: Floats, high_current_a: float
    ) -> None:
        if len(time_s) < _MIN_ROWS:
            return
        is_logged = _is_logged(time_s)
        current_step_a = np.diff(current_a)
        voltage_step_v = np.diff(voltage_v)

        is_step = is_logged & (np.abs(current_step_a) > _MIN_STEP_FRACTION * high_current_a)
        # At the end of a charge the current only falls, while the voltage still rises.
        steps_both_ways = (current_step_a[is_step] > 0).any() and (current_step_a[is_step] < 0).any()
        if steps_both_ways:
            self._voltage_step.vote((current_step_a * voltage_step_v)[is_step])

        size_a = np.abs(current_a[1:])
        is_steady = is_logged & (np.abs(current_step_a) < _MAX_STEADY_RANGE_FRACTION * size_a)
        is_loaded = size_a > _MIN_LOADED_FRACTION * high_current_a
        if np.diff(time_s)[is_steady & is_loaded].sum() >= _MIN_DRIFT_S:
            self._voltage_drift.vote((current_a[1:] * voltage_step_v)[is_steady & is_loaded])


def unanimous_verdict(checks: Iterable[SignCheck]) -> bool | None:
    """Tell whether the sign is right, or return None if no test can tell or the tests disagree."""
    verdicts = {verdict for check in checks for verdict in check.verdicts()}
    return verdicts.pop() if len(verdicts) == 1 else None


def _is_logged(time_s: Floats) -> Mask:
    """Mark each step between two rising times that is no gap."""
    step_s = np.diff(time_s)
    return np.asarray(step_s <= max(_MIN_GAP_S, _GAP_IN_INTERVALS * float(np.median(step_s))))
