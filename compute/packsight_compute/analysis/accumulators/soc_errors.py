"""Sum up how far a SoC that the vehicle reports lies from ours."""

from dataclasses import dataclass, field

import numpy as np

from packsight_compute.results.schema import SocComparison
from packsight_models.alert_rules.findings import Finding
from packsight_models.alert_rules.trends import TrendLimits, mismatch_findings
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.statistics import nan_median
from packsight_models.protocol.timestamps import rows_by_day

_BINS_PER_UNIT_SOC = 1000
"""The histogram of the errors' sizes resolves a tenth of a percentage point."""

_MIN_ROWS_PER_DAY = 20
"""A day with fewer rows gives no median error. Chosen by judgement."""


@dataclass(slots=True)
class SocErrorState:
    """The errors so far. Each is the reported SoC less ours, as a fraction."""

    error_sum: float = 0.0
    """The sum of the errors of all rows."""
    squared_error_sum: float = 0.0
    """The sum of their squares."""
    size_histogram: Ints = field(default_factory=lambda: np.zeros(_BINS_PER_UNIT_SOC + 1, np.int64))
    """The number of rows at each size of error, from 0 to 1."""
    day_time_s: Floats = field(default_factory=lambda: np.empty(0))
    """The time of the last row of each day that had enough rows, in seconds since 1970."""
    day_error: Floats = field(default_factory=lambda: np.empty(0))
    """The median error on each such day."""
    day_soc_std: Floats = field(default_factory=lambda: np.empty(0))
    """The median standard deviation of our SoC on each such day."""


class SocErrorAccumulator:
    """Compares the BMS's SoC, or the on-board agent's, with ours."""

    def __init__(self) -> None:
        self.state = SocErrorState()

    def add(self, time_s: Floats, error: Floats, soc_std: Floats) -> None:
        """Take in a block's rows. Those whose error is NaN are left out."""
        known = np.isfinite(error)
        error = error[known]
        self._add_daily_medians(time_s[known], error, soc_std[known])
        self.state.error_sum += float(error.sum())
        self.state.squared_error_sum += float(error @ error)
        nearest_bin = np.minimum(np.abs(error) * _BINS_PER_UNIT_SOC + 0.5, _BINS_PER_UNIT_SOC).astype(int)
        self.state.size_histogram += np.bincount(nearest_bin, minlength=_BINS_PER_UNIT_SOC + 1)

    def _add_daily_medians(self, time_s: Floats, error: Floats, soc_std: Floats) -> None:
        days = [rows for rows in rows_by_day(time_s) if len(rows) >= _MIN_ROWS_PER_DAY]
        if not days:
            return
        error_and_std = np.array([error, soc_std])
        median_error, median_std = np.array([nan_median(error_and_std[:, rows]) for rows in days]).T
        state = self.state
        state.day_time_s = np.append(state.day_time_s, [time_s[rows[-1]] for rows in days])
        state.day_error = np.append(state.day_error, median_error)
        state.day_soc_std = np.append(state.day_soc_std, median_std)

    def findings(self, limits: TrendLimits) -> list[Finding]:
        """Run the SoC mismatch rule. A SoC method that gives no uncertainty raises no finding."""
        state = self.state
        return mismatch_findings(state.day_time_s, state.day_error, state.day_soc_std, limits)

    def result(self) -> SocComparison | None:
        """Return the statistics of the errors, or None if no row had both SoCs."""
        state = self.state
        row_count = state.size_histogram.sum()
        if not row_count:
            return None
        p95_bin = np.searchsorted(np.cumsum(state.size_histogram), 0.95 * row_count)
        return SocComparison(
            mean=round(state.error_sum / row_count, 4),
            rms=round(np.sqrt(state.squared_error_sum / row_count), 4),
            p95=float(p95_bin / _BINS_PER_UNIT_SOC),
        )
