"""Each cell's voltage against the pack's median cell, at low current."""

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.statistics import nan_median

RECENT_DAYS = 14
_MIN_CELLS, _MIN_ROWS, _MIN_SHARE_READ = 3, 10, 0.8
# A cell stands out if it is this far below the rest, both in volts and in the cells' own scatter.
_STANDS_OUT_V, _STANDS_OUT_STDS = 0.008, 4.0


def deviation_v(calm_cell_v: Floats) -> Floats | None:
    """Each cell's median distance from the median cell, over (rows, cells); None if too little was read."""
    read = np.isfinite(calm_cell_v).sum(axis=1)
    rows = calm_cell_v[read >= max(_MIN_CELLS, _MIN_SHARE_READ * read.max(initial=0))]
    if len(rows) < _MIN_ROWS:
        return None
    return nan_median((rows - nan_median(rows)[:, None]).T)


def outlying_cells(recent_v: Floats) -> list[int]:
    """The cells, from 1 and lowest first, whose deviation is lower than the pack's scatter explains."""
    limit_v = max(_STANDS_OUT_V, _STANDS_OUT_STDS * 1.4826 * np.nanmedian(np.abs(recent_v)))
    return [int(cell) + 1 for cell in np.argsort(recent_v, kind="stable") if recent_v[cell] < -limit_v]


def min_soc_difference(volts: Floats, ocv_v: Floats, least_slope_v: float) -> Floats:
    """A scale on which two voltages lie the least SoC apart that would explain them.

    Where the curve is flatter than `least_slope_v` for a full charge it is read as if it were that steep,
    since there a millivolt of error would pass for many points.
    """
    wide_v = np.concatenate([[ocv_v[0] - 3], ocv_v, [ocv_v[-1] + 3]])
    steps = np.minimum(np.diff(wide_v) / least_slope_v, 1 / (len(ocv_v) - 1))
    steps[[0, -1]] = 3 * steps[[1, -2]] / np.diff(ocv_v)[[0, -1]]
    return np.asarray(np.interp(volts, wide_v, np.append(0, np.cumsum(steps))))
