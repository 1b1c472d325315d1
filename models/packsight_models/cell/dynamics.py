"""The states of a cell that follow from its current alone: the lagged currents and the hysteresis."""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel


@kernel
def rc_branch_currents(current_a: Floats, step_s: Floats, lag_s: Floats) -> Floats:
    """The current, then its low-pass over each lag, from rest. Row k's current lasts for `step_s[k]`."""
    currents = np.empty((len(current_a), 1 + len(lag_s)))
    for row in range(len(current_a)):
        currents[row, 0] = current_a[row]
    for k in range(len(lag_s)):
        state, last_step, keep = 0.0, 0.0, 1.0
        for row in range(len(current_a)):
            if step_s[row] != last_step:
                last_step = step_s[row]
                keep = math.exp(-last_step / lag_s[k])
            state = keep * state + (1.0 - keep) * current_a[row]
            currents[row, 1 + k] = state
    return currents


@kernel
def advance_hysteresis(state: float, soc_step: float, hysteresis_soc: float) -> float:
    """Plett's one-state hysteresis (Battery Management Systems, vol. 1, ch. 2), from -1 to 1."""
    branch = 1.0 if soc_step > 0 else -1.0
    return branch + (state - branch) * math.exp(-abs(soc_step) / hysteresis_soc)


@kernel
def hysteresis_states(soc_step: Floats, hysteresis_soc: float, state: float) -> Floats:
    """The hysteresis after each change of SoC, from `state`."""
    states = np.empty(len(soc_step))
    for row in range(len(soc_step)):
        state = advance_hysteresis(state, soc_step[row], hysteresis_soc)
        states[row] = state
    return states
