"""Sum up how far a BMS's SoC strays from ours, in fixed memory."""

import numpy as np

from packsight_compute.results import SocComparison
from packsight_models.arrays import Floats

_BINS = 1000


class BmsErrors:
    def __init__(self) -> None:
        self._sums = np.zeros(2)
        self._by_size = np.zeros(_BINS + 1, np.int64)

    def add(self, error: Floats) -> None:
        error = error[np.isfinite(error)]
        self._sums += np.array([error.sum(), error @ error])
        self._by_size += np.bincount(
            np.minimum(np.abs(error) * _BINS + 0.5, _BINS).astype(int), minlength=_BINS + 1
        )

    def result(self) -> SocComparison | None:
        if not (count := self._by_size.sum()):
            return None
        mean, square = self._sums / count
        p95 = np.searchsorted(np.cumsum(self._by_size), 0.95 * count) / _BINS
        return SocComparison(mean=round(mean, 4), rms=round(np.sqrt(square), 4), p95=float(p95))
