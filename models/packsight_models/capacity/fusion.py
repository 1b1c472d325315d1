"""Pool the evidence into a capacity over time at 25 °C, with a 90% interval, and notice a change of pack.

Each method adds a bias that all of a vehicle's charges share, so that no number of charges averages it away.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from packsight_models.capacity.evidence import LEARNED_METHODS, CapacityEvidence, CapacityMethod
from packsight_models.capacity.trend import CapacityTrend
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.numerics.statistics import Z_90
from packsight_models.protocol.timestamps import YEAR_S

_WEEK_S = 7 * 86400
_REFERENCE_C = 25.0
# The data picks one of each: a steady pack or a restless one, and how its readings follow ten degrees.
_LARGE_STEP = 0.05
_WANDER_STDS = (0.003, 0.01, 0.03, 0.1)
_WARMTH_STDS = (0.001, 0.02)
# Temperature and age both move slowly, so a fit must be this much better to be put down to temperature.
_WARMTH_PRICE = 6.0
_NEIGHBOURS = 4
_OUTLIER_STDS = 4.0
_LEAST_STEP, _STEP_STDS, _STEP_CHARGES = 0.04, 5.0, 3
_LEAST_WITNESSES = 0.25
# A count this far from what the voltages say is of a BMS that has not noticed what became of its pack.
_STALE_COUNT = 0.15
# Its error moves too: the pack fades while the BMS keeps its figure, and then the BMS learns anew.
_COUNT_MEMORY_YEARS = 3.0
# The network and LS-SVM read the same voltages, and are misled together.
_LEARNED_CORRELATION = 0.5


@dataclass(frozen=True)
class CapacityJump:
    """A sudden change of capacity, after which the earlier evidence says nothing. A rise is a new pack."""

    time_s: float
    share: float


@dataclass(frozen=True)
class CapacityHistory:
    """Capacity at each of `time_s`, and which of the evidence was set aside as stray."""

    time_s: Floats
    value_ah: Floats
    low_ah: Floats
    high_ah: Floats
    stray: list[bool]
    steps: list[CapacityJump]


def fuse_capacity(
    evidence: Sequence[CapacityEvidence],
    bias_std: Mapping[CapacityMethod, float],
    shared_std: float,
    time_s: Floats,
) -> CapacityHistory:
    """`evidence` is in time order. `shared_std` is the relative error of all that the vehicle reads."""
    weeks = _Weeks(evidence, bias_std, shared_std)
    # A BMS's count jumps whenever it learns anew, so it tells of steps only for want of other witnesses.
    others = [item for item in evidence if item.method is not CapacityMethod.BMS_COUNT]
    enough = len(evidence) > len(others) >= _LEAST_WITNESSES * len(evidence)
    if step := (_Weeks(others, bias_std, shared_std) if enough else weeks).step():
        cut, asked = sum(item.time_s < step.time_s for item in evidence), time_s < step.time_s
        before = fuse_capacity(evidence[:cut], bias_std, shared_std, time_s[asked])
        after = fuse_capacity(evidence[cut:], bias_std, shared_std, time_s[~asked])
        if abs(step.share) > _LARGE_STEP and asked.any() and not asked.all():
            # The search weighs all methods alike, and some follow a large step only in part.
            between = float(after.value_ah[0] / before.value_ah[-1] - 1)
            step = CapacityJump(step.time_s, between) if between / step.share > 1 else step
        joined = (np.append(getattr(before, n), getattr(after, n)) for n in ("value_ah", "low_ah", "high_ah"))
        value_ah, low_ah, high_ah = joined
        return CapacityHistory(
            time_s, value_ah, low_ah, high_ah, before.stray + after.stray, [*before.steps, step, *after.steps]
        )
    mean, std = weeks.best(_WANDER_STDS).at((time_s - weeks.first_s) / YEAR_S)
    half = Z_90 * std
    return CapacityHistory(
        time_s, np.exp(mean), np.exp(mean - half), np.exp(mean + half), weeks.stray.tolist(), []
    )


class _Weeks:
    """Each method's weighted mean for each week, and the covariance of their errors."""

    def __init__(
        self,
        evidence: Sequence[CapacityEvidence],
        bias_std: Mapping[CapacityMethod, float],
        shared_std: float,
    ) -> None:
        methods = list(CapacityMethod)
        columns = [
            (e.time_s, e.capacity_ah, e.std_ah, e.temperature_c, methods.index(e.method)) for e in evidence
        ]
        self._when, capacity_ah, std_ah, heat_c, self._method = np.array(columns).T
        self._value, self.first_s = np.log(capacity_ah), float(self._when.min())
        self._weight, self.stray = (capacity_ah / std_ah) ** 2, np.zeros(len(evidence), bool)
        for number, method in enumerate(methods):
            if (own := self._method == number).any() and method is not CapacityMethod.WORKSHOP:
                self._weight[own], self.stray[own] = _weights(self._value[own], self._weight[own] ** -0.5)

        counts, read = (
            self._method == methods.index(m) for m in (CapacityMethod.BMS_COUNT, CapacityMethod.VOLTAGE)
        )
        if (read & ~self.stray).sum() > _NEIGHBOURS and counts.any():
            by_voltage = np.interp(self._when, self._when[read], _local_medians(self._value[read]))
            stale = counts & (np.abs(self._value - by_voltage) > _STALE_COUNT)
            self.stray |= stale
            self._weight[stale] *= 1e-6
        keys, week = np.unique(self._when // _WEEK_S * len(methods) + self._method, return_inverse=True)
        total, warmth = np.bincount(week, self._weight), np.nan_to_num(heat_c - _REFERENCE_C) / 10
        when, self._mean, self._warmth = (
            np.bincount(week, self._weight * column) / total for column in (self._when, self._value, warmth)
        )
        self._years, of = (when - self.first_s) / YEAR_S, [methods[int(key % len(methods))] for key in keys]
        bias, learned = (
            np.array([bias_std.get(m, 0.0) for m in of]),
            np.array([m in LEARNED_METHODS for m in of]),
        )
        alike = np.maximum(
            np.equal.outer(*[keys % len(methods)] * 2), _LEARNED_CORRELATION * np.outer(learned, learned)
        )
        by_bms = np.array([m is CapacityMethod.BMS_COUNT for m in of])
        kept = np.exp(-np.abs(np.subtract.outer(self._years, self._years)) / _COUNT_MEMORY_YEARS)
        alike = np.where(np.outer(by_bms, by_bms), kept, alike)
        on_board = shared_std * np.array([m is not CapacityMethod.WORKSHOP for m in of])
        self._noise = np.diag(1 / total) + np.outer(bias, bias) * alike + np.outer(on_board, on_board)

    def best(self, wanders: Sequence[float]) -> CapacityTrend:
        fits = []
        for wander, warmth_std in product(wanders, _WARMTH_STDS):
            noise = self._noise + warmth_std**2 * np.outer(self._warmth, self._warmth)
            trend = CapacityTrend(self._years, self._mean, noise, wander)
            fits.append((trend.misfit[-1] + _WARMTH_PRICE * (warmth_std > _WARMTH_STDS[0]), trend))
        return min(fits, key=lambda fit: fit[0])[1]

    def step(self) -> CapacityJump | None:
        """The clearest step with a few charges on either side, if the trend cannot explain it."""
        charges_s = np.unique(self._when[~self.stray])
        if len(charges_s) < 2 * _STEP_CHARGES:
            return None
        allowed_s = charges_s[_STEP_CHARGES : 1 - _STEP_CHARGES]
        starts_s = np.unique(allowed_s // _WEEK_S * _WEEK_S)
        after = self._years[:, None] >= (starts_s - self.first_s) / YEAR_S
        size, std = self.best(_WANDER_STDS[1:2]).effects(after.astype(float))
        k = int(np.argmax(np.abs(size) / std))
        if abs(size[k]) < max(_LEAST_STEP, _STEP_STDS * std[k]):
            return None
        # The week is known; the charge is the one that best parts each method's readings around it.
        nearest = int(np.searchsorted(allowed_s, starts_s[k]))
        cuts_s = allowed_s[max(nearest - 20, 0) : nearest + 20]
        near = ~self.stray & (self._when > cuts_s[0] - 2 * _WEEK_S) & (self._when < cuts_s[-1] + 2 * _WEEK_S)
        when, weight, method = self._when[near], self._weight[near], self._method[near]

        def misfit(cut_s: float) -> float:
            level = self._value[near] - size[k] * (when >= cut_s)
            own = np.unique(method, return_inverse=True)[1]
            return float(
                weight @ (level - (np.bincount(own, weight * level) / np.bincount(own, weight))[own]) ** 2
            )

        return CapacityJump(float(min(cuts_s, key=misfit)), float(np.expm1(size[k])))


def _weights(value: Floats, std: Floats) -> tuple[Floats, Mask]:
    """Inverse variances, scaled to the scatter seen and shrunk for charges far from their neighbours."""
    surprise = np.abs(value - _local_medians(value)) / std
    # A few charges cannot show that their stated errors are too wide.
    scatter = max(1.6 * float(np.median(surprise)), 0.5 + 2 / (3 + len(value)))
    surprise /= scatter
    return 1 / (scatter * std) ** 2 / (1 + (surprise / 3) ** 4), surprise > _OUTLIER_STDS


def _local_medians(value: Floats) -> Floats:
    width = min(len(value), 2 * _NEIGHBOURS + 1)
    medians = np.median(sliding_window_view(value, width), axis=1)
    return np.asarray(medians[np.clip(np.arange(len(value)) - width // 2, 0, len(medians) - 1)])
