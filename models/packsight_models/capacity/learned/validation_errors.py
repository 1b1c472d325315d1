"""Measure a capacity model's errors on unseen cells: the part that averages away, and the part that stays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.statistics import Z_90

# These were chosen by judgement.
_MAX_STAGES = 6
"""A cell's life is divided by capacity into at most this many stages, each with its own bias."""
_MIN_CHARGES_PER_STAGE = 15
_MAX_STRETCH = 1.6
"""Limits `stretch`, which also magnifies the noise."""
_MIN_STD_SCALE = 1e-4
_MAX_STORED_VALUE = 1e3
"""A larger figure can only come from a damaged file."""

_SINGLE_CELL_BIAS = 0.03
"""One cell shows nothing of how cells differ. In public data that is about this share of rated capacity."""


@dataclass(frozen=True)
class ValidationErrors:
    """A model's errors, with capacities as shares of rated capacity. The field names are stored keys."""

    std_scale: float = 1.0
    """Turns the model's raw standard deviation into that of one prediction's random error."""
    bias_std: float = 0.0
    """The error that all predictions for one cell share, at one stage of its life."""
    centre: float = 1.0
    """The mean training label, towards which an unsure prediction shrinks."""
    stretch: float = 1.0
    """The factor that undoes that shrinkage, which averaging would not remove."""
    pooled_bias_std: float = 0.0
    """As `bias_std`, after stretching."""

    def __post_init__(self) -> None:
        if not all(0 <= value < _MAX_STORED_VALUE for value in vars(self).values()):
            raise ValueError("its errors are no numbers")

    def unshrunk(self, share: Floats, std: Floats) -> tuple[Floats, Floats]:
        """Undo the shrinkage of predictions and their standard deviations, before many are averaged."""
        return self.centre + self.stretch * (share - self.centre), self.stretch * std


class HeldOutPredictions(NamedTuple):
    """Predictions by models that had not seen the curve's fold. A curve may have any number of them."""

    curve_index: Ints
    share: Floats
    std: Floats

    def without_declined(self) -> "HeldOutPredictions":
        kept = np.isfinite(self.share)
        return HeldOutPredictions(self.curve_index[kept], self.share[kept], self.std[kept])


def measure_errors(labels: Floats, group: Ints, held_out: HeldOutPredictions) -> ValidationErrors:
    """Split the held-out errors into a bias for each stage of each cell's life, and the scatter about it.

    Args:
        labels: Each curve's true capacity, as a share of rated capacity.
        group: The number of each curve's cell or vehicle.
        held_out: The predictions, none of them NaN.
    """
    from scipy import stats

    truth = labels[held_out.curve_index]
    _, stage = np.unique(_life_stages(labels, group)[held_out.curve_index], return_inverse=True)
    stage_predicted = _weighted_means(held_out.share, held_out.std, stage)
    stage_truth = _weighted_means(truth, held_out.std, stage)
    stage_bias = stage_predicted - stage_truth

    scatter_in_stds = np.abs(held_out.share - truth - stage_bias[stage]) / held_out.std
    std_scale = float(np.quantile(scatter_in_stds, 0.9)) / Z_90

    centre = float(labels.mean())
    stretch = _fit_stretch(stage_predicted - centre, stage_truth - centre)
    stretched_bias = centre + stretch * (stage_predicted - centre) - stage_truth

    # A few cells may have erred little by luck, and nothing in a tracked figure would make up for that.
    group_count = len(np.unique(group))
    small_sample_factor = float(stats.t.ppf(0.95, max(group_count, 2))) / Z_90
    min_bias_std = _SINGLE_CELL_BIAS if group_count == 1 else 0.0
    return ValidationErrors(
        std_scale=max(std_scale, _MIN_STD_SCALE),
        bias_std=max(_rms(stage_bias), min_bias_std),
        centre=centre,
        stretch=stretch,
        pooled_bias_std=max(small_sample_factor * _rms(stretched_bias), min_bias_std),
    )


def _life_stages(labels: Floats, group: Ints) -> Ints:
    """Number each curve by its cell and its stage of life. A cell's stages have equally many curves."""
    stage = np.zeros(len(labels), np.int64)
    for number in np.unique(group):
        curves = np.flatnonzero(group == number)
        by_capacity = curves[np.argsort(labels[curves])]
        stage_count = np.clip(len(curves) // _MIN_CHARGES_PER_STAGE, 1, _MAX_STAGES)
        stage[by_capacity] = number * _MAX_STAGES + np.arange(len(curves)) * stage_count // len(curves)
    return stage


def _weighted_means(values: Floats, std: Floats, stage: Ints) -> Floats:
    return np.bincount(stage, values / std**2) / np.bincount(stage, std**-2)


def _fit_stretch(predicted: Floats, truth: Floats) -> float:
    """Regress the truth on the predictions, through the origin. The tiny term avoids a division by zero."""
    slope = predicted @ truth / (predicted @ predicted + 1e-12)
    return float(np.clip(slope, 1, _MAX_STRETCH))


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
