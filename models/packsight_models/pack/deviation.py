"""Each cell's voltage against the pack's median cell, at low current."""

import math

import numpy as np

from packsight_models.arrays import Floats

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
    return median_of_known((rows - median_of_known(rows)[:, None]).T)


def standing_out(recent_v: Floats) -> list[int]:
    """The cells, from 1 and lowest first, whose deviation is lower than the pack's scatter explains."""
    limit_v = max(_STANDS_OUT_V, _STANDS_OUT_STDS * 1.4826 * np.nanmedian(np.abs(recent_v)))
    return [int(cell) + 1 for cell in np.argsort(recent_v, kind="stable") if recent_v[cell] < -limit_v]


def median_of_known(values: Floats) -> Floats:
    """Along the last axis, without its NaNs; many times quicker than `np.nanmedian` on short rows."""
    ordered = np.sort(values.reshape(math.prod(values.shape[:-1]), values.shape[-1]), axis=1)
    if not (short := np.isnan(ordered[:, -1])).any():
        whole = (ordered[:, (ordered.shape[1] - 1) // 2] + ordered[:, ordered.shape[1] // 2]) / 2
        return np.asarray(whole.reshape(values.shape[:-1]))
    known, row = np.full(len(ordered), ordered.shape[1]), np.arange(len(ordered))
    known[short] -= np.isnan(ordered[short]).sum(axis=1)
    middle = (ordered[row, np.maximum(known - 1, 0) // 2] + ordered[row, known // 2]) / 2
    return np.asarray(middle.reshape(values.shape[:-1]))


def least_soc(volts: Floats, ocv_v: Floats, least_slope_v: float) -> Floats:
    """A scale on which two voltages lie the least SoC apart that would explain them.

    Where the curve is flatter than `least_slope_v` for a full charge it is read as if it were that steep,
    since there a millivolt of error would pass for many points.
    """
    wide_v = np.concatenate([[ocv_v[0] - 3], ocv_v, [ocv_v[-1] + 3]])
    steps = np.minimum(np.diff(wide_v) / least_slope_v, 1 / (len(ocv_v) - 1))
    steps[[0, -1]] = 3 * steps[[1, -2]] / np.diff(ocv_v)[[0, -1]]
    return np.asarray(np.interp(volts, wide_v, np.append(0, np.cumsum(steps))))
