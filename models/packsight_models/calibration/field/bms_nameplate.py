"""Notice a BMS that may never have learnt any capacity but the rated one."""

import numpy as np

from packsight_models.numerics.arrays import Floats, Mask

_WITHIN = 0.015


def matches_nameplate(bms_capacity_ah: Floats, rated_ah: float) -> Mask:
    return np.abs(bms_capacity_ah / rated_ah - 1) < _WITHIN
