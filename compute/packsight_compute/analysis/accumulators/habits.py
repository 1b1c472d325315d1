"""Sum up the habits that age a pack: fast charging, heat, and time spent full."""

import numpy as np

from packsight_compute.results.schema import Habits
from packsight_models.numerics.arrays import Floats
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.preprocessing.gaps import Continuity

FAST_C_RATE, HOT_C, FULL_SOC = 0.6, 35.0, 0.95


class HabitAccumulator:
    def __init__(self) -> None:
        self._sums = np.zeros((4, 2))

    def add(self, cell_series: EquivalentCellSeries, own: slice, soc: Floats | None) -> None:
        step_s = np.diff(cell_series.time_s, prepend=cell_series.time_s[0])[own]
        logged, asleep = (
            cell_series.continuity[own] == link for link in (Continuity.LOGGED, Continuity.ASLEEP)
        )
        # The lagged current leaves braking out.
        c_rate, lasting = (cell_series.currents_a[own, k] / cell_series.nominal_ah for k in (0, 1))
        heat_c, soc = cell_series.temperature_c[own], cell_series.bms_soc[own] if soc is None else soc
        shares = (
            (step_s * logged * c_rate * ((c_rate > 0) & (lasting > 0.8 * c_rate)), c_rate > FAST_C_RATE),
            (step_s * logged * np.isfinite(heat_c), heat_c > HOT_C),
            (step_s * (logged | asleep) * np.isfinite(soc), soc > FULL_SOC),
            (step_s, logged),
        )
        self._sums += [(weight[holds].sum(), weight.sum()) for weight, holds in shares]

    def result(self) -> Habits:
        fast, hot, full, logged = (
            round(part / whole, 3) if whole else None for part, whole in self._sums.tolist()
        )
        return Habits(fast_charging=fast, hot=hot, full=full, logged=logged or 0.0)
