"""What the learned models see: the present sample, and running means of the voltage and the current."""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel
from packsight_models.soc.interface import CURRENT_A, JUMP_VARIANCE, STEP_S, TEMPERATURE_C, VOLTAGE_V

_MEANS_S = (10.0, 60.0, 400.0)
# The voltage and the C-rate come in pairs: now, and then over each span. The temperature is last.
FEATURES = 2 * (1 + len(_MEANS_S)) + 1
MEMORY_SIZE = FEATURES
_AGE_S = MEMORY_SIZE - 1


@kernel
def features(memory: Floats, rows: Floats, capacity_ah: float) -> Floats:
    """A row of features for each row; NaN until there has been a voltage. Means start afresh after a gap."""
    found = np.full((len(rows), FEATURES), np.nan)
    for k in range(len(rows)):
        if not math.isnan(rows[k, VOLTAGE_V]):
            step_s = max(rows[k, STEP_S], 1e-3)
            fresh = not memory[0] or rows[k, JUMP_VARIANCE] > 0
            memory[_AGE_S] = step_s if fresh else memory[_AGE_S] + step_s
            memory[0], memory[1] = rows[k, VOLTAGE_V], rows[k, CURRENT_A] / capacity_ah
            for i in range(len(_MEANS_S)):
                share = max(1 - math.exp(-step_s / _MEANS_S[i]), step_s / memory[_AGE_S])
                for j in range(2):
                    memory[2 + 2 * i + j] += share * (memory[j] - memory[2 + 2 * i + j])
        if memory[0]:
            for i in range(FEATURES - 1):
                found[k, i] = memory[i]
            found[k, -1] = rows[k, TEMPERATURE_C]
    return found
