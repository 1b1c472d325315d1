"""Each cell's voltage against the pack's median cell, at low current."""

from dataclasses import dataclass

import numpy as np

from packsight_models.arrays import Floats

WEAKEST_LISTED = 5
_MIN_CELLS = 3
_MIN_ROWS = 10
_MIN_SHARE_READ = 0.8
RECENT_DAYS = 14
# A cell stands out if it is this far below the rest, both in volts and in the cells' own scatter.
_STANDS_OUT_V, _STANDS_OUT_STDS = 0.008, 4.0


@dataclass(frozen=True)
class CellRanking:
    deviation_v: Floats
    """Of each cell, lately; NaN for one that was not read."""
    weakest: list[int]
    """Cell numbers from 1, the lowest first."""
    standing_out: list[int]
    """Those of `weakest` that are lower than the pack's scatter explains."""


def deviation_v(calm_cell_v: Floats) -> Floats | None:
    """Each cell's median distance from the median cell, over (rows, cells); None if too little was read."""
    read = np.isfinite(calm_cell_v).sum(axis=1)
    rows = calm_cell_v[read >= max(_MIN_CELLS, _MIN_SHARE_READ * read.max(initial=0))]
    if len(rows) < _MIN_ROWS:
        return None
    return median_of_known((rows - median_of_known(rows)[:, None]).T)


def rank_cells(daily_deviation_v: Floats) -> CellRanking:
    """Rank by the last days that have data, of (days, cells)."""
    recent = median_of_known(daily_deviation_v[-RECENT_DAYS:].T)
    scatter = 1.4826 * np.nanmedian(np.abs(recent))
    lowest = [int(cell) for cell in np.argsort(recent, kind="stable")[:WEAKEST_LISTED] if recent[cell] < 0]
    limit = max(_STANDS_OUT_V, _STANDS_OUT_STDS * scatter)
    return CellRanking(recent, [c + 1 for c in lowest], [c + 1 for c in lowest if recent[c] < -limit])


def median_of_known(values: Floats) -> Floats:
    """Each row's median without its NaNs; many times quicker than `np.nanmedian` on short rows."""
    ordered = np.sort(values, axis=1)
    known, row = np.isfinite(values).sum(axis=1), np.arange(len(values))
    return np.asarray((ordered[row, np.maximum(known - 1, 0) // 2] + ordered[row, known // 2]) / 2)
