"""The limits that the safety rules hold a pack to."""

import math
from typing import NamedTuple

from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry

_MAX_CELL_LIMIT_V = 5.5
"""No lithium-ion cell reaches this, so a higher limit is a mistake."""

_MIN_DISCHARGE_C_RATE = 1e-9
"""The limit on discharge must be above 0."""


class SafetyLimits(NamedTuple):
    """The limits of the safety rules. A pack's data sheet should replace the defaults.

    The defaults were chosen by judgement, a margin outside what the healthy packs in the public data reach.
    Those for insulation are UN Regulation 100's for AC and for DC circuits. The fields' names are stored,
    and are those that `pack-type --limit` takes.
    """

    cell_high_v: float = 4.3
    cell_critical_high_v: float = 4.4
    cell_low_v: float = 2.8
    cell_critical_low_v: float = 2.5
    hot_c: float = 55.0
    critical_hot_c: float = 65.0
    charge_c_rate: float = 4.0
    discharge_c_rate: float = 8.0
    cold_c: float = 0.0
    cold_charge_c_rate: float = 0.3
    """The highest charging current below `cold_c`."""
    insulation_ohm_per_v: float = 500.0
    critical_insulation_ohm_per_v: float = 100.0

    def check(self) -> None:
        """Raise `InputError` unless the limits are finite, and each critical one lies beyond its warning."""
        low_limits_v = (self.cell_critical_low_v, self.cell_low_v)
        high_limits_v = (self.cell_high_v, self.cell_critical_high_v)
        rising_sequences = (
            (0, *low_limits_v, *high_limits_v, _MAX_CELL_LIMIT_V),
            (self.cold_c, self.hot_c, self.critical_hot_c),
            (0, self.critical_insulation_ohm_per_v, self.insulation_ohm_per_v),
            (0, self.cold_charge_c_rate, self.charge_c_rate),
            (_MIN_DISCHARGE_C_RATE, self.discharge_c_rate),
        )
        in_order = all(list(sequence) == sorted(sequence) for sequence in rising_sequences)
        if not (in_order and all(map(math.isfinite, self))):
            raise InputError(
                "The limits are out of order: each critical one lies beyond its warning, and above 0."
            )


class MonitoredPack(NamedTuple):
    """All that the safety rules know of a pack. A figure that is unknown is NaN."""

    limits: SafetyLimits
    series: float
    nominal_ah: float


def default_limits(chemistry: Chemistry | None) -> SafetyLimits:
    """Return a chemistry's default limits. An unknown chemistry gets the widest range of voltage."""
    if chemistry is Chemistry.LFP:
        return SafetyLimits(
            cell_high_v=3.8, cell_critical_high_v=3.95, cell_low_v=2.4, cell_critical_low_v=2.0
        )
    if chemistry is None:
        return SafetyLimits(cell_low_v=2.4, cell_critical_low_v=2.0)
    return SafetyLimits()
