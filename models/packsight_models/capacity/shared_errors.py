"""The errors that a vehicle's measurements of capacity share, and that no number of charges averages away."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from packsight_models.capacity.evidence import LEARNED_METHODS, CapacityMethod
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.protocol.timestamps import YEAR_S

# These constants were chosen by judgement, and checked on simulated seeds below 100.
_BMS_BIAS_YEARS = 3.0
"""The correlation time of a BMS's error: the pack fades while the BMS keeps its figure, until it relearns."""

_LEARNED_CORRELATION = 0.5
"""The network and the LS-SVM read the same voltages, so their biases are correlated."""

_SEASONAL_METHODS = (*LEARNED_METHODS, CapacityMethod.PEERS)
_SEASONAL_SHARE = 0.3
_SEASON_YEARS = 0.15
"""These read short charges, so that share of their bias's variance moves with the weather and the charger."""

GROSS_ERROR_STD = 0.1
"""The size of an error that a method makes when one of its assumptions fails on a vehicle."""

_GROSS_ERROR_CHANCE = 0.02
_ANCHORS_GROSS_ERROR_CHANCE = 0.002
"""How often that happens to one method or to the BMS's scale, and how often to counts between anchors."""


@dataclass(frozen=True)
class SharedErrors:
    """Standard deviations, relative to the capacity unless they say otherwise."""

    method_std: Mapping[CapacityMethod, float] = field(default_factory=dict)
    """Shared by the measurements of one method."""
    scale_std: Mapping[CapacityMethod, float] = field(default_factory=dict)
    """Shared by all the methods that take their scale from the BMS, each to this degree."""
    current_gain_std: float = 0.0
    """Shared by all but workshop tests."""
    current_offset_std: float = 0.0
    """The current sensor's offset, in C. It matters in proportion to the time that a count takes."""
    soc_scale_shifts_s: Sequence[float] = ()
    """The times at which the BMS's SoC scale moved, in order. Its error starts afresh at each."""

    def covariance(
        self, methods: Sequence[CapacityMethod], time_s: Floats, hours_per_capacity: Floats
    ) -> Floats:
        """Return the covariance that these errors give to measurements of these methods and times."""
        method_std = np.array([self.method_std.get(method, 0.0) for method in methods])
        scale_std = np.array([self.scale_std.get(method, 0.0) for method in methods])
        gain_std = np.where(_is_one_of(methods, [CapacityMethod.WORKSHOP]), 0.0, self.current_gain_std)
        offset_std = self.current_offset_std * hours_per_capacity
        covariance = np.outer(method_std, method_std) * self._correlation(methods, time_s)
        for std in (scale_std, gain_std, offset_std):
            covariance += np.outer(std, std)
        return np.asarray(covariance)

    def _correlation(self, methods: Sequence[CapacityMethod], time_s: Floats) -> Floats:
        years_apart = np.abs(np.subtract.outer(time_s, time_s)) / YEAR_S
        names = np.array(methods)
        is_learned = _is_one_of(methods, LEARNED_METHODS)
        correlation = np.where(np.outer(is_learned, is_learned), _LEARNED_CORRELATION, 0.0)
        correlation[names[:, None] == names] = 1.0

        is_seasonal = _is_one_of(methods, _SEASONAL_METHODS)
        seasonal = 1 - _SEASONAL_SHARE * (1 - np.exp(-years_apart / _SEASON_YEARS))
        correlation *= np.where(np.outer(is_seasonal, is_seasonal), seasonal, 1.0)

        by_bms = _is_one_of(methods, [CapacityMethod.BMS_COUNT])
        era = np.searchsorted(self.soc_scale_shifts_s, time_s, "right")
        bms = np.where(np.equal.outer(era, era), np.exp(-years_apart / _BMS_BIAS_YEARS), 0.0)
        return np.where(np.outer(by_bms, by_bms), bms, correlation)

    def gross_errors(self, methods: Sequence[CapacityMethod]) -> list[tuple[Mask, float]]:
        """Return each set of these measurements that may be wrong together, with the chance that it is.

        An error that all of them share is left out, because nothing could show it.
        """
        candidates = [(_is_one_of(methods, list(self.scale_std)), _GROSS_ERROR_CHANCE)]
        for method in sorted(set(methods) - {CapacityMethod.WORKSHOP}):
            is_anchors = method is CapacityMethod.ANCHORS
            chance = _ANCHORS_GROSS_ERROR_CHANCE if is_anchors else _GROSS_ERROR_CHANCE
            candidates.append((_is_one_of(methods, [method]), chance))
        return [
            (is_wrong, chance) for is_wrong, chance in candidates if is_wrong.any() and not is_wrong.all()
        ]


def _is_one_of(methods: Sequence[CapacityMethod], wanted: Sequence[CapacityMethod]) -> Mask:
    return np.array([method in wanted for method in methods], bool)
