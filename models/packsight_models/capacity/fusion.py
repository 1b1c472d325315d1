"""Fuse the evidence into a capacity over time at 25 °C, with a 90% interval, and detect a change of pack.

Each method has a bias that all of a vehicle's charges share, so that no number of charges averages it away.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from packsight_models.capacity.evidence import LEARNED_METHODS, CapacityEvidence, CapacityMethod
from packsight_models.capacity.trend import CapacityTrend
from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.numerics.statistics import Z_90
from packsight_models.protocol.timestamps import WEEK_S, YEAR_S

_METHODS = list(CapacityMethod)
_REFERENCE_TEMPERATURE_C = 25.0

# These constants were chosen by judgement. Sizes are of the log-capacity, and so fractions of the capacity.
_FLUCTUATION_STDS = (0.003, 0.01, 0.03, 0.1)
"""The data picks one of these sizes for the capacity's fluctuations about its trend."""

_TEMPERATURE_EFFECT_STDS = (0.001, 0.02)
_TEMPERATURE_EFFECT_SPAN_C = 10
"""It also picks one of those sizes for the effect of this many degrees on a measurement."""

_TEMPERATURE_EFFECT_PENALTY = 6.0
"""Temperature and age both move slowly, so the larger effect must lower the deviance by this much."""

_NEIGHBOURS = 4
"""A measurement is compared with the median of this many on either side."""

_OUTLIER_STDS = 4.0
_HALF_WEIGHT_STDS = 3
"""Beyond that distance from the median a measurement is an outlier, and at this one its weight is halved."""

_RESIDUAL_MAD_TO_STD = 1.6
"""A little above a normal distribution's factor, as each residual is from a median that includes it."""

_MAX_BMS_DISAGREEMENT = 0.15
"""A BMS whose capacity is this far from what the voltages give has not noticed what became of its pack."""

_STALE_BMS_WEIGHT = 1e-6
"""Such a measurement keeps this fraction of its weight, so that its week still has a mean."""

_BMS_BIAS_YEARS = 3.0
"""The correlation time of a BMS's error: the pack fades while the BMS keeps its figure, until it relearns."""

_LEARNED_CORRELATION = 0.5
"""The network and the LS-SVM read the same voltages, so their biases are correlated."""

_MIN_STEP = 0.04
_MIN_STEP_STDS = 5.0
_MIN_STEP_CHARGES = 3
"""A step must be that large, that significant, and have this many charges on either side."""

_STEP_FLUCTUATION_STD = 0.01
"""The size of the fluctuations that the search for a step assumes."""

_STEP_SEARCH_CHARGES = 20
_STEP_SEARCH_MARGIN_S = 2 * WEEK_S
"""A step's charge is sought among that many on either side of its week, with this much more data around."""

_LARGE_STEP = 0.05
"""A larger step's size is measured again, from the histories on either side."""

_MIN_INDEPENDENT_FRACTION = 0.25
"""The BMS's evidence is left out of the search for steps if this fraction of the evidence is other."""


@dataclass(frozen=True)
class CapacityJump:
    """A sudden change of capacity, after which the earlier evidence says nothing. A rise is a new pack."""

    time_s: float
    share: float
    """The change, as a fraction of the capacity before it."""


@dataclass(frozen=True)
class CapacityHistory:
    """The capacity at each of `time_s`, with its 90% interval."""

    time_s: Floats
    value_ah: Floats
    low_ah: Floats
    high_ah: Floats
    stray: list[bool]
    """Whether each item of the evidence is an outlier."""
    steps: list[CapacityJump]


def fuse_capacity(
    evidence: Sequence[CapacityEvidence],
    bias_std: Mapping[CapacityMethod, float],
    shared_std: float,
    time_s: Floats,
) -> CapacityHistory:
    """Fuse measurements of capacity into a history (docs/methods/capacity.md, eq. 3 to 5).

    Args:
        evidence: The measurements, in time order.
        bias_std: The relative error that all of each method's measurements share.
        shared_std: The relative error that all measurements by the vehicle's own sensors share.
        time_s: The rising times at which to estimate.
    """
    weekly = _WeeklyEvidence(evidence, bias_std, shared_std)
    # A BMS's capacity jumps whenever it relearns, so it shows steps only for want of other evidence.
    independent = [item for item in evidence if item.method is not CapacityMethod.BMS_COUNT]
    if len(evidence) > len(independent) >= _MIN_INDEPENDENT_FRACTION * len(evidence):
        step = _WeeklyEvidence(independent, bias_std, shared_std).find_step()
    else:
        step = weekly.find_step()

    if step:
        split = sum(item.time_s < step.time_s for item in evidence)
        before = fuse_capacity(evidence[:split], bias_std, shared_std, time_s[time_s < step.time_s])
        after = fuse_capacity(evidence[split:], bias_std, shared_std, time_s[time_s >= step.time_s])
        return _join_at_step(before, step, after)

    log_capacity = weekly.best_trend(_FLUCTUATION_STDS).at((time_s - weekly.first_s) / YEAR_S)
    half_interval = Z_90 * log_capacity.std
    return CapacityHistory(
        time_s=time_s,
        value_ah=np.exp(log_capacity.mean),
        low_ah=np.exp(log_capacity.mean - half_interval),
        high_ah=np.exp(log_capacity.mean + half_interval),
        stray=weekly.is_outlier.tolist(),
        steps=[],
    )


def _join_at_step(before: CapacityHistory, step: CapacityJump, after: CapacityHistory) -> CapacityHistory:
    if abs(step.share) > _LARGE_STEP and len(before.time_s) and len(after.time_s):
        # The search weighs all methods alike, and some follow a large step only in part.
        change = float(after.value_ah[0] / before.value_ah[-1] - 1)
        if change / step.share > 1:
            step = CapacityJump(step.time_s, change)
    return CapacityHistory(
        time_s=np.append(before.time_s, after.time_s),
        value_ah=np.append(before.value_ah, after.value_ah),
        low_ah=np.append(before.low_ah, after.low_ah),
        high_ah=np.append(before.high_ah, after.high_ah),
        stray=before.stray + after.stray,
        steps=[*before.steps, step, *after.steps],
    )


class _WeeklyEvidence:
    """Each method's weighted mean log-capacity for each week, and the covariance of their errors."""

    def __init__(
        self,
        evidence: Sequence[CapacityEvidence],
        bias_std: Mapping[CapacityMethod, float],
        shared_std: float,
    ) -> None:
        capacity_ah = np.array([item.capacity_ah for item in evidence], float)
        std_ah = np.array([item.std_ah for item in evidence], float)
        temperature_c = np.array([item.temperature_c for item in evidence], float)
        self._time_s = np.array([item.time_s for item in evidence], float)
        self._method = np.array([_METHODS.index(item.method) for item in evidence])
        self._log_capacity = np.log(capacity_ah)
        self._weight = (capacity_ah / std_ah) ** 2
        self.first_s = float(self._time_s.min())
        self.is_outlier = np.zeros(len(evidence), bool)
        self._downweight_outliers()
        self._downweight_stale_bms()

        week_and_method = self._time_s // WEEK_S * len(_METHODS) + self._method
        group_keys, group = np.unique(week_and_method, return_inverse=True)
        group_weight = np.bincount(group, self._weight)

        def weekly_mean(values: Floats) -> Floats:
            return np.bincount(group, self._weight * values) / group_weight

        above_reference_c = np.nan_to_num(temperature_c - _REFERENCE_TEMPERATURE_C)
        self._weekly_years = (weekly_mean(self._time_s) - self.first_s) / YEAR_S
        self._weekly_log_capacity = weekly_mean(self._log_capacity)
        self._weekly_temperature = weekly_mean(above_reference_c / _TEMPERATURE_EFFECT_SPAN_C)
        group_method = (group_keys % len(_METHODS)).astype(np.int64)
        bias_covariance = _bias_covariance(group_method, self._weekly_years, bias_std)
        sensor_std = np.where(group_method == _METHODS.index(CapacityMethod.WORKSHOP), 0.0, shared_std)
        self._noise_covariance = (
            np.diag(1 / group_weight) + bias_covariance + np.outer(sensor_std, sensor_std)
        )

    def _downweight_outliers(self) -> None:
        for number, method in enumerate(_METHODS):
            rows = self._method == number
            if rows.any() and method is not CapacityMethod.WORKSHOP:
                relative_std = self._weight[rows] ** -0.5
                self._weight[rows], self.is_outlier[rows] = _robust_weights(
                    self._log_capacity[rows], relative_std
                )

    def _downweight_stale_bms(self) -> None:
        by_bms = self._method == _METHODS.index(CapacityMethod.BMS_COUNT)
        by_voltage = self._method == _METHODS.index(CapacityMethod.VOLTAGE)
        if (by_voltage & ~self.is_outlier).sum() > _NEIGHBOURS and by_bms.any():
            voltage_medians = _local_medians(self._log_capacity[by_voltage])
            expected = np.interp(self._time_s, self._time_s[by_voltage], voltage_medians)
            stale = by_bms & (np.abs(self._log_capacity - expected) > _MAX_BMS_DISAGREEMENT)
            self.is_outlier |= stale
            self._weight[stale] *= _STALE_BMS_WEIGHT

    def best_trend(self, fluctuation_stds: Sequence[float]) -> CapacityTrend:
        """Return the likeliest trend, over these sizes of fluctuation and the sizes of temperature effect."""
        temperature_products = np.outer(self._weekly_temperature, self._weekly_temperature)
        trends = []
        costs = []
        for fluctuation_std, temperature_std in product(fluctuation_stds, _TEMPERATURE_EFFECT_STDS):
            noise = self._noise_covariance + temperature_std**2 * temperature_products
            trend = CapacityTrend(self._weekly_years, self._weekly_log_capacity, noise, fluctuation_std)
            penalty = _TEMPERATURE_EFFECT_PENALTY if temperature_std > min(_TEMPERATURE_EFFECT_STDS) else 0.0
            trends.append(trend)
            costs.append(trend.deviance[-1] + penalty)
        return trends[int(np.argmin(costs))]

    def find_step(self) -> CapacityJump | None:
        """Return the clearest step with a few charges on either side, if the trend cannot explain it."""
        charges_s = np.unique(self._time_s[~self.is_outlier])
        if len(charges_s) < 2 * _MIN_STEP_CHARGES:
            return None
        candidates_s = charges_s[_MIN_STEP_CHARGES : 1 - _MIN_STEP_CHARGES]
        week_starts_s = np.unique(candidates_s // WEEK_S * WEEK_S)
        is_after_start = self._weekly_years[:, None] >= (week_starts_s - self.first_s) / YEAR_S
        sizes, stds = self.best_trend([_STEP_FLUCTUATION_STD]).effect_sizes(is_after_start.astype(float))
        week = int(np.argmax(np.abs(sizes) / stds))
        if abs(sizes[week]) < max(_MIN_STEP, _MIN_STEP_STDS * stds[week]):
            return None
        nearest = int(np.searchsorted(candidates_s, week_starts_s[week]))
        nearby_s = candidates_s[max(nearest - _STEP_SEARCH_CHARGES, 0) : nearest + _STEP_SEARCH_CHARGES]
        return CapacityJump(self._time_of_step(nearby_s, sizes[week]), float(np.expm1(sizes[week])))

    def _time_of_step(self, candidates_s: Floats, size: float) -> float:
        """Return the charge at which a step of this size best parts each method's measurements."""
        start_s = candidates_s[0] - _STEP_SEARCH_MARGIN_S
        end_s = candidates_s[-1] + _STEP_SEARCH_MARGIN_S
        rows = ~self.is_outlier & (self._time_s > start_s) & (self._time_s < end_s)
        weight = self._weight[rows]
        _, method = np.unique(self._method[rows], return_inverse=True)

        def sum_of_squares(step_s: float) -> float:
            without_step = self._log_capacity[rows] - np.where(self._time_s[rows] >= step_s, size, 0.0)
            method_means = np.bincount(method, weight * without_step) / np.bincount(method, weight)
            return float(weight @ (without_step - method_means[method]) ** 2)

        return float(min(candidates_s, key=sum_of_squares))


def _bias_covariance(method: Ints, years: Floats, bias_std: Mapping[CapacityMethod, float]) -> Floats:
    """Return the covariance that the methods' biases give to weekly means of these methods and times."""
    std = np.array([bias_std.get(_METHODS[number], 0.0) for number in method])
    learned = np.array([_METHODS[number] in LEARNED_METHODS for number in method])
    by_bms = method == _METHODS.index(CapacityMethod.BMS_COUNT)
    correlation = np.where(np.outer(learned, learned), _LEARNED_CORRELATION, 0.0)
    correlation[np.equal.outer(method, method)] = 1.0
    bms_correlation = np.exp(-np.abs(np.subtract.outer(years, years)) / _BMS_BIAS_YEARS)
    correlation = np.where(np.outer(by_bms, by_bms), bms_correlation, correlation)
    return np.asarray(np.outer(std, std) * correlation)


def _robust_weights(log_capacity: Floats, std: Floats) -> tuple[Floats, Mask]:
    """Return inverse variances, rescaled to the scatter seen and shrunk for outliers; and which those are."""
    residual_stds = np.abs(log_capacity - _local_medians(log_capacity)) / std
    # A few charges cannot show that their stated errors are too wide: the floor falls from 1 towards a half.
    min_scale = 0.5 + 2 / (3 + len(log_capacity))
    scale = max(_RESIDUAL_MAD_TO_STD * float(np.median(residual_stds)), min_scale)
    residual_stds /= scale
    weight = 1 / (scale * std) ** 2 / (1 + (residual_stds / _HALF_WEIGHT_STDS) ** 4)
    return weight, residual_stds > _OUTLIER_STDS


def _local_medians(values: Floats) -> Floats:
    width = min(len(values), 2 * _NEIGHBOURS + 1)
    medians = np.median(sliding_window_view(values, width), axis=1)
    return np.asarray(medians[np.clip(np.arange(len(values)) - width // 2, 0, len(medians) - 1)])
