"""The rule `warm_probe`, for a probe steadily warmer than its pack (docs/methods/trend-rules.md)."""

import numpy as np

from packsight_models.alert_rules.daily_conditions import AlertPeriod, DailyCondition
from packsight_models.alert_rules.findings import AlertKind, Finding
from packsight_models.alert_rules.trends import SUSTAIN_FRACTION, TrendLimits
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.statistics import nan_median
from packsight_models.pack.deviation import scatter

# These constants were chosen by judgement.
_STEADY_DAYS = 7
_MIN_STEADY_DAYS_READ = 5
"""A probe is judged by its median over that many days with data, on this many of which it was read."""

_OUTLIER_SCATTERS = 3.0
"""It must also be this many times the probes' scatter above their median. A pack may have a warm end."""

_MIN_SPREAD_LIMITS = 2
"""Where only the extremes are known, they must be this many times the limit apart."""


def warm_probe_findings(time_s: Floats, excess_c: Floats, limits: TrendLimits) -> list[Finding]:
    """Apply the rule to each probe.

    Args:
        time_s: The time of each day.
        excess_c: Each probe's temperature above the median probe's, shaped (days, probes). NaN is missing.
        limits: The pack type's limits.
    """

    def describe(probe: int, period: AlertPeriod) -> str:
        state = f"Probe {probe + 1} runs up to {period.worst:.1f} °C warmer than the median probe."
        return f"{state} {period.growth_text('°C')}"

    steady_c = _steady(excess_c)
    stands_out = steady_c > _OUTLIER_SCATTERS * scatter(steady_c)[:, None]
    condition = DailyCondition(
        kind=AlertKind.WARM_PROBE,
        triggered=(steady_c >= limits.warm_probe_c) & stands_out,
        sustained=steady_c > SUSTAIN_FRACTION * limits.warm_probe_c,
        values=steady_c,
        label="Temperature above the median probe, °C",
        describe=describe,
        # A warm spot may show on the probes around it too, and the warmest stands for them all.
        max_cells=1,
        names_cell=False,
    )
    return condition.findings(time_s)


def temperature_spread_findings(time_s: Floats, spread_c: Floats, limits: TrendLimits) -> list[Finding]:
    """Apply the rule to a pack that reports only its extremes, given each day's hottest less coldest probe.

    Some spread is by design, so the rule is on what it has gained since the pack's first days.
    """

    def describe(column: int, period: AlertPeriod) -> str:
        state = f"The hottest probe runs up to {period.worst:.1f} °C warmer than the coldest."
        return f"{state} {period.growth_text('°C')}"

    steady_c = _steady(spread_c[:, None])
    gain_c = steady_c - np.median(spread_c[:_STEADY_DAYS])
    condition = DailyCondition(
        kind=AlertKind.WARM_PROBE,
        triggered=(gain_c >= limits.warm_probe_c) & (steady_c >= _MIN_SPREAD_LIMITS * limits.warm_probe_c),
        sustained=gain_c > SUSTAIN_FRACTION * limits.warm_probe_c,
        values=steady_c,
        label="Hottest probe above the coldest, °C",
        describe=describe,
        names_cell=False,
    )
    return condition.findings(time_s)


def _steady(daily_c: Floats) -> Floats:
    """Return each column's median over the last days, or NaN where it was too seldom read."""
    padded = np.pad(daily_c, ((_STEADY_DAYS - 1, 0), (0, 0)), constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, _STEADY_DAYS, axis=0)
    return np.where(np.isfinite(windows).sum(axis=-1) >= _MIN_STEADY_DAYS_READ, nan_median(windows), np.nan)
