"""The limits that the safety rules hold a pack to."""

import math
from typing import NamedTuple

from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry


class SafetyLimits(NamedTuple):
    """Generic figures, a margin outside what healthy packs reach; a pack's data sheet should replace them."""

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
    insulation_ohm_per_v: float = 500.0
    critical_insulation_ohm_per_v: float = 100.0

    def check(self) -> None:
        rising = (
            (0, self.cell_critical_low_v, self.cell_low_v, self.cell_high_v, self.cell_critical_high_v, 5.5),
            (self.cold_c, self.hot_c, self.critical_hot_c),
            (0, self.critical_insulation_ohm_per_v, self.insulation_ohm_per_v),
            (0, self.cold_charge_c_rate, self.charge_c_rate),
            (1e-9, self.discharge_c_rate),
        )
        if not all(map(math.isfinite, self)) or any(list(row) != sorted(row) for row in rising):
            raise InputError(
                "The limits are out of order: each critical one lies beyond its warning, and above 0."
            )


def default_limits(chemistry: Chemistry | None) -> SafetyLimits:
    """Of an unknown chemistry, the widest."""
    if chemistry is Chemistry.LFP:
        return SafetyLimits(3.8, 3.95, 2.4, 2.0)
    return SafetyLimits() if chemistry else SafetyLimits(cell_low_v=2.4, cell_critical_low_v=2.0)
