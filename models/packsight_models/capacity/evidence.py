"""What one charge says about a pack's capacity."""

import math
from dataclasses import dataclass
from enum import StrEnum

from packsight_models.calibration.field.calibration import Calibration
from packsight_models.calibration.field.soc_search import search_soc
from packsight_models.preprocessing.count_windows import CoulombCountWindow

MIN_SOC_SPAN = 0.2
_BMS_READING_STD = 0.007
_WIDEST_STD_SHARE = 0.08


class CapacityMethod(StrEnum):
    VOLTAGE = "voltage"
    """Charge counted, over the SoC gained as the calibrated curve reads it."""
    BMS_COUNT = "bms_count"
    """Charge counted, over the SoC gained as the BMS tells it."""
    NETWORK = "network"
    LSSVM = "lssvm"
    WORKSHOP = "workshop"
    """A capacity test, which rests on none of the vehicle's sensors."""


COULOMB_COUNT_METHODS = (CapacityMethod.VOLTAGE, CapacityMethod.BMS_COUNT)
LEARNED_METHODS = (CapacityMethod.NETWORK, CapacityMethod.LSSVM)


@dataclass(frozen=True)
class CapacityEvidence:
    """`std_ah` is this charge's own error; what all charges of a method share is added in pooling."""

    time_s: float
    capacity_ah: float
    std_ah: float
    method: CapacityMethod
    soc_start: float | None = None
    soc_end: float | None = None
    temperature_c: float = math.nan


def capacity_from_bms_soc(charge: CoulombCountWindow) -> CapacityEvidence | None:
    """Capacity as charge taken in over the BMS's SoC gain; None if the gain is too small to trust."""
    gain = charge.bms_end - charge.bms_start
    if not gain >= MIN_SOC_SPAN:
        return None
    share = math.sqrt(2) * _BMS_READING_STD / gain
    return _evidence(charge, CapacityMethod.BMS_COUNT, charge.bms_start, gain, share)


def capacity_from_voltage(charge: CoulombCountWindow, calibration: Calibration) -> CapacityEvidence | None:
    """The same with the SoC read from the voltage; None if the gain is small or the curve there is flat."""
    found = search_soc(charge, calibration)
    if found is None or (gain := charge.charge_ah / found.capacity_ah) < MIN_SOC_SPAN:
        return None
    return _evidence(charge, CapacityMethod.VOLTAGE, found.start_soc, gain, found.capacity_std_share)


def _evidence(
    charge: CoulombCountWindow, method: CapacityMethod, start: float, gain: float, gain_std_share: float
) -> CapacityEvidence | None:
    share = math.hypot(gain_std_share, math.sqrt(charge.charge_variance_ah2) / charge.charge_ah)
    if share > _WIDEST_STD_SHARE:
        return None
    capacity_ah = charge.charge_ah / gain
    heat_c = float(charge.points.temperature_c.mean()) if len(charge.points.temperature_c) else math.nan
    return CapacityEvidence(
        charge.time_s, capacity_ah, share * capacity_ah, method, start, start + gain, heat_c
    )
