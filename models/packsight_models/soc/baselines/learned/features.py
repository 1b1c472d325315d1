"""The inputs of the learned SoC models: the present sample, and running means of voltage and current."""

import math
from collections.abc import Mapping

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.soc.interface import CURRENT_A, JUMP_VARIANCE, STEP_S, TEMPERATURE_C, VOLTAGE_V

_MEAN_TAU_S = (10.0, 60.0, 400.0)
"""Time constants of the running means, chosen by judgement to span a cell's RC dynamics."""
_MIN_STEP_S = 1e-3
"""Shorter intervals count as this one, so that the first sample's weight is defined."""
_MAX_STDS = 8
"""A standardised feature is limited to this, because a model's output means nothing far from its data."""

# The columns of the features: a voltage and a C-rate for the present and for each mean, then the temperature.
PRESENT_V = 0
PRESENT_C_RATE = 1
_FIRST_MEAN = 2
MINUTE_MEAN_V = 4
MINUTE_MEAN_C_RATE = 5
TEMPERATURE = 8
FEATURE_COUNT = 9

# The state holds the latest features, except that the last entry is the age of the means. It is a stored
# format.
STATE_SIZE = FEATURE_COUNT
_AGE_S = STATE_SIZE - 1


@kernel
def running_features(state: Floats, rows: Floats, capacity_ah: float) -> Floats:
    """Return the features of each row, advancing `state` (docs/methods/soc-learned.md, eq. 1).

    They are NaN until there has been a voltage. A later row without one repeats the last features.
    """
    features = np.full((len(rows), FEATURE_COUNT), np.nan)
    for k in range(len(rows)):
        if not math.isnan(rows[k, VOLTAGE_V]):
            _take_sample(state, rows[k], capacity_ah)
        if state[PRESENT_V] != 0:
            for column in range(TEMPERATURE):
                features[k, column] = state[column]
            features[k, TEMPERATURE] = rows[k, TEMPERATURE_C]
    return features


@kernel_helper
def _take_sample(state: Floats, row: Floats, capacity_ah: float) -> None:
    step_s = max(row[STEP_S], _MIN_STEP_S)
    is_restart = state[PRESENT_V] == 0 or row[JUMP_VARIANCE] > 0
    state[_AGE_S] = step_s if is_restart else state[_AGE_S] + step_s
    state[PRESENT_V] = row[VOLTAGE_V]
    state[PRESENT_C_RATE] = row[CURRENT_A] / capacity_ah
    for i in range(len(_MEAN_TAU_S)):
        # While the mean is younger than its time constant, it is the plain mean of the samples so far.
        weight = max(1 - math.exp(-step_s / _MEAN_TAU_S[i]), step_s / state[_AGE_S])
        mean_v_at = _FIRST_MEAN + 2 * i
        state[mean_v_at] += weight * (state[PRESENT_V] - state[mean_v_at])
        state[mean_v_at + 1] += weight * (state[PRESENT_C_RATE] - state[mean_v_at + 1])


def standardise(features: Floats, weights: Mapping[str, Floats]) -> Floats:
    """Scale features by a model's `mean` and `scale`. A missing temperature takes the training mean."""
    standardised = np.nan_to_num((features - weights["mean"]) / weights["scale"])
    return np.asarray(np.clip(standardised, -_MAX_STDS, _MAX_STDS))
