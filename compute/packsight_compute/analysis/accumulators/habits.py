"""Sum up the habits that age a pack: fast charging, heat, and time spent full."""

from dataclasses import dataclass, field

import numpy as np

from packsight_compute.analysis.blocks import BlockSeries
from packsight_compute.results.schema import Habits
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.preprocessing.gaps import Continuity

# The values below were chosen by judgement.
FAST_C_RATE = 0.6
"""Charging above this C-rate counts as fast."""
HOT_C = 35.0
"""A pack above this temperature, in degrees Celsius, counts as hot."""
FULL_SOC = 0.95
"""A pack above this SoC counts as full."""
_MIN_SUSTAINED_SHARE = 0.8
"""A current counts as charging, and not as braking, once its recent mean is above this share of it."""


@dataclass(slots=True)
class RunningShare:
    """A sum of weights, and the part of it for which a condition held."""

    part: float = 0.0
    total: float = 0.0

    def add(self, weights: Floats, condition: Mask) -> None:
        """Add rows, each with its weight and whether the condition held."""
        self.part += float(weights[condition].sum())
        self.total += float(weights.sum())

    def share(self) -> float | None:
        """Return the part over the total, or None if nothing was added."""
        return round(self.part / self.total, 3) if self.total else None


@dataclass(slots=True)
class HabitState:
    """The sums behind each field of `Habits`."""

    fast_charging: RunningShare = field(default_factory=RunningShare)
    """The charge taken in fast, out of all the charge taken in, in C-rate seconds."""
    hot: RunningShare = field(default_factory=RunningShare)
    """The seconds spent hot, out of the logged seconds with a temperature."""
    full: RunningShare = field(default_factory=RunningShare)
    """The seconds spent full, out of the logged or sleeping seconds with a SoC."""
    logged: RunningShare = field(default_factory=RunningShare)
    """The logged seconds, out of all seconds."""


class HabitAccumulator:
    """Adds up how a vehicle is charged and kept."""

    def __init__(self) -> None:
        self.state = HabitState()

    def add(self, series: BlockSeries, soc: Floats | None) -> None:
        """Take in one block. `soc` is our estimate at its inner rows; without one the BMS's is used."""
        cell_series = series.cell_series
        rows = series.inner_rows
        step_s = np.diff(cell_series.time_s, prepend=cell_series.time_s[0])[rows]
        logged = cell_series.continuity[rows] == Continuity.LOGGED
        asleep = cell_series.continuity[rows] == Continuity.ASLEEP
        self.state.logged.add(step_s, logged)

        c_rate = cell_series.currents_a[rows, 0] / cell_series.nominal_ah
        recent_c_rate = cell_series.currents_a[rows, 1] / cell_series.nominal_ah
        charging = logged & (c_rate > 0) & (recent_c_rate > _MIN_SUSTAINED_SHARE * c_rate)
        self.state.fast_charging.add(np.where(charging, step_s * c_rate, 0.0), c_rate > FAST_C_RATE)

        temperature_c = cell_series.temperature_c[rows]
        self.state.hot.add(np.where(logged & np.isfinite(temperature_c), step_s, 0.0), temperature_c > HOT_C)

        if soc is None:
            soc = cell_series.bms_soc[rows]
        self.state.full.add(np.where((logged | asleep) & np.isfinite(soc), step_s, 0.0), soc > FULL_SOC)

    def result(self) -> Habits:
        """Return the shares over the whole history so far."""
        return Habits(
            fast_charging=self.state.fast_charging.share(),
            hot=self.state.hot.share(),
            full=self.state.full.share(),
            logged=self.state.logged.share() or 0.0,
        )
