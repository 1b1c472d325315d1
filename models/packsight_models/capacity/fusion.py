"""Fuse the evidence into a capacity over time at 25 °C, with a 90% interval, and detect a change of pack.

Each method has a bias that all of a vehicle's charges share, so that no number of charges averages it away.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from packsight_models.capacity.evidence import CapacityEvidence, CapacityMethod
from packsight_models.capacity.shared_errors import GROSS_ERROR_STD, SharedErrors
from packsight_models.capacity.trend import CapacityTrend, mixture_quantiles
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.protocol.timestamps import DAY_S, WEEK_S, YEAR_S

_METHODS = list(CapacityMethod)
_REFERENCE_TEMPERATURE_C = 25.0
_QUANTILES = (0.05, 0.5, 0.95)

# These constants were chosen by judgement. Sizes are of the log-capacity, and so fractions of the capacity.
_FLUCTUATION_STDS = (0.003, 0.01, 0.03, 0.1)
"""The data picks one of these sizes for the capacity's fluctuations about its trend."""

_TEMPERATURE_EFFECT_STDS = (0.001, 0.02)
_TEMPERATURE_EFFECT_SPAN_C = 10
"""It also picks one of those sizes for the effect of this many degrees on a measurement."""

_TEMPERATURE_EFFECT_PENALTY = 6.0
"""Temperature and age both move slowly, so the larger effect must lower the deviance by this much."""

_DAILY_MEANS_S = 4 * WEEK_S
"""The measurements of this last span are averaged by day and not by week, to follow a quick fade."""

_NEIGHBOURS = 4
"""A measurement is compared with the median of this many on either side."""

_MAX_NEIGHBOUR_GAP_S = 60 * DAY_S
"""Measurements across a longer gap are no neighbours, since the pack may have faded in between."""

_OUTLIER_STDS = 4.0
_HALF_WEIGHT_STDS = 3
"""Beyond that distance from the median a measurement is an outlier, and at this one its weight is halved."""

_RESIDUAL_MAD_TO_STD = 1.6
"""A little above a normal distribution's factor, as each residual is from a median that includes it."""

_MAX_BMS_DISAGREEMENT = 0.15
"""A BMS whose capacity is this far from what the voltages give has not noticed what became of its pack."""

_STALE_BMS_WEIGHT = 1e-6
"""Such a measurement keeps this fraction of its weight, so that its week still has a mean."""

_MIN_EXPLANATION_CHANCE = 0.01
"""A gross error that the measurements leave less likely than this is not worked out."""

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

_JUMPY_METHODS = (CapacityMethod.BMS_COUNT, CapacityMethod.PEERS)
"""These jump with no change in the pack: the first when the BMS relearns, the second with the charger."""

_MIN_STEADY_FRACTION = 0.25
"""Their evidence is left out of the search for steps if this fraction of the evidence is other."""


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
    is_outlier: list[bool]
    """Whether each item of the evidence is an outlier."""
    steps: list[CapacityJump]


def fuse_capacity(
    evidence: Sequence[CapacityEvidence],
    errors: SharedErrors,
    time_s: Floats,
) -> CapacityHistory:
    """Fuse measurements of capacity into a history (docs/methods/capacity.md, eq. 1 to 4).

    Args:
        evidence: The measurements, in time order.
        errors: The errors that they share.
        time_s: The rising times at which to estimate.
    """
    steady = [item for item in evidence if item.method not in _JUMPY_METHODS]
    has_enough_steady = len(steady) >= _MIN_STEADY_FRACTION * len(evidence)
    step = _PeriodMeans(steady if has_enough_steady else evidence, errors).find_step()
    if step:
        split = sum(item.time_s < step.time_s for item in evidence)
        before = fuse_capacity(evidence[:split], errors, time_s[time_s < step.time_s])
        after = fuse_capacity(evidence[split:], errors, time_s[time_s >= step.time_s])
        return _join_at_step(before, step, after)

    means = _PeriodMeans(evidence, errors, daily_from_s=evidence[-1].time_s - _DAILY_MEANS_S)
    low_ah, value_ah, high_ah = np.exp(means.log_capacity_quantiles(time_s))
    return CapacityHistory(
        time_s=time_s,
        value_ah=value_ah,
        low_ah=low_ah,
        high_ah=high_ah,
        is_outlier=means.is_outlier.tolist(),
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
        is_outlier=before.is_outlier + after.is_outlier,
        steps=[*before.steps, step, *after.steps],
    )


class _PeriodMeans:
    """Each method's weighted mean log-capacity for each week or day, and the covariance of their errors."""

    def __init__(
        self,
        evidence: Sequence[CapacityEvidence],
        errors: SharedErrors,
        daily_from_s: float = np.inf,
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

        period_s = np.where(self._time_s >= daily_from_s, DAY_S, WEEK_S)
        period_start_s = self._time_s - self._time_s % period_s
        for shift_s in np.floor(errors.soc_scale_shifts_s):
            # No mean mixes the measurements of two SoC scales.
            period_start_s[(period_start_s < shift_s) & (self._time_s >= shift_s)] = shift_s
        group_keys, group = np.unique(period_start_s * len(_METHODS) + self._method, return_inverse=True)
        group_weight = np.bincount(group, self._weight)

        def period_mean(values: Floats) -> Floats:
            return np.bincount(group, self._weight * values) / group_weight

        above_reference_c = np.nan_to_num(temperature_c - _REFERENCE_TEMPERATURE_C)
        self._period_years = (period_mean(self._time_s) - self.first_s) / YEAR_S
        self._period_log_capacity = period_mean(self._log_capacity)
        self._period_temperature = period_mean(above_reference_c / _TEMPERATURE_EFFECT_SPAN_C)
        methods = [_METHODS[int(number)] for number in group_keys % len(_METHODS)]
        hours_per_capacity = period_mean(np.array([item.hours_per_capacity for item in evidence], float))
        shared_covariance = errors.covariance(methods, period_mean(self._time_s), hours_per_capacity)
        self._gross_errors = errors.gross_errors(methods)
        self._noise_covariance = np.diag(1 / group_weight) + shared_covariance

    def _downweight_outliers(self) -> None:
        for number, method in enumerate(_METHODS):
            rows = np.flatnonzero(self._method == number)
            if not len(rows) or method is CapacityMethod.WORKSHOP:
                continue
            for run in np.split(rows, np.flatnonzero(np.diff(self._time_s[rows]) > _MAX_NEIGHBOUR_GAP_S) + 1):
                relative_std = self._weight[run] ** -0.5
                self._weight[run], self.is_outlier[run] = _robust_weights(
                    self._log_capacity[run], relative_std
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

    def log_capacity_quantiles(self, time_s: Floats) -> Floats:
        """Return the `_QUANTILES` of the log-capacity, allowing for a gross error of any method (eq. 3)."""
        trend = self.best_trend(_FLUCTUATION_STDS)
        trends = [trend]
        log_odds = [0.0]
        for is_wrong, chance in self._gross_errors:
            log_odds.append(np.log(chance) + trend.log_evidence_for(is_wrong.astype(float), GROSS_ERROR_STD))
        chances = np.exp(np.array(log_odds) - max(log_odds))
        is_likely = chances >= _MIN_EXPLANATION_CHANCE
        is_likely[0] = True
        for (is_wrong, _), likely in zip(self._gross_errors, is_likely[1:], strict=True):
            if likely:
                trends.append(trend.with_shared_error(GROSS_ERROR_STD * is_wrong))
        years = (time_s - self.first_s) / YEAR_S
        return mixture_quantiles([each.at(years) for each in trends], chances[is_likely], _QUANTILES)

    def best_trend(self, fluctuation_stds: Sequence[float]) -> CapacityTrend:
        """Return the likeliest trend, over these sizes of fluctuation and the sizes of temperature effect."""
        temperature_products = np.outer(self._period_temperature, self._period_temperature)
        trends = []
        costs = []
        for fluctuation_std, temperature_std in product(fluctuation_stds, _TEMPERATURE_EFFECT_STDS):
            noise = self._noise_covariance + temperature_std**2 * temperature_products
            trend = CapacityTrend(self._period_years, self._period_log_capacity, noise, fluctuation_std)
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
        is_after_start = self._period_years[:, None] >= (week_starts_s - self.first_s) / YEAR_S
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
