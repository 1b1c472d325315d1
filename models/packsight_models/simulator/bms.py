"""What a simulated BMS believes and shows. Its count of charge is part of the compiled physics."""

from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.timestamps import HOUR_S
from packsight_models.simulator.electrodes import TABLE_SOC
from packsight_models.simulator.layouts import PackRecord
from packsight_models.simulator.physics import MAX_COUNTED_BMS_SOC

UNTIL_FULL = 2.0
"""A target that the BMS's SoC never reaches, so that the charger's cut-off ends the charge."""
USUAL_LEARNING_WEEKS = 20

_MIN_REST_S = 2 * HOUR_S
"""After a rest this long, the BMS corrects its SoC from the voltage."""
_MIN_SLOPE_V = 0.25
"""Where the curve is flatter than this, in volts for a full charge, the BMS trusts its count instead."""
_READING_STD_V = 0.002


@dataclass(frozen=True)
class Buffers:
    """The parts of the cells' SoC that lie below the dashboard's 0% and above its 100%."""

    bottom_soc: float = 0.0
    top_soc: float = 0.0

    @property
    def usable_share(self) -> float:
        """The share of the cells' capacity that the driver can use."""
        return 1 - self.bottom_soc - self.top_soc


@dataclass(frozen=True)
class FirmwareChange:
    """An update that hides other buffers, and so moves the scale of the SoC that is shown."""

    day: int
    """The day of the simulation, from 0, on which it is installed."""
    buffers: Buffers


@dataclass(frozen=True)
class BmsBehaviour:
    """How one vehicle's BMS works."""

    learns_every_weeks: int | None = USUAL_LEARNING_WEEKS
    """If None, it counts with the rated capacity for life."""
    learns_weakest_cell: bool = False
    """If not, it learns the cells' mean capacity, which is a little more than the pack can deliver."""
    learnt_over_truth: float = 1.005
    """The mean of the capacity that it learns, over the true one."""
    learning_std: float = 0.02
    """The standard deviation of that ratio, from one learning to the next."""
    unnoticed_fade: float = 0.0
    """The share of the capacity lost since new that its learning has not caught up with."""
    corrects_at_rest: bool = True
    buffers: Buffers = Buffers()
    firmware_change: FirmwareChange | None = None
    is_logged: bool = True
    """If not, the telemetry has no SoC."""


class Bms:
    """One pack's BMS. Its SoC, on the cells' scale, and its capacity are fields of the `PACK` record."""

    def __init__(
        self,
        behaviour: BmsBehaviour,
        pack: PackRecord,
        new_ocv_v: Floats,
        table_error_v: float,
        rng: np.random.Generator,
    ) -> None:
        self._behaviour = behaviour
        self._pack = pack
        self._new_ocv_v = new_ocv_v
        self._new_slope_v = np.gradient(new_ocv_v, TABLE_SOC)
        self._table_error_v = table_error_v
        self._rng = rng
        self._week = int(rng.integers(USUAL_LEARNING_WEEKS))
        self.buffers = behaviour.buffers

    @property
    def shown_soc(self) -> float:
        """The SoC that the driver sees."""
        return float(self.as_shown(self._pack["bms_soc"]))

    def as_shown(self, counted_soc: Floats) -> Floats:
        """Return the SoC that is shown and logged for one on the cells' scale."""
        return np.clip((counted_soc - self.buffers.bottom_soc) / self.buffers.usable_share, 0, 1)

    def charge_limit_soc(self, target_shown_soc: float) -> float:
        """Return the SoC, on the cells' scale, at which a charge to the driver's target stops."""
        buffers = self.buffers
        target_soc = buffers.bottom_soc + target_shown_soc * buffers.usable_share
        return min(target_soc, 1 - buffers.top_soc) if buffers.top_soc else target_soc

    def begin_day(self, day: int) -> None:
        """Install the firmware change, if this is its day."""
        change = self._behaviour.firmware_change
        if change and day == change.day:
            self.buffers = change.buffers

    def pass_a_week(self, cells_ah: Floats, new_cells_ah: Floats) -> None:
        """Learn the capacity, if it is time to."""
        self._week += 1
        every_weeks = self._behaviour.learns_every_weeks
        if every_weeks and self._week % every_weeks == 0:
            self.learn_capacity(cells_ah, new_cells_ah)

    def learn_capacity(self, cells_ah: Floats, new_cells_ah: Floats) -> None:
        """Learn the capacity as well as this BMS can. The arguments are each cell's, now and when new."""
        behaviour = self._behaviour
        if behaviour.learns_every_weeks:
            capacity_ah = cells_ah.min() if behaviour.learns_weakest_cell else cells_ah.mean()
            noticed_ah = capacity_ah + behaviour.unnoticed_fade * (new_cells_ah.mean() - capacity_ah)
            error_factor = self._rng.normal(behaviour.learnt_over_truth, behaviour.learning_std)
            self._pack["bms_capacity_ah"] = noticed_ah * error_factor

    def wake(self, rest_s: float, rested_cell_v: Floats) -> None:
        """Read the SoC off a new cell's curve, where that is steep enough, with no regard to hysteresis."""
        if rest_s < _MIN_REST_S or self._pack["is_full"] or not self._behaviour.corrects_at_rest:
            return
        error_v = self._table_error_v + self._rng.normal(0, _READING_STD_V)
        extremes_v = (rested_cell_v.min() + error_v, rested_cell_v.max() + error_v)
        lowest_soc, highest_soc = np.interp(extremes_v, self._new_ocv_v, TABLE_SOC)
        slopes_v = np.interp((lowest_soc, highest_soc, self._pack["bms_soc"]), TABLE_SOC, self._new_slope_v)
        if slopes_v.min() > _MIN_SLOPE_V:
            pack_soc = lowest_soc / (lowest_soc + 1 - highest_soc)
            self._pack["bms_soc"] = min(max(pack_soc, 0.0), MAX_COUNTED_BMS_SOC)
