"""Reduce a day's cell voltages to a regression of each cell on the pack's typical cell.

To first order, a cell's voltage less the typical cell's is (docs/methods/cells.md, eq. 1)

    ocv_slope(z) (soc_offset + capacity_deficit (z - 1/2)) + resistance × drop + sensor_offset

where z is the typical cell's SoC and `drop` is its resistive voltage. All cells share these regressors.
"""

from dataclasses import dataclass

import numpy as np

from packsight_models.cell.profile import OCV_SOC
from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.numerics.statistics import nan_median
from packsight_models.pack.deviation import (
    MIN_CELLS_READ,
    MIN_SHARE_READ,
    interquartile_mean_v,
    min_soc_difference,
)
from packsight_models.protocol.timestamps import DAY_S

_REGRESSORS = 4

# These constants were chosen by judgement, and tried on simulated packs.
MIN_ROWS_PER_DAY = 8

_MIN_INVERTIBLE_SLOPE_V = 0.4
"""Below this slope of the OCV, in volts per unit of SoC, a voltage cannot be turned back into an SoC."""

_MAX_SOC_DIFFERENCE = 0.3
"""A cell's distance from the typical cell is capped at this."""

_MAX_DEVIATION_V = 0.7
"""A reading further than this from the typical cell is for the safety rules, and says nothing of health."""

_TABLE_STEP_V = 0.0002
"""The spacing of the table that turns voltages into SoC."""

_HALF_WEIGHT_TIMING_ERROR_V = 0.003
_HALF_WEIGHT_SLOPE_V = 3
"""Either of these halves a row's weight. On a steep curve, a small error of SoC is a large one of slope."""

_MIN_SWEEP_V = 0.03
"""A reading that stands still is frozen only if the typical cell moved this far that day."""

_MAX_INDEPENDENT_ROWS = 12
"""Rows share their errors, so a day counts for no more than this many."""

_MIN_ERROR_V = 0.0006
"""No row is surer than this."""

_GLITCH_STDS = 6.0
"""Residuals are clipped at this many standard deviations."""

_ROUNDED_MAD_TO_STD = 1.5

_RESIDUAL_SAMPLE_STRIDE = 11
"""The size of a day's residuals is sampled at this stride. Few packs' cell counts divide by it."""

_RELATIVE_RIDGE = 1e-5
_MIN_GRAM_DIAGONAL = 1e-6
"""These keep the normal equations solvable on a day whose regressors hardly vary."""


@dataclass(frozen=True)
class LoadVoltages:
    """What the typical cell's voltage holds besides its OCV, at each row."""

    time_s: Floats
    drop_v: Floats
    """The resistive voltage."""
    hysteresis_v: Floats
    timing_error_v: Floats
    """How much a cell that was read a moment earlier or later would differ."""
    pack_v: Floats

    def rows(self, index: Ints | slice) -> "LoadVoltages":
        """Select rows, by any NumPy index."""
        return LoadVoltages(
            time_s=self.time_s[index],
            drop_v=self.drop_v[index],
            hysteresis_v=self.hysteresis_v[index],
            timing_error_v=self.timing_error_v[index],
            pack_v=self.pack_v[index],
        )


@dataclass(frozen=True)
class DailyCellFit:
    """One day's normal equations for each cell's SoC offset, capacity deficit, resistance and sensor."""

    time_s: float
    gram: Floats
    """The weighted products of the regressors, which all cells share."""
    moments: Floats
    """The weighted products of the regressors with each cell's deviations, shaped (regressors, cells)."""
    variance: Floats
    """Of each cell's residuals. It is infinite for a cell that was not read."""
    deviation_v: Floats
    """Each cell's median voltage above the typical cell."""
    sum_excess: float
    """The cells' sum over the pack's own voltage, less 1."""
    sum_v: float
    frozen: Mask
    """The cells whose reading stood still while the others' moved."""

    def soc_offset(self, resistance: Floats) -> Floats:
        """Return each cell's offset of SoC by this day's rows alone (docs/methods/leaks.md, eq. 1).

        Args:
            resistance: Each cell's resistance over the typical cell's, less 1.
        """
        offset = (self.moments[0] - self.gram[0, 2] * resistance) / self.gram[0, 0]
        return np.where(np.isfinite(self.variance), offset, np.nan)

    @property
    def soc_offset_variance(self) -> float:
        """The variance of `soc_offset` for the median cell. It is large on a flat part of the OCV curve."""
        return float(min(np.median(self.variance) / self.gram[0, 0], 1.0))


def fit_cell_days(cell_v: Floats, load: LoadVoltages, ocv_v: Floats) -> list[DailyCellFit]:
    """Fit each day that has enough rows. All days are worked on at once, shaped (days, rows, cells).

    Args:
        cell_v: The cells' voltages, shaped (rows, cells). NaN is missing.
        load: The typical cell's load at the same rows.
        ocv_v: The OCV at each of `OCV_SOC`.
    """
    cells_read = np.isfinite(cell_v).sum(axis=1, dtype=np.int32)
    rows, used = _rows_by_day(cells_read, load)
    if not len(rows):
        return []
    row_counts = used.sum(axis=1)
    typical_v = interquartile_mean_v(cell_v)[rows]
    load = load.rows(rows)

    typical_ocv_v = np.clip(typical_v - load.drop_v - load.hysteresis_v, ocv_v[1], ocv_v[-1])
    soc = np.interp(typical_ocv_v, ocv_v, OCV_SOC)
    slope_v = np.interp(soc, OCV_SOC, np.gradient(ocv_v, OCV_SOC))
    regressors = np.stack([slope_v, slope_v * (soc - 0.5), load.drop_v, np.ones_like(soc)], axis=2)
    relative_variance = 1 / timing_weight(load.timing_error_v) + (slope_v / _HALF_WEIGHT_SLOPE_V) ** 2
    weight = np.where(used, 1 / relative_variance, 0.0)

    # This array holds the voltages until the kernel below turns them into deviations.
    deviation_v = cell_v[rows]
    frozen = np.fmax.reduce(deviation_v, axis=1) == np.fmin.reduce(deviation_v, axis=1)
    frozen &= np.ptp(typical_v, axis=1, keepdims=True) > _MIN_SWEEP_V
    sum_excess = nan_median(np.where(used, cell_v.sum(axis=1, dtype=float)[rows] / load.pack_v - 1, np.nan))

    table_start_v = ocv_v[0] - _MAX_DEVIATION_V
    table_v = np.arange(table_start_v, ocv_v[-1] + _MAX_DEVIATION_V + 0.001, _TABLE_STEP_V)
    soc_table = min_soc_difference(table_v, ocv_v, _MIN_INVERTIBLE_SLOPE_V)
    linearised_v = np.zeros_like(deviation_v)
    read_counts = np.zeros(frozen.shape, np.int32)
    plausible_counts = np.zeros(frozen.shape, np.int32)
    _linearise_deviations(
        row_counts,
        typical_v,
        typical_ocv_v - table_start_v,
        slope_v,
        soc_table,
        deviation_v,
        linearised_v,
        read_counts,
        plausible_counts,
    )
    frozen &= 2 * read_counts > row_counts[:, None]
    for day in np.flatnonzero((plausible_counts < row_counts[:, None]).any(axis=1)):
        day_v = linearised_v[day, : row_counts[day]]
        day_v[:] = np.where(np.isnan(day_v), np.nan_to_num(nan_median(day_v.T)), day_v)

    gram, moments, variance = _robust_fit(regressors, linearised_v, weight, used)
    variance *= np.maximum(weight.sum(axis=1, keepdims=True) / _MAX_INDEPENDENT_ROWS, 1.0)
    variance[(2 * plausible_counts < row_counts[:, None]) | frozen] = np.inf
    median_deviation_v = nan_median(deviation_v.transpose(0, 2, 1)).astype(float)
    sum_v = np.where(used, typical_v, 0.0).sum(axis=1) / row_counts * cell_v.shape[1]
    return [
        DailyCellFit(
            time_s=float(load.time_s[day, row_counts[day] - 1]),
            gram=gram[day],
            moments=moments[day],
            variance=variance[day],
            deviation_v=median_deviation_v[day],
            sum_excess=float(sum_excess[day]),
            sum_v=float(sum_v[day]),
            frozen=frozen[day],
        )
        for day in range(len(rows))
    ]


def timing_weight(timing_error_v: Floats) -> Floats:
    """Return the weight of rows whose cells were read at slightly different moments, from 0 to 1."""
    return np.asarray(1 / (1 + (timing_error_v / _HALF_WEIGHT_TIMING_ERROR_V) ** 2))


def _rows_by_day(cells_read: Ints, load: LoadVoltages) -> tuple[Ints, Mask]:
    """Return each day's usable rows, padded with repeats of its last, and a mask that is False on padding."""
    _, day = np.unique(load.time_s // DAY_S, return_inverse=True)
    max_read_by_day = np.zeros(len(day), cells_read.dtype)
    np.maximum.at(max_read_by_day, day, cells_read)
    min_cells_read = np.maximum(MIN_CELLS_READ, MIN_SHARE_READ * max_read_by_day[day])
    usable = (cells_read >= min_cells_read) & np.isfinite(load.drop_v)
    row_counts = np.bincount(day[usable], minlength=len(day))
    used = np.arange(row_counts.max(initial=0)) < row_counts[row_counts >= MIN_ROWS_PER_DAY, None]
    kept_rows = np.flatnonzero(usable & (row_counts[day] >= MIN_ROWS_PER_DAY))
    return kept_rows[used.cumsum().reshape(used.shape) - 1], used


@kernel
def _linearise_deviations(
    row_counts: Ints,
    typical_v: Floats,
    ocv_in_table_v: Floats,
    slope_v: Floats,
    soc_table: Floats,
    cell_v: Floats,
    linearised_v: Floats,
    read_counts: Ints,
    plausible_counts: Ints,
) -> None:
    """Give each cell the deviation that it would show on a straight OCV curve (docs/methods/cells.md, eq. 3).

    `ocv_in_table_v` is the typical cell's OCV above the start of `soc_table`. `cell_v` is turned into plain
    deviations in place, and the three arrays after it are filled in. An implausible reading becomes NaN.
    """
    for day in range(len(cell_v)):
        for row in range(cell_v.shape[1]):
            if row >= row_counts[day]:
                cell_v[day, row, :] = np.nan
                continue
            ocv_v = ocv_in_table_v[day, row]
            slope = slope_v[day, row]
            typical_soc = _look_up_soc(soc_table, ocv_v)
            for c in range(cell_v.shape[2]):
                deviation_v = cell_v[day, row, c] - typical_v[day, row]
                plausible = abs(deviation_v) <= _MAX_DEVIATION_V
                # Only NaN differs from itself.
                read_counts[day, c] += deviation_v == deviation_v
                plausible_counts[day, c] += plausible
                kept_v = deviation_v if plausible else np.nan
                cell_v[day, row, c] = kept_v
                linearised_v[day, row, c] = kept_v
                if plausible and slope > _MIN_INVERTIBLE_SLOPE_V:
                    soc_difference = _look_up_soc(soc_table, ocv_v + deviation_v) - typical_soc
                    capped = min(max(soc_difference, -_MAX_SOC_DIFFERENCE), _MAX_SOC_DIFFERENCE)
                    linearised_v[day, row, c] = slope * capped


@kernel_helper
def _look_up_soc(soc_table: Floats, above_start_v: float) -> float:
    position = above_start_v / _TABLE_STEP_V
    below = np.uint32(position)
    soc: float = soc_table[below] + (soc_table[below + np.uint32(1)] - soc_table[below]) * (position - below)
    return soc


def _robust_fit(
    regressors: Floats, values_v: Floats, weight: Floats, used: Mask
) -> tuple[Floats, Floats, Floats]:
    """Return each day's Gram matrix, its moments and each cell's residual variance, with glitches clipped.

    To save memory, `values_v` is overwritten: it holds the values and their residuals in turn.
    """
    weighted_regressors = (regressors * weight[:, :, None]).transpose(0, 2, 1)
    gram = weighted_regressors @ regressors
    ridge = _RELATIVE_RIDGE * (gram + _MIN_GRAM_DIAGONAL) * np.eye(_REGRESSORS)
    # In an orthonormal basis, single precision is enough to take the fit off.
    basis = regressors @ np.linalg.inv(np.linalg.cholesky(gram + ridge)).transpose(0, 2, 1)
    projection = (basis * weight[:, :, None]).transpose(0, 2, 1).astype(np.float32)
    basis = basis.astype(np.float32)
    sampled_padding = ~used.repeat(values_v.shape[2], axis=1)[:, ::_RESIDUAL_SAMPLE_STRIDE]
    relative_row_std = np.where(used, weight, 1.0)[:, :, None] ** -0.5
    for _ in range(2):
        fitted_v = basis @ (projection @ values_v)
        values_v -= fitted_v
        sampled_v = np.abs(values_v.reshape(len(values_v), -1)[:, ::_RESIDUAL_SAMPLE_STRIDE])
        median_residual_v = nan_median(np.where(sampled_padding, np.float32(np.nan), sampled_v))
        std_v = _ROUNDED_MAD_TO_STD * median_residual_v[:, None, None] + _MIN_ERROR_V
        limit_v = (_GLITCH_STDS * std_v * relative_row_std).astype(np.float32)
        np.minimum(values_v, limit_v, out=values_v)
        np.maximum(values_v, -limit_v, out=values_v)
        values_v += fitted_v
    moments = weighted_regressors @ values_v
    values_v -= basis @ (projection @ values_v)
    sum_of_squares = (weight[:, None].astype(np.float32) @ np.square(values_v, out=values_v))[:, 0]
    degrees_of_freedom = used.sum(axis=1, keepdims=True) - _REGRESSORS
    return gram, moments, sum_of_squares / degrees_of_freedom + _MIN_ERROR_V**2
