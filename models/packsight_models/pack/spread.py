"""The trend of the spread between the highest and the lowest cell, compared at like SoC and current."""

from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.statistics import nan_median
from packsight_models.pack.deviation import min_soc_difference

_SOC_BANDS = np.array([0.2, 0.3, 0.4, 0.5, 0.55, 0.6, 0.65, 0.7, 0.8, 0.9, 0.97])
_C_RATE_BANDS = np.array([-0.05, 0.05, 0.5])
BANDS = (len(_SOC_BANDS) + 1) * (len(_C_RATE_BANDS) + 1)
_LEAST_SLOPE_V = 0.5
_DAY_S = 86400.0
_BASELINE_DAYS, _FEWEST_DAYS, _RECENT_DAYS = (7, 120), 3, 45


def spread_by_band(low_v: Floats, high_v: Floats, soc: Floats, c_rate: Floats, ocv_v: Floats) -> Floats:
    """A day's median spread in each band, as the least SoC that would explain it. Voltages are at rest."""
    low, high = min_soc_difference(np.array([low_v, high_v]), ocv_v, _LEAST_SLOPE_V)
    band = np.digitize(soc, _SOC_BANDS) * (len(_C_RATE_BANDS) + 1) + np.digitize(c_rate, _C_RATE_BANDS)
    table = np.where(band == np.arange(BANDS)[:, None], high - low, np.nan)
    return np.where(np.isfinite(table).sum(axis=1) >= 2, nan_median(table), np.nan)


@dataclass(frozen=True)
class SpreadTrend:
    time_s: Floats
    widened: Floats
    """Each day's spread less the usual of the months before, in the bands that show it best."""
    now: float
    now_std: float
    growth: tuple[float, float] | None
    """In 30 days, and its standard deviation."""


def spread_trend(time_s: Floats, by_band: Floats) -> SpreadTrend | None:
    """From (days, bands). A flat curve shows a low cell in a few bands only, so the second widest speaks."""
    widened = np.full(len(time_s), np.nan)
    for day, now_s in enumerate(time_s):
        past = by_band[slice(*np.searchsorted(time_s, now_s - _DAY_S * np.array(_BASELINE_DAYS[::-1])))]
        if len(past) >= _FEWEST_DAYS:
            usual = np.where(np.isfinite(past).sum(axis=0) >= _FEWEST_DAYS, nan_median(past.T), np.nan)
            widened[day] = _second_widest(by_band[day] - usual)
    recent = time_s > time_s[-1] - _RECENT_DAYS * _DAY_S
    levels = np.array([_second_widest(day) for day in by_band[recent]])
    if not len(levels := levels[np.isfinite(levels)][-7:]):
        return None
    return SpreadTrend(
        time_s[np.isfinite(widened)],
        widened[np.isfinite(widened)],
        float(np.median(levels)),
        float(np.hypot(levels.std(), 0.2 * np.median(levels))),
        _growth(time_s[recent], by_band[recent]),
    )


def _second_widest(values: Floats) -> float:
    known = np.sort(values[np.isfinite(values)])
    return float(known[-2]) if len(known) > 2 else np.nan


def _growth(time_s: Floats, by_band: Floats) -> tuple[float, float] | None:
    """The slope of each day's mean distance from its bands' own medians."""
    apart = by_band - nan_median(by_band.T)
    count = np.isfinite(apart).sum(axis=1)
    months, level = (
        (time_s[count > 0] - time_s[0]) / _DAY_S / 30,
        np.nansum(apart, axis=1)[count > 0] / count[count > 0],
    )
    if len(months) < 8 or np.ptp(months) < 0.45:
        return None
    (slope, _), covariance = np.polyfit(months, level, 1, cov=True)
    return float(slope), float(np.hypot(1.5 * np.sqrt(covariance[0, 0]), 0.2 * slope))
