"""Compare each cell's voltage with the pack's median cell, and turn such differences into SoC."""

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.statistics import MAD_TO_STD, nan_median

# These constants were chosen by judgement.
RECENT_DAYS = 14
"""A cell's reported deviation is the median over this many of the last days with data."""

MIN_CELLS_READ = 3
MIN_SHARE_READ = 0.8
"""A row is used if it has that many cells' voltages, and this fraction of those of the day's fullest row."""

MIN_CELLS_FOR_SCATTER = 12
"""A pack with fewer cells has too few to measure their scatter."""

_MIN_ROWS = 10

_OUTLIER_V = 0.008
_OUTLIER_STDS = 4.0
"""A cell is an outlier if it is that many volts below the median cell, and this many times the scatter."""

_EXTRAPOLATION_V = 3.0
"""How far `min_soc_difference` continues the OCV curve beyond each end: further than any reading lies."""


def deviation_v(low_current_cell_v: Floats) -> Floats | None:
    """Return each cell's median voltage above the median cell, or None if too few rows were read.

    Args:
        low_current_cell_v: One day's cell voltages at low current, shaped (rows, cells). NaN is missing.
    """
    cells_read = np.isfinite(low_current_cell_v).sum(axis=1)
    min_cells_read = max(MIN_CELLS_READ, MIN_SHARE_READ * cells_read.max(initial=0))
    cell_v = low_current_cell_v[cells_read >= min_cells_read]
    if len(cell_v) < _MIN_ROWS:
        return None
    above_median_v = cell_v - nan_median(cell_v)[:, None]
    return nan_median(above_median_v.T)


def interquartile_mean_v(cell_v: Floats) -> Floats:
    """Return the typical cell's voltage in each row, or NaN if no cell was read.

    It is the mean of the row's middle half, which unlike the median does not move in the sensor's steps.
    """
    sorted_v = np.sort(cell_v, axis=1)
    cells_read = np.isfinite(sorted_v).sum(axis=1, dtype=np.int32)
    mean_v = np.full(len(cell_v), np.nan)
    for count in np.unique(cells_read[cells_read > 0]):
        rows = cells_read == count
        quarter = (count + 1) // 4
        mean_v[rows] = sorted_v[rows, quarter : count - quarter].mean(axis=1, dtype=float)
    return mean_v


def scatter(values: Floats) -> Floats:
    """Return a robust standard deviation about 0 over the cells, on the last axis; 0 if they are too few."""
    if values.shape[-1] < MIN_CELLS_FOR_SCATTER:
        return np.zeros(values.shape[:-1])
    return MAD_TO_STD * nan_median(np.abs(values))


def outlying_cells(recent_deviation_v: Floats) -> list[int]:
    """List the cells that are lower than the pack's scatter explains, from 1 and with the lowest first."""
    scatter_v = MAD_TO_STD * np.nanmedian(np.abs(recent_deviation_v))
    limit_v = max(_OUTLIER_V, _OUTLIER_STDS * scatter_v)
    lowest_first = np.argsort(recent_deviation_v, kind="stable")
    return [int(cell) + 1 for cell in lowest_first if recent_deviation_v[cell] < -limit_v]


def min_soc_difference(voltage_v: Floats, ocv_v: Floats, min_slope_v: float) -> Floats:
    """Map voltages to a scale on which their difference is the least SoC that would explain it.

    This is the inverse of the OCV curve, with an arbitrary origin (docs/methods/cells.md, eq. 2).

    Args:
        voltage_v: The voltages to map.
        ocv_v: The OCV at evenly spaced SoCs from 0 to 1.
        min_slope_v: A slope in volts per unit of SoC. Where the curve is flatter, it is read as if it were
            this steep, since a millivolt of error would otherwise pass for many points of SoC.
    """
    rise_v = np.diff(ocv_v)
    soc_steps = np.minimum(rise_v / min_slope_v, 1 / len(rise_v))
    soc_below, soc_above = _EXTRAPOLATION_V * soc_steps[[0, -1]] / rise_v[[0, -1]]
    knots_v = np.concatenate([[ocv_v[0] - _EXTRAPOLATION_V], ocv_v, [ocv_v[-1] + _EXTRAPOLATION_V]])
    knots_soc = np.cumsum(np.concatenate([[0.0, soc_below], soc_steps, [soc_above]]))
    return np.asarray(np.interp(voltage_v, knots_v, knots_soc))
