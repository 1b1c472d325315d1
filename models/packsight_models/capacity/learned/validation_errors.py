"""A model's errors on cells that it had not seen: the part that averages away, and the part that stays."""

from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.statistics import Z_90

_STAGES, _CHARGES_A_STAGE = 6, 15
_MOST_STRETCH = 1.6
# One cell shows nothing of how cells differ; in public data that is about this share of rated capacity.
_LONE_CELL_BIAS = 0.03


@dataclass(frozen=True)
class ValidationErrors:
    """All in shares of rated capacity."""

    std_scale: float = 1.0
    """Turns the model's own figure into the standard deviation of a piece's own error."""
    bias_std: float = 0.0
    """What the readings of one cell share, at one stage of its life."""
    centre: float = 1.0
    stretch: float = 1.0
    """An unsure reading leans to `centre`, and the mean of many keeps that lean unless stretched by this."""
    pooled_bias_std: float = 0.0

    def __post_init__(self) -> None:
        if not all(0 <= value < 1e3 for value in vars(self).values()):
            raise ValueError("its errors are no numbers")

    def unshrunk(self, share: Floats, std: Floats) -> tuple[Floats, Floats]:
        """Readings as a tracker should take them."""
        return self.centre + self.stretch * (share - self.centre), self.stretch * std


def measure_errors(labels: Floats, group: Ints, which: Ints, share: Floats, std: Floats) -> ValidationErrors:
    """`share` and `std` are readings of the pieces `which`; the others have a value for each piece."""
    from scipy import stats

    stage = np.zeros(len(labels), np.int64)
    for k in np.unique(group):
        own = np.flatnonzero(group == k)
        stages = np.clip(len(own) // _CHARGES_A_STAGE, 1, _STAGES)
        stage[own[np.argsort(labels[own])]] = k * _STAGES + np.arange(len(own)) * stages // len(own)
    stage = np.unique(stage[which], return_inverse=True)[1]
    read, true = (
        np.bincount(stage, v / std**2) / np.bincount(stage, std**-2) for v in (share, labels[which])
    )
    centre = float(labels.mean())
    slope = (read - centre) @ (true - centre) / ((read - centre) @ (read - centre) + 1e-12)
    stretch = float(np.clip(slope, 1, _MOST_STRETCH))
    # A few cells may have erred little by luck, and nothing in a tracked figure would make up for that.
    few = stats.t.ppf(0.95, max(len(np.unique(group)), 2)) / Z_90
    floor = _LONE_CELL_BIAS if len(np.unique(group)) == 1 else 0.0
    scatter = np.abs(share - labels[which] - (read - true)[stage]) / std
    return ValidationErrors(
        max(float(np.quantile(scatter, 0.9)) / Z_90, 1e-4),
        max(float(np.sqrt(np.mean((read - true) ** 2))), floor),
        centre,
        stretch,
        max(float(few * np.sqrt(np.mean((centre + stretch * (read - centre) - true) ** 2))), floor),
    )
