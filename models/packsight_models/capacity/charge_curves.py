"""Pieces of a charge as curves over the charge taken in, and windows cut from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.preprocessing.gaps import counted_charge_ah, gap_threshold_s

STEP_SHARE = 0.002
"""The charge from one point of a piece to the next, as a share of rated capacity."""
CHARGING_C_RATE = 0.008
_CELL_V = (1.5, 5.0)
# A constant-voltage step is often logged by steps of current, minutes apart.
_LONGEST_TAPER_STEP_S, _TAPER_V = 1800.0, 0.004


@dataclass(frozen=True)
class PartialChargeCurve:
    """Means over each `STEP_SHARE`, so that the rate of sampling does not show. Temperature may be NaN."""

    c_rate: Floats
    voltage_v: Floats
    temperature_c: Floats

    @property
    def share(self) -> float:
        return len(self.c_rate) * STEP_SHARE

    def part(self, start_share: float, share: float) -> "PartialChargeCurve":
        first = round(start_share / STEP_SHARE)
        return PartialChargeCurve(
            *(values[first : first + round(share / STEP_SHARE)] for values in vars(self).values())
        )


@dataclass(frozen=True)
class LabelledCurve:
    piece: PartialChargeCurve
    capacity_share: float
    """The capacity over rated capacity."""
    group: str
    """The cell or vehicle. Training and validation never share one."""


def find_charge_curve(
    time_s: Floats, current_a: Floats, voltage_v: Floats, temperature_c: Floats, rated_ah: float
) -> PartialChargeCurve:
    """The longest charge among the rows that no gap or discharge breaks; empty if there is none."""
    usable = np.isfinite(time_s + current_a) & (voltage_v > _CELL_V[0]) & (voltage_v < _CELL_V[1])
    time_s, current_a, voltage_v, temperature_c = (
        values[usable] for values in (time_s, current_a, voltage_v, temperature_c)
    )
    charging = current_a > CHARGING_C_RATE * rated_ah
    if charging.sum() < 2:
        return PartialChargeCurve(*np.empty((3, 0)))
    step_s = np.diff(time_s, prepend=time_s[0])
    tapering = (np.abs(np.diff(voltage_v, prepend=0.0)) < _TAPER_V) & (np.diff(current_a, prepend=0.0) < 0)
    longest_s = np.where(tapering, _LONGEST_TAPER_STEP_S, gap_threshold_s(time_s[charging]))
    broken = (step_s > longest_s) | (step_s < 0) | (current_a < -CHARGING_C_RATE * rated_ah)
    counted = charging & np.roll(charging, 1) & ~broken
    share, run = counted_charge_ah(time_s, current_a, counted) / rated_ah, np.cumsum(broken)
    rows = charging & (run == np.bincount(run, np.diff(share, prepend=0.0)).argmax())
    return resample(share[rows], current_a[rows] / rated_ah, voltage_v[rows], temperature_c[rows])


def resample(share: Floats, c_rate: Floats, voltage_v: Floats, temperature_c: Floats) -> PartialChargeCurve:
    """From samples at a rising `share` of rated charge."""
    points = int(min(float(np.ptp(share)), 3.0) / STEP_SHARE + 0.5) if len(share) else 0
    finer = (np.arange(4 * points) + 0.5) * STEP_SHARE / 4 + share[:1].sum()

    def means(values: Floats) -> Floats:
        known = np.isfinite(values)
        if not known.any():
            return np.full(points, np.nan)
        return np.asarray(np.interp(finer, share[known], values[known]).reshape(points, 4).mean(axis=1))

    return PartialChargeCurve(means(c_rate), means(voltage_v), means(temperature_c))


@dataclass(frozen=True)
class CurveWindows:
    """`c_rate` and `voltage_v` are shaped (windows, bins); the others have a value for each window."""

    share: Floats
    c_rate: Floats
    voltage_v: Floats
    temperature_c: Floats


class CurveTable:
    """Many pieces end to end, so that any number of windows is cut at once."""

    def __init__(self, pieces: Sequence[PartialChargeCurve]) -> None:
        self.share = np.array([piece.share for piece in pieces])
        self._first = np.cumsum([0, *(len(piece.c_rate) for piece in pieces)])
        self._c_rate, self._voltage_v, self._temperature_c = (
            np.concatenate([np.empty(0), *(getattr(piece, name) for piece in pieces)])
            for name in ("c_rate", "voltage_v", "temperature_c")
        )

    def cut(self, which: Ints, start_share: Floats, share: Floats, bins: int) -> CurveWindows:
        """A bin's value is the mean of the curve at two points of it."""
        along = (np.arange(2 * bins) + 0.5) / (2 * bins)
        first, last = self._first[which, None], self._first[which + 1, None] - 1
        position = first + (start_share[:, None] + share[:, None] * along) / STEP_SHARE - 0.5
        below = np.clip(position.astype(np.int64), first, last - 1)
        up = position - below

        def at(values: Floats) -> Floats:
            both = values[below] + up * (values[below + 1] - values[below])
            return np.asarray((both[:, ::2] + both[:, 1::2]) / 2)

        temperature_c = self._temperature_c[below[:, [0, bins, -1]]].mean(axis=1)
        return CurveWindows(
            share, np.maximum(at(self._c_rate), CHARGING_C_RATE), at(self._voltage_v), temperature_c
        )

    def spread(self, share: float, overlap: float, shortest: float) -> tuple[Ints, Floats, Floats]:
        """Windows of `share` from end to end of each piece, as `cut` takes them; a shorter piece is one."""
        own = np.minimum(self.share, share)
        counts = (1 + np.ceil((self.share - own) / (share * (1 - overlap)) - 0.05)).astype(np.int64)
        counts[self.share < shortest] = 0
        which = np.repeat(np.arange(len(counts)), counts)
        number = np.arange(len(which)) - np.repeat(np.cumsum(counts) - counts, counts)
        return which, (self.share - own)[which] * number / np.maximum(counts[which] - 1, 1), own[which]
