"""Sum up how far a BMS's SoC strays from ours."""

import numpy as np

from packsight_compute.results.schema import SocComparison
from packsight_models.alert_rules.findings import Finding
from packsight_models.alert_rules.trends import TrendLimits, mismatch_findings
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.statistics import nan_median
from packsight_models.protocol.timestamps import rows_by_day

_BINS = 1000
_ROWS_A_DAY = 20


class SocErrorAccumulator:
    def __init__(self) -> None:
        self._sums = np.zeros(2)
        self._by_size = np.zeros(_BINS + 1, np.int64)
        self._days = np.empty((0, 3))

    def add(self, time_s: Floats, error: Floats, std: Floats) -> None:
        time_s, error, std = (values[np.isfinite(error)] for values in (time_s, error, std))
        both, days = np.array([error, std]), rows_by_day(time_s)
        found = [[time_s[day[-1]], *nan_median(both[:, day])] for day in days if len(day) >= _ROWS_A_DAY]
        self._days = np.vstack([self._days, *found])
        self._sums += np.array([error.sum(), error @ error])
        self._by_size += np.bincount(
            np.minimum(np.abs(error) * _BINS + 0.5, _BINS).astype(int), minlength=_BINS + 1
        )

    def findings(self, limits: TrendLimits) -> list[Finding]:
        """A method with no uncertainty of its own raises none."""
        time_s, error, std = self._days.T
        return mismatch_findings(time_s, error, std, limits)

    def result(self) -> SocComparison | None:
        if not (count := self._by_size.sum()):
            return None
        mean, square = self._sums / count
        p95 = np.searchsorted(np.cumsum(self._by_size), 0.95 * count) / _BINS
        return SocComparison(mean=round(mean, 4), rms=round(np.sqrt(square), 4), p95=float(p95))
