"""A laboratory recording of one cell. The constants here were chosen by judgement."""

from dataclasses import dataclass, replace

import numpy as np

from packsight_models.cell.dynamics import hysteresis_states, rc_branch_currents
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.preprocessing.gaps import gap_threshold_s
from packsight_models.protocol.timestamps import HOUR_S

HYSTERESIS_SOC = 0.03
"""The change of SoC that moves the hysteresis state 63% of the way to -1 or 1. It is not fitted."""

_MAX_SLOW_C_RATE = 0.15
_PEAK_CURRENT_PERCENTILE = 99.9
"""A run's peak current is taken at this percentile, so that a stray spike does not count."""
_MIN_SOC_SPAN = 0.05
"""The SoC must move by more than this for a run to show a capacity."""
_FULL_ABOVE_SOC = 0.99
_JUST_CHARGED_ABOVE_SOC = 0.97
_MAX_CAPACITY_MISMATCH = 0.06
"""A slow run whose capacity is further than this share from the stated one keeps its own SoC scale."""


@dataclass(frozen=True)
class Recording:
    """One run on a cycler, with a value for each row. What was not measured is NaN.

    A row's current is that of the interval which ends at its time, and is positive when charging.
    """

    name: str
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc: Floats
    """The reference SoC, as a fraction."""
    strain_ue: Floats

    @property
    def step_s(self) -> Floats:
        """The time since the previous row, and 0 for the first."""
        return np.diff(self.time_s, prepend=self.time_s[:1])

    @property
    def soc_step(self) -> Floats:
        """The change of the reference SoC since the previous row, and 0 for the first."""
        return np.diff(self.soc, prepend=self.soc[:1])

    @property
    def logged(self) -> Mask:
        """Whether each row follows the previous one without a gap."""
        return self.step_s <= gap_threshold_s(self.time_s)

    def is_slow(self, capacity_ah: float) -> bool:
        """Return whether the current is so low throughout that the voltage is nearly the OCV."""
        peak_a = np.percentile(np.abs(self.current_a), _PEAK_CURRENT_PERCENTILE)
        return bool(peak_a < _MAX_SLOW_C_RATE * capacity_ah)

    def counted_capacity_ah(self) -> float:
        """Return the counted charge per unit of reference SoC.

        It is negative if the current's sign is reversed, and NaN if the SoC hardly moves.
        """
        is_logged = self.logged
        soc_change = np.cumsum(self.soc_step * is_logged)
        charge_ah = np.cumsum(self.current_a * self.step_s / HOUR_S * is_logged)
        if np.ptp(soc_change) > _MIN_SOC_SPAN:
            return float(np.polyfit(soc_change, charge_ah, 1)[0])
        return np.nan

    def rescaled_to(self, capacity_ah: float) -> "Recording":
        """Put a slow discharge from full on the SoC scale of `capacity_ah`, if its own is nearly that.

        Any other recording is returned as it is.
        """
        counted_ah = self.counted_capacity_ah()
        is_same_cell = abs(counted_ah / capacity_ah - 1) < _MAX_CAPACITY_MISMATCH
        if self.is_slow(capacity_ah) and self.soc[0] > _FULL_ABOVE_SOC and is_same_cell:
            return replace(self, soc=1 - (1 - self.soc) * counted_ah / capacity_ah)
        return self

    def currents_a(self, tau_s: Floats) -> Floats:
        """Return the current and each RC branch's current, starting from rest. A gap is taken as a rest."""
        currents_a = rc_branch_currents(np.where(self.logged, self.current_a, 0.0), self.step_s, tau_s)
        currents_a[:, 0] = self.current_a
        return currents_a

    def hysteresis(self) -> Floats:
        """Return the hysteresis state. A run that starts full follows a charge; any other, a discharge."""
        first_state = 1.0 if self.soc[0] > _JUST_CHARGED_ABOVE_SOC else -1.0
        return hysteresis_states(self.soc_step, HYSTERESIS_SOC, first_state)
