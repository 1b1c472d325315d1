"""Resample partial charges as curves over the charge taken in, and cut windows from them for the models.

A "share" here is an amount of charge as a fraction of the rated capacity.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from packsight_models.capacity.charge_pauses import Pause, count_through_pauses, unlogged_pauses
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.preprocessing.charge_detection import CHARGING_C_RATE, find_largest_charge

# These constants were chosen by judgement.
STEP_SHARE = 0.002
"""The charge from one point of a curve to the next. Trained models depend on it."""

_MIN_CELL_V = 1.5
_MAX_CELL_V = 5.0
"""A voltage outside this range is a sensor's fault or an invalid code, and its row is dropped."""

_MAX_CURVE_SHARE = 3.0
"""A curve is cut off here, which bounds the memory that a wrong unit or rating can take."""

_SAMPLES_PER_POINT = 4
"""How many interpolated values are averaged into each point of a curve."""

_WINDOW_COUNT_TOLERANCE = 0.05
"""A curve gets no further window for a remainder below this fraction of the stride between windows."""


@dataclass(frozen=True)
class PartialChargeCurve:
    """A charge as means over each `STEP_SHARE`, which hide the logging interval. Temperature may be NaN."""

    c_rate: Floats
    voltage_v: Floats
    temperature_c: Floats
    pauses: tuple[Pause, ...] = ()

    @property
    def share(self) -> float:
        """The charge that the whole curve takes in."""
        return len(self.c_rate) * STEP_SHARE

    def part(self, start_share: float, share: float) -> "PartialChargeCurve":
        """Return the part that begins `start_share` into the curve and takes in at most `share`."""
        start = round(start_share / STEP_SHARE)
        stop = start + round(share / STEP_SHARE)
        pauses = tuple(
            pause._replace(share=pause.share - start * STEP_SHARE)
            for pause in self.pauses
            if start < round(pause.share / STEP_SHARE) < stop
        )
        points = slice(start, stop)
        return PartialChargeCurve(
            self.c_rate[points], self.voltage_v[points], self.temperature_c[points], pauses
        )


@dataclass(frozen=True)
class LabelledCurve:
    """A training example: a charge, and the capacity that the battery had at the time."""

    curve: PartialChargeCurve
    capacity_share: float
    """The capacity over the rated capacity."""
    group: str
    """The cell or vehicle. Training and validation never share one."""


def find_charge_curve(
    time_s: Floats, current_a: Floats, voltage_v: Floats, temperature_c: Floats, rated_ah: float
) -> PartialChargeCurve:
    """Resample the largest charge among the rows that no gap or discharge interrupts, and note its pauses.

    Args:
        time_s: The time of each row.
        current_a: The current, positive when charging.
        voltage_v: The voltage of one cell.
        temperature_c: The temperature, NaN where it is unknown.
        rated_ah: The cell's rated capacity.

    Returns:
        The curve, which has no points if the rows hold no charge.
    """
    valid = np.isfinite(time_s + current_a) & (voltage_v > _MIN_CELL_V) & (voltage_v < _MAX_CELL_V)
    time_s, current_a, voltage_v, temperature_c = (
        values[valid] for values in (time_s, current_a, voltage_v, temperature_c)
    )
    c_rate = current_a / rated_ah

    # With the clock stopped over an unlogged pause, no charge is counted in it, and it is no gap.
    follows_pause = unlogged_pauses(time_s, c_rate, voltage_v)
    paused_s = np.cumsum(np.where(follows_pause, np.diff(time_s, prepend=time_s[:1]), 0.0))
    rows, charge_ah = find_largest_charge(time_s - paused_s, current_a, voltage_v, rated_ah)

    share, pauses = count_through_pauses(rows, charge_ah / rated_ah, follows_pause, time_s, c_rate, voltage_v)
    curve = resample(share, c_rate[rows], voltage_v[rows], temperature_c[rows])
    return replace(curve, pauses=pauses)


def resample(share: Floats, c_rate: Floats, voltage_v: Floats, temperature_c: Floats) -> PartialChargeCurve:
    """Make a curve from rows whose counted charge, `share`, rises from any origin."""
    if not len(share):
        return PartialChargeCurve(np.empty(0), np.empty(0), np.empty(0))
    total_share = min(float(np.ptp(share)), _MAX_CURVE_SHARE)
    point_count = int(total_share / STEP_SHARE + 0.5)
    sample_numbers = np.arange(_SAMPLES_PER_POINT * point_count) + 0.5
    sample_share = sample_numbers * STEP_SHARE / _SAMPLES_PER_POINT + share[0]

    def point_means(values: Floats) -> Floats:
        known = np.isfinite(values)
        if not known.any():
            return np.full(point_count, np.nan)
        samples = np.interp(sample_share, share[known], values[known])
        return np.asarray(samples.reshape(point_count, _SAMPLES_PER_POINT).mean(axis=1))

    return PartialChargeCurve(point_means(c_rate), point_means(voltage_v), point_means(temperature_c))


@dataclass(frozen=True)
class CurveWindows:
    """Windows cut from charge curves, each divided into the same number of bins."""

    share: Floats
    """The charge that each window takes in."""
    c_rate: Floats
    """Shaped (windows, bins)."""
    voltage_v: Floats
    """Shaped (windows, bins)."""
    temperature_c: Floats
    """One mean for each window."""


class WindowPositions(NamedTuple):
    """Where windows lie in a `CurveTable`, in the order of the arguments of `CurveTable.cut`."""

    curve_index: Ints
    start_share: Floats
    share: Floats


class CurveTable:
    """Many curves stored end to end, so that any number of windows can be cut at once."""

    def __init__(self, curves: Sequence[PartialChargeCurve]) -> None:
        self.share = np.array([curve.share for curve in curves])
        """The charge that each curve takes in."""
        self._first_point = np.cumsum([0, *(len(curve.c_rate) for curve in curves)])
        self._c_rate = _end_to_end([curve.c_rate for curve in curves])
        self._voltage_v = _end_to_end([curve.voltage_v for curve in curves])
        self._temperature_c = _end_to_end([curve.temperature_c for curve in curves])

    def cut(self, curve_index: Ints, start_share: Floats, share: Floats, bins: int) -> CurveWindows:
        """Cut windows from the curves. A bin's value is the mean of the curve at two points in the bin.

        Args:
            curve_index: The curve that each window is cut from.
            start_share: How far into its curve each window begins.
            share: The charge that each window takes in.
            bins: The number of bins in each window.
        """
        fraction_of_window = (np.arange(2 * bins) + 0.5) / (2 * bins)
        sample_share = start_share[:, None] + share[:, None] * fraction_of_window
        first_point = self._first_point[curve_index, None]
        last_point = self._first_point[curve_index + 1, None] - 1
        # A point stands for the middle of its step, hence the half.
        position = first_point + sample_share / STEP_SHARE - 0.5
        below = np.clip(position.astype(np.int64), first_point, last_point - 1)
        weight_above = position - below

        def bin_means(values: Floats) -> Floats:
            samples = values[below] + weight_above * (values[below + 1] - values[below])
            return np.asarray((samples[:, ::2] + samples[:, 1::2]) / 2)

        start_middle_and_end = below[:, [0, bins, -1]]
        return CurveWindows(
            share=share,
            c_rate=np.maximum(bin_means(self._c_rate), CHARGING_C_RATE),
            voltage_v=bin_means(self._voltage_v),
            temperature_c=self._temperature_c[start_middle_and_end].mean(axis=1),
        )

    def spread(self, share: float, overlap: float, min_share: float) -> WindowPositions:
        """Place windows evenly from the start to the end of each curve.

        Args:
            share: The charge that each window takes in. A shorter curve becomes one window.
            overlap: The fraction of a window that its neighbour should also cover.
            min_share: A curve shorter than this gets no window.
        """
        window_share = np.minimum(self.share, share)
        last_start_share = self.share - window_share
        stride_share = share * (1 - overlap)
        counts = 1 + np.ceil(last_start_share / stride_share - _WINDOW_COUNT_TOLERANCE).astype(np.int64)
        counts[self.share < min_share] = 0

        curve_index = np.repeat(np.arange(len(counts)), counts)
        first_window_of_curve = np.cumsum(counts) - counts
        number_in_curve = np.arange(len(curve_index)) - first_window_of_curve[curve_index]
        stride_count = np.maximum(counts[curve_index] - 1, 1)
        start_share = last_start_share[curve_index] * number_in_curve / stride_count
        return WindowPositions(curve_index, start_share, window_share[curve_index])


def _end_to_end(arrays: list[Floats]) -> Floats:
    return np.concatenate([np.empty(0), *arrays])
