"""Reduce a day's cell voltages to what they say of each cell, beside the pack's typical one.

A cell's distance from the typical cell is, to first order,

    slope(z) (offset + shortfall (z - 1/2)) + resistance × drop + sensor

where z is the typical cell's SoC and `drop` its resistive voltage. All cells share these regressors.
"""

from dataclasses import dataclass

import numpy as np

from packsight_models.arrays import Floats
from packsight_models.cell.profile import OCV_SOC
from packsight_models.pack.deviation import least_soc, median_of_known

FEWEST_ROWS = 8
_FEWEST_CELLS, _LEAST_SHARE_READ = 3, 0.8
# Below this slope, in volts for a full charge, a voltage cannot be turned back into an SoC.
_INVERTIBLE_V, _FARTHEST_SOC = 0.4, 0.3
# Rows share their errors, so a day counts for no more than this many; and none is surer than this.
_INDEPENDENT_ROWS, _LEAST_ERROR_V = 12, 0.0006
_GLITCH_STDS = 6.0
_SWEEP_V = 0.03
# A reading this far off is for the safety rules, and says nothing of the cell's health.
_BROKEN_V = 0.7


@dataclass(frozen=True)
class Load:
    """For each row: what the typical cell's voltage holds besides its OCV, and how steady that is."""

    time_s: Floats
    drop_v: Floats
    hysteresis_v: Floats
    unsteady_v: Floats
    """How much a cell read a moment earlier or later would differ."""
    pack_v: Floats

    def rows(self, which: np.ndarray | slice) -> "Load":
        return Load(*(values[which] for values in vars(self).values()))


@dataclass(frozen=True)
class Day:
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


def typical_v(cell_v: Floats) -> Floats:
    """The mean of each row's middle half, which unlike its median does not move in the sensor's steps."""
    ordered, known = np.sort(cell_v, axis=1), np.isfinite(cell_v).sum(axis=1, keepdims=True)
    place = np.arange(cell_v.shape[1])
    middle = (place >= (known + 1) // 4) & (place < known - (known + 1) // 4)
    return np.asarray(
        np.where(middle, ordered, 0).sum(axis=1, dtype=float) / np.maximum(middle.sum(axis=1), 1)
    )


def cell_day(cell_v: Floats, load: Load, ocv_v: Floats) -> Day | None:
    read = np.isfinite(cell_v).sum(axis=1)
    rows = (read >= max(_FEWEST_CELLS, _LEAST_SHARE_READ * read.max(initial=0))) & np.isfinite(load.drop_v)
    if rows.sum() < FEWEST_ROWS:
        return None
    cell_v, load = cell_v[rows], load.rows(rows)
    reference_v = typical_v(cell_v)
    swing_v = np.fmax.reduce(cell_v) - np.fmin.reduce(cell_v)
    frozen = (swing_v == 0) & (np.ptp(reference_v) > _SWEEP_V) & (np.isfinite(cell_v).mean(axis=0) > 0.5)
    excess = float(median_of_known((cell_v.sum(axis=1, dtype=float) / load.pack_v - 1)[None])[0])
    deviation_v = cell_v - reference_v[:, None]
    deviation_v[np.abs(deviation_v) > _BROKEN_V] = np.nan
    rested_v = np.clip(reference_v - load.drop_v - load.hysteresis_v, ocv_v[1], ocv_v[-1])
    soc = np.interp(rested_v, ocv_v, OCV_SOC)
    slope_v = np.interp(soc, OCV_SOC, np.gradient(ocv_v, OCV_SOC))
    # A far cell lies on another part of the curve; this is the distance that it would show on this one.
    own, typical = (
        least_soc(volts, ocv_v, _INVERTIBLE_V)
        for volts in (rested_v[:, None] + deviation_v, rested_v[:, None])
    )
    apart = (own - typical).clip(-_FARTHEST_SOC, _FARTHEST_SOC)
    y = np.where(slope_v[:, None] > _INVERTIBLE_V, slope_v[:, None] * apart, deviation_v)

    x = np.column_stack([slope_v, slope_v * (soc - 0.5), load.drop_v, np.ones(len(soc))])
    # Where the curve is steep, a small error in placing the row on it is a large one in its slope.
    weight = 1 / (1 + (load.unsteady_v / 0.003) ** 2 + (slope_v / 3) ** 2)
    gram, usual_v = x.T * weight @ x, median_of_known(y.T)
    solve = np.linalg.solve(gram + 1e-5 * np.diag(np.diag(gram) + 1e-6), x.T * weight)
    y = np.nan_to_num(np.where(np.isnan(y), usual_v, y))
    for _ in range(2):
        fitted = x @ (solve @ y)
        reach = (
            _GLITCH_STDS * (1.5 * np.median(np.abs(y - fitted)) + _LEAST_ERROR_V) / np.sqrt(weight)[:, None]
        )
        y = fitted + np.clip(y - fitted, -reach, reach)
    variance = weight @ (y - x @ (solve @ y)) ** 2 / (len(y) - 4) + _LEAST_ERROR_V**2
    misfit_v2 = np.maximum(variance - np.quantile(variance, 0.25), 0.0)
    variance *= max(weight.sum() / _INDEPENDENT_ROWS, 1.0)
    unread = (np.isfinite(deviation_v).mean(axis=0) < 0.5) | frozen
    return Day(
        float(load.time_s[-1]),
        gram,
        x.T * weight @ y,
        np.where(unread, np.inf, variance),
        misfit_v2,
        median_of_known(deviation_v.T),
        excess,
        float(reference_v.mean() * cell_v.shape[1]),
        frozen,
    )
