"""Laboratory recordings of one cell, and the rows that a fit draws from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from packsight_models.cell.dynamics import hysteresis_states, rc_branch_currents
from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.preprocessing.gaps import gap_threshold_s

HYSTERESIS_SOC = 0.03
_SLOW_C_RATE = 0.15
_SAME_CELL = 0.06
# The model errs alike for about this long, so such a span counts as one measurement.
_INDEPENDENT_S = 60.0
# A slow run is another day's test, on a scale of its own. It fills in where no drive cycle goes.
_SLOW_RUN_POINTS = 1.5
_TEMPERATURE_STEP_C, _MOST_TEMPERATURES = 8.0, 8


@dataclass(frozen=True)
class Recording:
    """Row k's current is that of the interval which ends at its time. What was not measured is NaN."""

    name: str
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc: Floats
    strain_ue: Floats

    @property
    def step_s(self) -> Floats:
        return np.diff(self.time_s, prepend=self.time_s[:1])

    @property
    def logged(self) -> Mask:
        return self.step_s <= gap_threshold_s(self.time_s)

    def is_slow(self, capacity_ah: float) -> bool:
        return bool(np.percentile(np.abs(self.current_a), 99.9) < _SLOW_C_RATE * capacity_ah)

    def counted_capacity_ah(self) -> float:
        """Charge counted over the SoC's change; negative if their signs differ, and NaN if it is flat."""
        moved = np.diff(self.soc, prepend=self.soc[:1]) * self.logged
        counted_ah = self.current_a * self.step_s / 3600 * self.logged
        soc, charge_ah = np.cumsum(moved), np.cumsum(counted_ah)
        return float(np.polyfit(soc, charge_ah, 1)[0]) if np.ptp(soc) > 0.05 else np.nan

    def rebased(self, capacity_ah: float) -> "Recording":
        """A slow discharge from full, on the scale of `capacity_ah` if its own is nearly that."""
        own_ah = self.counted_capacity_ah()
        if self.is_slow(capacity_ah) and self.soc[0] > 0.99 and abs(own_ah / capacity_ah - 1) < _SAME_CELL:
            return replace(self, soc=1 - (1 - self.soc) * own_ah / capacity_ah)
        return self

    def currents_a(self, lag_s: Floats) -> Floats:
        """The current and its lags, from rest. A gap is taken as a rest."""
        currents = rc_branch_currents(self.current_a * self.logged, self.step_s, lag_s)
        currents[:, 0] = self.current_a
        return currents

    def hysteresis(self) -> Floats:
        """A run that starts full was charged before, and any other was discharged."""
        first = 1.0 if self.soc[0] > 0.97 else -1.0
        return hysteresis_states(np.diff(self.soc, prepend=self.soc[:1]), HYSTERESIS_SOC, first)


class FitRows:
    """An even sample of the recordings' rows. `weight` is each one's share of an independent measurement."""

    def __init__(self, recordings: Sequence[Recording], capacity_ah: float, most: int) -> None:
        self.recordings = [recording.rebased(capacity_ah) for recording in recordings]
        self.capacity_ah = capacity_ah
        stride = 1 + sum(len(recording.soc) for recording in recordings) // most
        draw = np.random.default_rng(0)
        self._rows: list[Ints] = []
        weights = []
        for recording in self.recordings:
            usable = np.flatnonzero((recording.soc >= 0) & np.isfinite(recording.voltage_v))
            # At random, since a drive cycle repeats and a fixed stride could fall in step with it.
            rows = np.sort(draw.choice(usable, max(len(usable) // stride, min(len(usable), 300)), False))
            step_s = min(float(np.median(recording.step_s)), _INDEPENDENT_S)
            slow = recording.is_slow(capacity_ah)
            points = _SLOW_RUN_POINTS if slow else len(usable) * step_s / _INDEPENDENT_S
            self._rows.append(rows)
            weights.append(np.full(len(rows), points / max(len(rows), 1)))
        self.weight = np.concatenate(weights)
        self.recording = np.repeat(np.arange(len(recordings)), [len(rows) for rows in self._rows])
        self.slow = np.array([r.is_slow(capacity_ah) for r in self.recordings])[self.recording]
        self.soc = self._joined([r.soc for r in self.recordings])
        self.voltage_v = self._joined([r.voltage_v for r in self.recordings])
        self.temperature_c = self._joined([r.temperature_c for r in self.recordings])
        self.hysteresis = self._joined([r.hysteresis() for r in self.recordings])

    def currents_a(self, lag_s: Floats) -> Floats:
        return self._joined([recording.currents_a(lag_s) for recording in self.recordings])

    def temperature_knots(self) -> Floats:
        """Set points as they are, or else even steps over the range. None, if the range is narrow."""
        known = self.temperature_c[np.isfinite(self.temperature_c) & (~self.slow | self.slow.all())]
        if not len(known):
            return np.empty(0)
        low, high = np.percentile(known, [0.5, 99.5])
        if high - low < _TEMPERATURE_STEP_C / 2:
            return np.empty(0)
        if len(set_points := np.unique(known)) <= _MOST_TEMPERATURES:
            return set_points
        return np.linspace(low, high, min(_MOST_TEMPERATURES, 2 + int((high - low) / _TEMPERATURE_STEP_C)))

    def _joined(self, columns: list[Floats]) -> Floats:
        return np.concatenate([column[rows] for column, rows in zip(columns, self._rows, strict=True)])
