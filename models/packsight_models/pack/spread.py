"""Follow the spread of SoC between the highest and the lowest cell, compared at like SoC and current."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.statistics import nan_median
from packsight_models.pack.deviation import min_soc_difference
from packsight_models.pack.leaks import DailyOffsets
from packsight_models.protocol.timestamps import DAY_S

# These constants were chosen by judgement.
_SOC_EDGES = np.array([0.2, 0.3, 0.4, 0.5, 0.55, 0.6, 0.65, 0.7, 0.8, 0.9, 0.97])
_C_RATE_EDGES = np.array([-0.05, 0.05, 0.5])
"""Rows are sorted into bands by SoC, and by current: discharge, rest, slow charge and fast charge."""

_C_RATE_BANDS = len(_C_RATE_EDGES) + 1
BAND_COUNT = (len(_SOC_EDGES) + 1) * _C_RATE_BANDS
"""The number of bands."""

_MIN_SLOPE_V = 0.5
"""The flattest that the OCV curve is taken to be, in volts per unit of SoC."""

_MIN_ROWS_IN_BAND = 2
_MIN_BANDS_IN_DAY = 3

_BASELINE_START_DAYS = 120
_BASELINE_END_DAYS = 7
_MIN_BASELINE_DAYS = 3
"""A band's usual spread is its median from 120 to 7 days before, and needs this many days with data."""

_REFERENCE_DAYS = 5
"""A band's first spread is its median over this many of its first days."""

_BAND_STD = 0.003
"""The error of one band's spread on one day."""

_RECENT_DAYS = 45
"""The present spread and its growth are taken from this last part of the history."""

_PRESENT_DAYS = 7
"""The present spread is the median over this many of the last days with data."""

_MONTH_DAYS = 30
_MIN_GROWTH_DAYS = 8
_MIN_GROWTH_MONTHS = 0.45
"""The growth needs that many days with data, which must span this long."""

_RELATIVE_MODEL_STD = 0.2
"""The error of turning voltage into SoC, as a fraction of the result."""

_GROWTH_STD_INFLATION = 1.5
"""Widens the fitted slope's standard error, since the days' errors are not independent."""


class SpreadGrowth(NamedTuple):
    """The growth of the spread in 30 days, as a fraction of SoC."""

    value: float
    std: float


@dataclass(frozen=True)
class SpreadTrend:
    """A pack's spread of SoC, as fractions."""

    lowest_cell: DailyOffsets
    """Each day's spread less that of the first days, with the sign of an offset of the lowest cell."""
    widening: Floats
    """On each of those days, the spread less the usual spread of the months before. It is NaN at first."""
    now: float
    now_std: float
    growth: SpreadGrowth | None


def spread_by_band(low_v: Floats, high_v: Floats, soc: Floats, c_rate: Floats, ocv_v: Floats) -> Floats:
    """Return one day's median spread in each band, as the least SoC that would explain it.

    Args:
        low_v: The lowest cell's voltage at each row, less the overpotential and the hysteresis.
        high_v: The same for the highest cell.
        soc: The pack's SoC at each row.
        c_rate: The pack's current at each row.
        ocv_v: The OCV at evenly spaced SoCs from 0 to 1.

    Returns:
        `BAND_COUNT` values, with NaN for a band that has too few rows.
    """
    low_soc, high_soc = min_soc_difference(np.array([low_v, high_v]), ocv_v, _MIN_SLOPE_V)
    band_of_row = np.digitize(soc, _SOC_EDGES) * _C_RATE_BANDS + np.digitize(c_rate, _C_RATE_EDGES)
    in_band = band_of_row == np.arange(BAND_COUNT)[:, None]
    spreads = np.where(in_band, high_soc - low_soc, np.nan)
    return _median_of_at_least(spreads, _MIN_ROWS_IN_BAND)


def spread_trend(time_s: Floats, daily_spreads: Floats) -> SpreadTrend | None:
    """Summarise the days' spreads, or return None if no recent day has enough bands.

    Args:
        time_s: The rising time of each day.
        daily_spreads: The results of `spread_by_band`, shaped (days, bands).
    """
    recent = time_s > time_s[-1] - _RECENT_DAYS * DAY_S
    recent_spreads = np.array([_second_widest(spreads) for spreads in daily_spreads[recent]])
    present_spreads = recent_spreads[np.isfinite(recent_spreads)][-_PRESENT_DAYS:]
    if not len(present_spreads):
        return None
    present = np.median(present_spreads)
    band_count = np.isfinite(daily_spreads).sum(axis=1)
    days = band_count >= _MIN_BANDS_IN_DAY
    offset = nan_median(_first_spreads(daily_spreads) - daily_spreads[days])
    return SpreadTrend(
        lowest_cell=DailyOffsets(time_s[days], offset[:, None], _BAND_STD**2 / band_count[days]),
        widening=_widening(time_s, daily_spreads)[days],
        now=float(present),
        now_std=float(np.hypot(present_spreads.std(), _RELATIVE_MODEL_STD * present)),
        growth=_growth(time_s[recent], daily_spreads[recent]),
    )


def _first_spreads(daily_spreads: Floats) -> Floats:
    is_among_first = np.isfinite(daily_spreads).cumsum(axis=0) <= _REFERENCE_DAYS
    return nan_median(np.where(is_among_first, daily_spreads, np.nan).T)


def _widening(time_s: Floats, daily_spreads: Floats) -> Floats:
    """Return how far each day's spread exceeds its baseline, or NaN for a day that has no baseline."""
    baseline_start = np.searchsorted(time_s, time_s - _BASELINE_START_DAYS * DAY_S)
    baseline_stop = np.searchsorted(time_s, time_s - _BASELINE_END_DAYS * DAY_S)
    widening = np.full(len(time_s), np.nan)
    for day in np.flatnonzero(baseline_stop - baseline_start >= _MIN_BASELINE_DAYS):
        baseline = daily_spreads[baseline_start[day] : baseline_stop[day]]
        usual_spreads = _median_of_at_least(baseline.T, _MIN_BASELINE_DAYS)
        widening[day] = _second_widest(daily_spreads[day] - usual_spreads)
    return widening


def _median_of_at_least(values: Floats, min_count: int) -> Floats:
    """Return each row's median, or NaN if it has fewer than `min_count` values."""
    return np.where(np.isfinite(values).sum(axis=1) >= min_count, nan_median(values), np.nan)


def _second_widest(band_spreads: Floats) -> float:
    """Stand for a day by its second widest band.

    On a flat OCV curve a low cell shows in only a few bands, so a median would miss it.
    """
    known = np.sort(band_spreads[np.isfinite(band_spreads)])
    return float(known[-2]) if len(known) >= _MIN_BANDS_IN_DAY else np.nan


def _growth(time_s: Floats, daily_spreads: Floats) -> SpreadGrowth | None:
    """Fit a line to each day's mean excess over its bands' own medians."""
    excess = daily_spreads - nan_median(daily_spreads.T)
    band_count = np.isfinite(excess).sum(axis=1)
    has_data = band_count > 0
    months = (time_s[has_data] - time_s[0]) / DAY_S / _MONTH_DAYS
    if len(months) < _MIN_GROWTH_DAYS or np.ptp(months) < _MIN_GROWTH_MONTHS:
        return None
    mean_excess = np.nansum(excess, axis=1)[has_data] / band_count[has_data]
    (slope, _), covariance = np.polyfit(months, mean_excess, 1, cov=True)
    fit_std = _GROWTH_STD_INFLATION * np.sqrt(covariance[0, 0])
    return SpreadGrowth(float(slope), float(np.hypot(fit_std, _RELATIVE_MODEL_STD * slope)))
