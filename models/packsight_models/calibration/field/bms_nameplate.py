"""Detect a BMS that may never have learnt any capacity but the rated one."""

import numpy as np

from packsight_models.numerics.arrays import Floats, Mask

_TOLERANCE = 0.015
"""How near the rating a capacity must be to match it, as a fraction. It was chosen by judgement."""


def matches_nameplate(bms_capacity_ah: Floats, rated_ah: float) -> Mask:
    """Tell whether each capacity that a BMS counts with is just the rated capacity."""
    return np.abs(bms_capacity_ah / rated_ah - 1) < _TOLERANCE
