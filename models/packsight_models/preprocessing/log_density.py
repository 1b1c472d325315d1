"""Measure how closely a log's rows follow each other, to explain a log that gives no capacity."""

from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Mask
from packsight_models.preprocessing.charge_detection import is_charging
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.preprocessing.gaps import Continuity
from packsight_models.protocol.timestamps import HOUR_S

_MAX_STEP_IN_ONE_CHARGE_S = 2 * HOUR_S
"""Two charging rows that lie further apart are taken for two charges. Chosen by judgement."""


@dataclass(frozen=True)
class ChargingRows:
    """A count of the steps from one charging row to the next."""

    close_steps: int = 0
    sparse_steps: int = 0
    """The steps that are too long for the charge to be counted."""
    sparse_total_s: float = 0.0

    def __add__(self, other: "ChargingRows") -> "ChargingRows":
        return ChargingRows(
            self.close_steps + other.close_steps,
            self.sparse_steps + other.sparse_steps,
            self.sparse_total_s + other.sparse_total_s,
        )

    @property
    def usual_sparse_step_s(self) -> float | None:
        """The mean of the steps that are too long, if most are."""
        return self.sparse_total_s / self.sparse_steps if self.sparse_steps > self.close_steps else None


def count_charging_rows(series: EquivalentCellSeries, is_wanted: Mask) -> ChargingRows:
    """Count the steps within charges that end at a wanted row."""
    charging = is_charging(series.currents_a[:, 0], series.nominal_ah)
    step_s = np.diff(series.time_s)
    in_charge = charging[:-1] & charging[1:] & is_wanted[1:] & (step_s < _MAX_STEP_IN_ONE_CHARGE_S)
    is_close = series.continuity[1:] == Continuity.LOGGED
    sparse_steps_s = step_s[in_charge & ~is_close]
    return ChargingRows(int((in_charge & is_close).sum()), len(sparse_steps_s), float(sparse_steps_s.sum()))


def last_logged_s(series: EquivalentCellSeries, is_wanted: Mask) -> float | None:
    """Return the time of the last wanted row that follows another without a gap, if there is one."""
    times_s = series.time_s[is_wanted & (series.continuity == Continuity.LOGGED)]
    return float(times_s[-1]) if len(times_s) else None
