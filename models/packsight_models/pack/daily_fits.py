"""Reduce a day's cell voltages to what they say of each cell, beside the pack's typical one.

A cell's distance from the typical cell is, to first order,

    slope(z) (offset + shortfall (z - 1/2)) + resistance × drop + sensor

where z is the typical cell's SoC and `drop` its resistive voltage. All cells share these regressors.
"""

from dataclasses import dataclass

import numpy as np

from packsight_models.cell.profile import OCV_SOC
from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.numerics.statistics import nan_median
from packsight_models.pack.deviation import min_soc_difference

MIN_ROWS_PER_DAY = 8
_FEWEST_CELLS, _LEAST_SHARE_READ = 3, 0.8
# Below this slope, in volts for a full charge, a voltage cannot be turned back into an SoC.
_INVERTIBLE_V, _FARTHEST_SOC = 0.4, 0.3
# Rows share their errors, so a day counts for no more than this many; and none is surer than this.
_INDEPENDENT_ROWS, _LEAST_ERROR_V = 12, 0.0006
_GLITCH_STDS = 6.0
# The size of a day's errors is judged by a sample: every so many values. Few packs' cells divide by it.
_SAMPLED_EVERY = 11
_TABLE_STEP_V = 0.0002
_DAY_S = 86400
_SWEEP_V = 0.03
# A reading this far off is for the safety rules, and says nothing of the cell's health.
_BROKEN_V = 0.7


@dataclass(frozen=True)
class LoadVoltages:
    """For each row: what the typical cell's voltage holds besides its OCV, and how steady that is."""

    time_s: Floats
    drop_v: Floats
    hysteresis_v: Floats
    unsteady_v: Floats
    """How much a cell read a moment earlier or later would differ."""
    pack_v: Floats

    def rows(self, which: np.ndarray | slice) -> "LoadVoltages":
        return LoadVoltages(*(values[which] for values in vars(self).values()))


@dataclass(frozen=True)
class DailyCellFit:
    """The normal equations of (offset, shortfall, resistance, sensor), and each cell's noise."""

    time_s: float
    gram: Floats
    moments: Floats
    variance: Floats
    """Infinite for a cell that was not read."""
    misfit_v2: Floats
    """How much worse than the pack's best cells a cell fits: the sign that its curve has another shape."""
    deviation_v: Floats
    excess: float
    """The cells' sum over the pack's own voltage, less 1."""
    sum_v: float
    frozen: np.ndarray
    """Cells whose reading stood still while the others' moved."""


def fit_cell_days(cell_v: Floats, load: LoadVoltages, ocv_v: Floats) -> list[DailyCellFit]:
    """Each day that has enough rows. All are worked on at once, shaped (days, rows, cells)."""
    ordered = np.sort(cell_v, axis=1)
    read = np.isfinite(ordered).sum(axis=1, dtype=np.int32)
    rows, used = _by_day(read, load)
    if not len(rows):
        return []
    days, cells, counts = np.arange(len(rows)), cell_v.shape[1], used.sum(axis=1)
    reference_v, load = _typical_v(ordered, read)[rows], load.rows(rows)
    rested_v = np.clip(reference_v - load.drop_v - load.hysteresis_v, ocv_v[1], ocv_v[-1])
    soc = np.interp(rested_v, ocv_v, OCV_SOC)
    slope_v = np.interp(soc, OCV_SOC, np.gradient(ocv_v, OCV_SOC))
    x = np.stack([slope_v, slope_v * (soc - 0.5), load.drop_v, np.ones_like(soc)], axis=2)
    # Where the curve is steep, a small error in placing the row on it is a large one in its slope.
    weight = used / (1 + (load.unsteady_v / 0.003) ** 2 + (slope_v / 3) ** 2)

    deviation_v = cell_v[rows]
    frozen = np.fmax.reduce(deviation_v, axis=1) == np.fmin.reduce(deviation_v, axis=1)
    frozen &= np.ptp(reference_v, axis=1, keepdims=True) > _SWEEP_V
    excess = nan_median(np.where(used, cell_v.sum(axis=1, dtype=float)[rows] / load.pack_v - 1, np.nan))
    first_v = ocv_v[0] - _BROKEN_V
    scale = min_soc_difference(
        np.arange(first_v, ocv_v[-1] + _BROKEN_V + 0.001, _TABLE_STEP_V), ocv_v, _INVERTIBLE_V
    )
    y, (present, sound) = np.zeros_like(deviation_v), np.zeros((2, len(rows), cells), np.int32)
    _distances(counts, reference_v, rested_v - first_v, slope_v, scale, deviation_v, y, present, sound)
    frozen &= 2 * present > counts[:, None]
    for day in np.flatnonzero((sound < counts[:, None]).any(axis=1)):
        own = y[day, : counts[day]]
        own[:] = np.where(np.isnan(own), np.nan_to_num(nan_median(own.T)), own)

    gram, moments, variance = _robust_fit(x, y, weight, used)
    misfit_v2 = np.maximum(variance - np.quantile(variance, 0.25, axis=1, keepdims=True), 0.0)
    variance *= np.maximum(weight.sum(axis=1, keepdims=True) / _INDEPENDENT_ROWS, 1.0)
    columns = (
        load.time_s[days, counts - 1].tolist(),
        gram,
        moments,
        np.where((2 * sound < counts[:, None]) | frozen, np.inf, variance),
        misfit_v2,
        nan_median(deviation_v.transpose(0, 2, 1)).astype(float),
        excess.tolist(),
        ((reference_v * used).sum(axis=1) / counts * cells).tolist(),
        frozen,
    )
    return [DailyCellFit(*day) for day in zip(*columns, strict=True)]


def _by_day(read: Ints, load: LoadVoltages) -> tuple[Ints, Mask]:
    """Each day's usable rows, its last one repeated to the longest day's length; and which are no repeats."""
    day = np.unique(load.time_s // _DAY_S, return_inverse=True)[1]
    most = np.zeros(len(day), read.dtype)
    np.maximum.at(most, day, read)
    usable = (read >= np.maximum(_FEWEST_CELLS, _LEAST_SHARE_READ * most[day])) & np.isfinite(load.drop_v)
    counts = np.bincount(day[usable], minlength=len(day))
    used = np.arange(counts.max(initial=0)) < counts[counts >= MIN_ROWS_PER_DAY, None]
    return np.flatnonzero(usable & (counts[day] >= MIN_ROWS_PER_DAY))[
        used.cumsum().reshape(used.shape) - 1
    ], used


def _typical_v(ordered: Floats, read: Ints) -> Floats:
    """The mean of each row's middle half, which unlike its median does not move in the sensor's steps."""
    typical_v = np.zeros(len(read))
    for count in np.unique(read[read > 0]):
        rows, outer = read == count, (count + 1) // 4
        typical_v[rows] = ordered[rows, outer : count - outer].mean(axis=1, dtype=float)
    return typical_v


@kernel
def _distances(
    counts: Ints,
    reference_v: Floats,
    above_first_v: Floats,
    slope_v: Floats,
    scale: Floats,
    volts: Floats,
    y: Floats,
    present: Ints,
    sound: Ints,
) -> None:
    """Turn `volts` into deviations, count those read and those believed, and fill in the distances `y`.

    A far cell lies on another part of the curve; its distance is the one that it would show on this part.
    """
    for day in range(len(volts)):
        for row in range(volts.shape[1]):
            if row >= counts[day]:
                volts[day, row, :] = np.nan
                continue
            rested_v, slope = above_first_v[day, row], slope_v[day, row]
            typical = _on_scale(scale, rested_v)
            for c in range(volts.shape[2]):
                deviation_v = volts[day, row, c] - reference_v[day, row]
                believed = abs(deviation_v) <= _BROKEN_V
                present[day, c] += deviation_v == deviation_v
                sound[day, c] += believed
                volts[day, row, c] = y[day, row, c] = deviation_v if believed else np.nan
                if believed and slope > _INVERTIBLE_V:
                    apart = _on_scale(scale, rested_v + deviation_v) - typical
                    y[day, row, c] = slope * min(max(apart, -_FARTHEST_SOC), _FARTHEST_SOC)


@kernel_helper
def _on_scale(scale: Floats, above_first_v: float) -> float:
    position = above_first_v / _TABLE_STEP_V
    below = np.uint32(position)
    soc: float = scale[below] + (scale[below + np.uint32(1)] - scale[below]) * (position - below)
    return soc


def _robust_fit(x: Floats, y: Floats, weight: Floats, used: Mask) -> tuple[Floats, Floats, Floats]:
    """Each day's normal equations and each cell's variance about them, with glitches clipped."""
    weighted = (x * weight[:, :, None]).transpose(0, 2, 1)
    gram = weighted @ x
    ridge = 1e-5 * (gram + 1e-6) * np.eye(4)
    # In an orthonormal basis, single precision is enough to take the fit off.
    basis = x @ np.linalg.inv(np.linalg.cholesky(gram + ridge)).transpose(0, 2, 1)
    onto = (basis * weight[:, :, None]).transpose(0, 2, 1).astype(np.float32)
    basis, unused = basis.astype(np.float32), ~used.repeat(y.shape[2], axis=1)[:, ::_SAMPLED_EVERY]
    looseness = np.where(used, weight, 1.0)[:, :, None] ** -0.5
    for _ in range(2):
        fitted = basis @ (onto @ y)
        y -= fitted
        sizes = np.abs(y.reshape(len(y), -1)[:, ::_SAMPLED_EVERY])
        usual_v = nan_median(np.where(unused, np.float32(np.nan), sizes))[:, None, None]
        reach = (_GLITCH_STDS * (1.5 * usual_v + _LEAST_ERROR_V) * looseness).astype(np.float32)
        np.maximum(np.minimum(y, reach, out=y), -reach, out=y)
        y += fitted
    moments = weighted @ y
    y -= basis @ (onto @ y)
    squares = (weight[:, None].astype(np.float32) @ np.square(y, out=y))[:, 0]
    return gram, moments, squares / (used.sum(axis=1, keepdims=True) - 4) + _LEAST_ERROR_V**2
