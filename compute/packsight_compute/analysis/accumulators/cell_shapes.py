"""Fit the cells' electrodes every few days, and correct the tracker's daily states by that fit."""

from dataclasses import dataclass

import numpy as np

from packsight_compute.analysis.accumulators.cell_sample import CellSample
from packsight_compute.analysis.block_soc import BlockSoc
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.pack.cell_curves import CurveSums
from packsight_models.pack.daily_fits import LoadVoltages
from packsight_models.pack.electrode_fit import fit_electrodes
from packsight_models.pack.shape_correction import ShapeCorrection
from packsight_models.pack.tracking import CellStates
from packsight_models.protocol.timestamps import DAY_S

_FIT_EVERY_S = 10 * DAY_S
"""The electrodes are fitted on the last day with data of each such period. A block holds a whole number."""


@dataclass(slots=True)
class ShapeState:
    """The cells' recent curves, and the correction that their last fit gave."""

    sums: CurveSums
    correction: ShapeCorrection

    @classmethod
    def empty(cls, cell_count: int) -> "ShapeState":
        """Return the state before the first block."""
        return cls(CurveSums.empty(cell_count), ShapeCorrection.none(cell_count))

    def correct(
        self, tracked: CellStates, day_time_s: Floats, sample: CellSample, load: LoadVoltages, soc: BlockSoc
    ) -> CellStates:
        """Take in a block's rows, and correct each day's states by the last fit up to that day.

        Args:
            tracked: The tracker's states after each of the block's days.
            day_time_s: The time of each of those days' last row.
            sample: The block's sampled rows.
            load: The typical cell's load at those rows.
            soc: The block's SoC.
        """
        ends_period = np.diff(day_time_s // _FIT_EVERY_S, append=np.inf) > 0
        row_stops = np.searchsorted(sample.time_s, day_time_s, "right")
        first_row = 0
        corrections = []
        for day, row_stop in enumerate(row_stops):
            if ends_period[day]:
                self._refit(tracked.on_day(day), np.arange(first_row, row_stop), sample, load, soc)
                first_row = row_stop
            corrections.append(self.correction)
        return ShapeCorrection.stack(corrections).applied_to(tracked)

    def _refit(
        self, tracked: CellStates, rows: Ints, sample: CellSample, load: LoadVoltages, soc: BlockSoc
    ) -> None:
        pack_soc = soc.filtered.soc[sample.rows[rows]]
        self.sums.add(sample.cell_v[rows], load.rows(rows), pack_soc, sample.c_rate[rows])
        if curves := self.sums.curves():
            self.correction = ShapeCorrection.between(tracked, fit_electrodes(curves, soc.profile))
