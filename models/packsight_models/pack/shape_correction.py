"""Correct the tracker's states, which assume one OCV curve for all cells, by the electrode fit.

The tracker is the quicker to follow a fault, and the more precise where its assumption holds. The fit is
right where the cells' curves differ in shape (docs/methods/cell-capacity.md, eq. 6).
"""

from dataclasses import dataclass, replace

import numpy as np

from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.numerics.statistics import MAD_TO_STD, nan_median
from packsight_models.pack.deviation import scatter
from packsight_models.pack.electrode_fit import ElectrodeFit
from packsight_models.pack.tracking import CAPACITY_DEFICIT, OFFSET, RESISTANCE, CellStates

_CORRECTED = slice(RESISTANCE + 1)
"""The tracker's first three states are those of an `ElectrodeFit`."""

# These constants were chosen by judgement, and tried on the development packs of the benchmarks.
_PACK_DISAGREEMENT = 0.006
"""The fit gets half the weight if the two methods' capacities differ by this much on average."""

_PACK_DISAGREEMENT_STDS = 0.55
"""If this many of the fit's standard deviations is more, as with noisy sensors, it takes that instead."""

_CELL_DISAGREEMENT = 0.035
"""So it does for a single cell in which it finds this much more loss than the tracker."""

_WEIGHT_STEEPNESS = 8
"""The power with which the fit's odds grow with those differences."""

_FIT_GAIN_RANGE = (0.5, 1.0)
"""The fit's priors pull its capacities towards 0, by a factor in this range. That is no disagreement."""

_FAR_TRACKED_OFFSET_AT_FULL = 0.025
_FAR_FITTED_OFFSET_AT_FULL = 0.01
_FAR_FITTED_OFFSET_AT_HALF = 0.035
"""A cell is far from the others if it is beyond the first of these, and beyond either of the others."""

_FAR_TRACKED_ERRORS = 3.0
"""The first grows by this many times the scatter of offsets that the tracker sees, and the fit does not."""


@dataclass(frozen=True)
class ShapeCorrection:
    """What is added to each cell's offset, capacity deficit and resistance until the next fit."""

    shift: Floats
    """Shaped (cells, 3)."""
    covariance: Floats
    """Shaped (cells, 3, 3)."""

    @classmethod
    def none(cls, cell_count: int) -> "ShapeCorrection":
        """Return the correction before the first fit, which changes nothing."""
        return cls(np.zeros((cell_count, 3)), np.zeros((cell_count, 3, 3)))

    @classmethod
    def stack(cls, days: list["ShapeCorrection"]) -> "ShapeCorrection":
        """Join the corrections of several days along a new first axis."""
        return cls(np.array([day.shift for day in days]), np.array([day.covariance for day in days]))

    @classmethod
    def between(cls, tracked: CellStates, fit: ElectrodeFit) -> "ShapeCorrection":
        """Compare the tracker's states on one day with the fit of the rows up to that day."""
        fitted = fit.mean - np.median(fit.mean, axis=0)
        difference = fitted - tracked.mean[:, _CORRECTED]
        usable = fit.is_known & ~tracked.faulty & ~_is_far(fitted, tracked.mean)
        shift = np.zeros_like(difference)
        if usable.any():
            fitted_std = np.sqrt(np.median(fit.covariance[usable, CAPACITY_DEFICIT, CAPACITY_DEFICIT]))
            fitted_deficit = fitted[usable, CAPACITY_DEFICIT]
            weight = _weight_of_fit(fitted_deficit, fitted_std, tracked.mean[usable, CAPACITY_DEFICIT])
            shift[usable] = weight[:, None] * difference[usable]

        # The fit is weeks behind a loose joint, so it only widens the interval of the resistance.
        shift[:, RESISTANCE] = 0.0
        resistance_error = MAD_TO_STD * nan_median(np.abs(difference[:, RESISTANCE]))
        covariance = fit.covariance.copy()
        covariance[:, RESISTANCE, RESISTANCE] += resistance_error**2
        return cls(shift, covariance)

    def applied_to(self, tracked: CellStates) -> CellStates:
        """Return the corrected states. They, and this correction's arrays, may have a first axis of days."""
        mean = tracked.mean.copy()
        mean[..., _CORRECTED] += self.shift
        covariance = tracked.covariance.copy()
        covariance[..., _CORRECTED, _CORRECTED] += self.covariance
        return replace(tracked, mean=mean, covariance=covariance)


def _is_far(fitted: Floats, tracked: Floats) -> Mask:
    """Mark the cells with a large offset of SoC. The fit is linear, and takes much of that for capacity.

    The tracker's word is not enough, since on LFP it takes an unusual resistance for an offset.
    """
    is_fitted_far = _distance_at_full(fitted) > _FAR_FITTED_OFFSET_AT_FULL
    is_fitted_far |= np.abs(fitted[:, OFFSET]) > _FAR_FITTED_OFFSET_AT_HALF
    tracked_error = np.maximum(scatter(_distance_at_full(tracked)) - scatter(_distance_at_full(fitted)), 0)
    tracked_limit = _FAR_TRACKED_OFFSET_AT_FULL + _FAR_TRACKED_ERRORS * tracked_error
    return np.asarray(is_fitted_far & (_distance_at_full(tracked) > tracked_limit))


def _distance_at_full(mean: Floats) -> Floats:
    return np.asarray(np.abs(mean[:, OFFSET] + mean[:, CAPACITY_DEFICIT] / 2))


def _weight_of_fit(fitted_deficit: Floats, fitted_std: float, tracked_deficit: Floats) -> Floats:
    """Return nearly 0 where the two agree, as if the cells share one curve, and otherwise nearly 1."""
    (gain,) = np.linalg.lstsq(tracked_deficit[:, None], fitted_deficit)[0]
    unexplained = fitted_deficit - np.clip(gain, *_FIT_GAIN_RANGE) * tracked_deficit
    tolerance = max(_PACK_DISAGREEMENT, _PACK_DISAGREEMENT_STDS * fitted_std)
    pack_disagreement = np.abs(unexplained).mean() / tolerance
    cell_disagreement = (fitted_deficit - tracked_deficit) / _CELL_DISAGREEMENT
    odds = np.maximum(pack_disagreement, cell_disagreement) ** _WEIGHT_STEEPNESS
    return np.asarray(odds / (1 + odds))
