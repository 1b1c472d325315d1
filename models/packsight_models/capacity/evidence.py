"""Estimate a pack's capacity from one charge or discharge."""

import math
from dataclasses import dataclass
from enum import StrEnum

from packsight_models.calibration.field.calibration import Calibration
from packsight_models.calibration.field.soc_search import search_soc
from packsight_models.preprocessing.count_windows import CoulombCountWindow

# These constants were chosen by judgement.
MIN_SOC_SPAN = 0.2
"""The smallest gain of SoC from which a charge gives a capacity."""

BMS_SOC_STD = 0.007
"""The error of one whole-percent SoC reading: its rounding, and the BMS's own jitter."""

_MAX_RELATIVE_STD = 0.08
"""A less certain estimate is dropped."""


class CapacityMethod(StrEnum):
    """How a capacity was measured. The values are stored, and appear in reports."""

    VOLTAGE = "voltage"
    """The counted charge over the SoC gained, as the calibrated OCV curve reads it."""
    BMS_COUNT = "bms_count"
    """The counted charge over the SoC gained, as the BMS reports it."""
    NETWORK = "network"
    LSSVM = "lssvm"
    WORKSHOP = "workshop"
    """A capacity test, which rests on none of the vehicle's sensors."""
    ANCHORS = "anchors"
    """The charge counted between an empty and a full pack."""
    PEERS = "peers"
    """The charge between fixed voltages, compared with that of packs whose capacity is known."""


COULOMB_COUNT_METHODS = (CapacityMethod.VOLTAGE, CapacityMethod.BMS_COUNT)
LEARNED_METHODS = (CapacityMethod.NETWORK, CapacityMethod.LSSVM)

ABSOLUTE_METHODS = (CapacityMethod.WORKSHOP, CapacityMethod.ANCHORS)
"""One measurement by any of these gives a capacity by itself, and fixes the scale of its pack type."""


@dataclass(frozen=True)
class CapacityEvidence:
    """One measurement of a pack's capacity."""

    time_s: float
    capacity_ah: float
    std_ah: float
    """This measurement's own error. The fusion adds the error that all of a method's measurements share."""
    method: CapacityMethod
    soc_start: float | None = None
    soc_end: float | None = None
    temperature_c: float = math.nan
    hours_per_capacity: float = 0.0
    """The hours of counting over the change of SoC, which is how much a current offset in C shifts it."""

    @property
    def relative_std(self) -> float:
        return self.std_ah / self.capacity_ah


def capacity_from_bms_soc(charge: CoulombCountWindow) -> CapacityEvidence | None:
    """Divide the counted charge by the BMS's SoC gain (docs/methods/capacity-evidence.md, eq. 2 to 3).

    Returns:
        The estimate, or None if the gain is unknown or too small, or the count too unsure.
    """
    soc_span = charge.bms_soc_end - charge.bms_soc_start
    if math.isnan(soc_span) or soc_span < MIN_SOC_SPAN:
        return None
    span_relative_std = math.sqrt(2) * BMS_SOC_STD / soc_span
    return _evidence(charge, CapacityMethod.BMS_COUNT, charge.bms_soc_start, soc_span, span_relative_std)


def capacity_from_voltage(charge: CoulombCountWindow, calibration: Calibration) -> CapacityEvidence | None:
    """Estimate capacity as counted charge over the gain of SoC that the voltages show on the OCV curve.

    Returns:
        The estimate, or None if the gain is too small, or the curve there is too flat to place the charge.
    """
    placed = search_soc(charge, calibration)
    if placed is None:
        return None
    soc_span = charge.charge_ah / placed.capacity_ah
    # Choosing by the gain alone would keep, of charges that are a little too short, just the misread ones.
    typical_span = charge.charge_ah / calibration.profile.capacity_ah
    if min(soc_span, typical_span) < MIN_SOC_SPAN:
        return None
    return _evidence(charge, CapacityMethod.VOLTAGE, placed.start_soc, soc_span, placed.capacity_relative_std)


def _evidence(
    charge: CoulombCountWindow,
    method: CapacityMethod,
    soc_start: float,
    soc_span: float,
    span_relative_std: float,
) -> CapacityEvidence | None:
    count_relative_std = math.sqrt(charge.charge_variance_ah2) / charge.charge_ah
    relative_std = math.hypot(span_relative_std, count_relative_std)
    if relative_std > _MAX_RELATIVE_STD:
        return None
    capacity_ah = charge.charge_ah / soc_span
    temperatures_c = charge.points.temperature_c
    soc_range = (soc_start, soc_start + soc_span)
    first_soc, last_soc = soc_range[::-1] if charge.logged_hours < 0 else soc_range
    return CapacityEvidence(
        time_s=charge.time_s,
        capacity_ah=capacity_ah,
        std_ah=relative_std * capacity_ah,
        method=method,
        soc_start=first_soc,
        soc_end=last_soc,
        temperature_c=float(temperatures_c.mean()) if len(temperatures_c) else math.nan,
        hours_per_capacity=charge.logged_hours / soc_span,
    )
