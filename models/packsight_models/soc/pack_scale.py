"""Bring a filter's SoC from the profile's scale to the pack's own empty and full (docs/methods/soc-fleet.md).

A filter takes its profile for right, but for errors that pass. A profile from field data also errs in ways
that last, and that no number of rows averages away. The constants were chosen on the development cells.
"""

from typing import NamedTuple

import numpy as np

from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.preprocessing.gaps import Continuity
from packsight_models.protocol.timestamps import DAY_S
from packsight_models.soc.filter_tuning import FIELD_TUNING
from packsight_models.soc.interface import SocTrace

_OVERPOTENTIAL_STD_V_PER_C_RATE = 0.1
"""A log of steady currents cannot tell the overpotential from the OCV, so nearly all of it is in doubt."""
_OCV_STD_V = 0.003
"""The lasting error of the OCV curve, besides the error that the profile states."""
_SLOPE_HALF_WIDTH_SOC = 0.1
_MIN_SLOPE_V = 0.02
_MAX_CURVE_STD = 0.25
_MISMATCH_STD_SHARE = 0.3
"""A curve that was fitted to another capacity is misshapen too, by this share of the mismatch."""
_BLIND_GUESS_STD = 0.3
"""That of an SoC which may be anything from 0 to 1."""

_ANCHOR_DEFINITION_STD = 0.006
"""How far one visit to empty or to full lies from another, by its current and its temperature."""
_CAPACITY_VARIATION_STD = 0.015
"""How far one day's capacity lies from the fused one, as a fraction of it."""
_COUNT_STD_PER_FULL_SWING = 0.005


class PackScale(NamedTuple):
    """What is known of where a pack's empty and full lie."""

    capacity_ah: float
    capacity_std: float
    """The capacity's error, as a fraction of it."""
    full_std: float
    """The error of the SoC at which the profile puts full."""
    anchor_rows: Ints
    """The rows at which the pack was seen to be empty or full, rising."""
    anchor_soc: Floats
    anchor_std: Floats


def on_pack_scale(
    filtered: SocTrace, series: EquivalentCellSeries, profile: CellProfile, scale: PackScale
) -> SocTrace:
    """Combine the filter's SoC with the counts from the anchors before and after each row (eq. 5).

    Args:
        filtered: The filter's result at each row of the series.
        series: The pack's rows, as one equivalent cell.
        profile: The profile that the filter ran on.
        scale: The pack's measured capacity, and its anchors.
    """
    estimates = [_from_voltage(filtered, series, profile, scale)]
    if len(scale.anchor_rows):
        following = np.searchsorted(scale.anchor_rows, np.arange(len(series)), "right")
        estimates += [_from_anchor(series, scale, following - 1), _from_anchor(series, scale, following)]
    weight = sum(estimate.soc_std**-2 for estimate in estimates)
    soc = sum(estimate.soc * estimate.soc_std**-2 for estimate in estimates) / weight
    return SocTrace(np.clip(soc, 0, 1), np.asarray(weight**-0.5))


def _from_voltage(
    filtered: SocTrace, series: EquivalentCellSeries, profile: CellProfile, scale: PackScale
) -> SocTrace:
    """Keep the charge that the filter finds missing from full, and add the lasting errors (eq. 1 and 3)."""
    ratio = profile.capacity_ah / scale.capacity_ah
    soc = np.clip(1 - ratio * (1 - filtered.soc), 0, 1)
    variance = (
        (ratio * filtered.soc_std) ** 2
        + np.minimum(ratio * _curve_std(filtered.soc, series, profile), _MAX_CURVE_STD) ** 2
        + ((1 - soc) * scale.capacity_std) ** 2
        + (_MISMATCH_STD_SHARE * np.log(ratio)) ** 2
        + scale.full_std**2
    )
    return SocTrace(soc, np.minimum(np.sqrt(variance), _BLIND_GUESS_STD))


def _curve_std(soc: Floats, series: EquivalentCellSeries, profile: CellProfile) -> Floats:
    """Return the lasting error of reading the SoC off the curve, at the best row of each count (eq. 2)."""
    low_soc = np.maximum(soc - _SLOPE_HALF_WIDTH_SOC, 0)
    high_soc = np.minimum(soc + _SLOPE_HALF_WIDTH_SOC, 1)
    slope_v = (profile.ocv(high_soc) - profile.ocv(low_soc)) / (high_soc - low_soc)
    load_c_rate = np.abs(series.currents_a).max(axis=1) / series.nominal_ah
    rested_std_v = np.hypot(_OCV_STD_V, profile.voltage_std_v)
    std_v = np.hypot(rested_std_v, _OVERPOTENTIAL_STD_V_PER_C_RATE * load_c_rate)
    row_std = np.where(np.isnan(series.cell_v), np.inf, std_v / np.maximum(slope_v, _MIN_SLOPE_V))

    count_number = _count_numbers(series)
    best_std = np.full(count_number[-1] + 1, np.inf)
    np.minimum.at(best_std, count_number, row_std)
    return np.asarray(best_std[count_number])


def _from_anchor(series: EquivalentCellSeries, scale: PackScale, anchor: Ints) -> SocTrace:
    """Count from each row's anchor, which is an index into the scale's (eq. 4).

    The error is infinite where there is no such anchor, or where the count breaks on the way.
    """
    exists = (anchor >= 0) & (anchor < len(scale.anchor_rows))
    anchor = np.where(exists, anchor, 0)
    anchor_row = scale.anchor_rows[anchor]

    def since_anchor(values: Floats) -> Floats:
        return np.asarray(values - values[anchor_row])

    counted_soc = series.charge_ah / scale.capacity_ah
    soc_change = since_anchor(counted_soc)
    swings = np.abs(since_anchor(np.cumsum(np.abs(np.diff(counted_soc, prepend=0.0)))))
    variance = (
        scale.anchor_std[anchor] ** 2
        + _ANCHOR_DEFINITION_STD**2
        + soc_change**2 * (scale.capacity_std**2 + _CAPACITY_VARIATION_STD**2)
        + np.abs(since_anchor(series.charge_variance_ah2)) / scale.capacity_ah**2
        + _COUNT_STD_PER_FULL_SWING**2 * swings
        + (FIELD_TUNING.drift_std_per_day * since_anchor(series.time_s) / DAY_S) ** 2
    )
    count_number = _count_numbers(series)
    is_counted = exists & (count_number == count_number[anchor_row])
    return SocTrace(scale.anchor_soc[anchor] + soc_change, np.where(is_counted, np.sqrt(variance), np.inf))


def _count_numbers(series: EquivalentCellSeries) -> Ints:
    """Number the runs of rows over which the count of charge holds."""
    return np.cumsum(series.continuity == Continuity.BROKEN)
