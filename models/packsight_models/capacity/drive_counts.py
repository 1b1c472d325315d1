"""Estimate the capacity that the BMS counts with from drives, adding up several for one figure."""

import math
from dataclasses import dataclass

import numpy as np

from packsight_models.capacity.evidence import BMS_SOC_STD, MIN_SOC_SPAN, CapacityEvidence, CapacityMethod
from packsight_models.numerics.statistics import nan_mean
from packsight_models.preprocessing.episodes import Activity, Episode
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.protocol.timestamps import HOUR_S

_WANTED_SOC_SPAN = 0.4
"""Drives are added up until the SoC has fallen this far, so that rounding matters little."""

_MIN_DRIVE_SOC_SPAN = 0.02
_UNSATURATED_SOC = (0.005, 0.995)
"""A BMS may stay at 0 or 100% while charge flows."""

_WHOLE_PERCENT_STD = 0.01 / math.sqrt(12)


@dataclass(frozen=True)
class _Drive:
    end_s: float
    hours: float
    charge_ah: float
    charge_variance_ah2: float
    soc_start: float
    soc_end: float
    temperature_c: float

    @property
    def soc_span(self) -> float:
        return self.soc_start - self.soc_end


def capacity_from_drives(series: EquivalentCellSeries, episodes: list[Episode]) -> list[CapacityEvidence]:
    """Divide the charge drawn in successive drives by the SoC that the BMS took off for them (eq. 2)."""
    evidence = []
    pending: list[_Drive] = []
    for episode in episodes:
        drive = _measure(series, episode) if episode.activity is Activity.DRIVE else None
        if drive is None:
            continue
        pending.append(drive)
        if sum(drive.soc_span for drive in pending) >= _WANTED_SOC_SPAN:
            evidence.append(_pooled(pending))
            pending = []
    if sum(drive.soc_span for drive in pending) >= MIN_SOC_SPAN:
        evidence.append(_pooled(pending))
    return evidence


def _measure(series: EquivalentCellSeries, episode: Episode) -> _Drive | None:
    soc = series.bms_soc[episode.start : episode.stop]
    rows = episode.start + np.flatnonzero((soc > _UNSATURATED_SOC[0]) & (soc < _UNSATURATED_SOC[1]))
    if len(rows) < 2:
        return None
    first, last = rows[0], rows[-1]
    drive = _Drive(
        end_s=float(series.time_s[last]),
        hours=float(series.time_s[last] - series.time_s[first]) / HOUR_S,
        charge_ah=float(series.charge_ah[first] - series.charge_ah[last]),
        charge_variance_ah2=float(series.charge_variance_ah2[last] - series.charge_variance_ah2[first]),
        soc_start=float(series.bms_soc[first]),
        soc_end=float(series.bms_soc[last]),
        temperature_c=nan_mean(series.temperature_c[first : last + 1]),
    )
    # The choice is by the charge, since choosing by the rounded SoC would favour drives that rounded up.
    is_usable = drive.charge_ah >= _MIN_DRIVE_SOC_SPAN * series.nominal_ah and drive.soc_span > 0
    return drive if is_usable else None


def _pooled(drives: list[_Drive]) -> CapacityEvidence:
    """Add up the drives. Charges may lie between them, so the result has no one range of SoC."""
    charge_ah = sum(drive.charge_ah for drive in drives)
    soc_span = sum(drive.soc_span for drive in drives)
    reading_std = math.hypot(
        math.sqrt(2) * BMS_SOC_STD, math.sqrt(2 * (len(drives) - 1)) * _WHOLE_PERCENT_STD
    )
    count_std_ah = math.sqrt(sum(drive.charge_variance_ah2 for drive in drives))
    capacity_ah = charge_ah / soc_span
    return CapacityEvidence(
        time_s=drives[-1].end_s,
        capacity_ah=capacity_ah,
        std_ah=capacity_ah * math.hypot(reading_std / soc_span, count_std_ah / charge_ah),
        method=CapacityMethod.BMS_COUNT,
        temperature_c=nan_mean(np.array([drive.temperature_c for drive in drives])),
        hours_per_capacity=-sum(drive.hours for drive in drives) / soc_span,
    )
