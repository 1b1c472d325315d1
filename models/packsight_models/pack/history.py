"""The cells' states on each day, in the compact form in which an analysis keeps them."""

from dataclasses import dataclass, fields

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.pack.limiting_cells import relative_capacity
from packsight_models.pack.tracking import CAPACITY_DEFICIT, RESISTANCE, CellStates

_LOW_SOC = 0.35
_HIGH_SOC = 0.9
"""The median cell's SoCs at which each cell's offset is taken. Chosen by judgement."""

_MAX_STORED_VALUE = 1e4
"""Keeps a wild estimate within the range of half precision."""


@dataclass(frozen=True)
class CellHistory:
    """Each cell against the median cell, as fractions. All but `time_s` are shaped (days, cells).

    `low` and `high` are the tracker's own. A cell's fall is measured on them, since the electrode fit's
    correction moves in steps. The other fields are corrected.
    """

    time_s: Floats
    low: Floats
    """The cell's offset of SoC when the median cell is at 35%."""
    low_std: Floats
    high: Floats
    """The cell's offset of SoC when the median cell is at 90%."""
    high_std: Floats
    offset: Floats
    """The same offset, corrected."""
    offset_std: Floats
    capacity: Floats
    capacity_std: Floats
    resistance: Floats
    resistance_std: Floats
    faulty: Floats
    """1 where the cell's voltage sensor is faulty, and otherwise 0."""

    @staticmethod
    def rows(tracked: CellStates, corrected: CellStates) -> Floats:
        """Pack the daily states for storage, shaped (days, `CELL_HISTORY_ROWS`, cells).

        The middle axis follows the order of this class's fields. Half precision keeps three digits.
        """
        std = corrected.std
        tables = [
            *tracked.offset_at(_LOW_SOC),
            *tracked.offset_at(_HIGH_SOC),
            *corrected.offset_at(_HIGH_SOC),
            relative_capacity(corrected.mean[..., CAPACITY_DEFICIT]) - 1,
            std[..., CAPACITY_DEFICIT],
            corrected.mean[..., RESISTANCE],
            std[..., RESISTANCE],
            tracked.faulty,
        ]
        stacked = np.stack(tables, axis=1)
        return np.asarray(stacked.clip(-_MAX_STORED_VALUE, _MAX_STORED_VALUE), np.float16)

    @classmethod
    def of(cls, time_s: Floats, rows: Floats) -> "CellHistory":
        """Unpack what `rows` packed."""
        return cls(time_s, *rows.transpose(1, 0, 2).astype(np.float32, order="C"))


CELL_HISTORY_ROWS = len(fields(CellHistory)) - 1
"""The number of a `CellHistory`'s fields besides its time."""
