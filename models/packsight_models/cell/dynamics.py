"""The states of a cell that follow from its current alone: the RC branch currents and the hysteresis."""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper


@kernel_helper
def advance_rc_branch(branch_a: float, current_a: float, decay: float) -> float:
    """Return the current through an RC branch's resistor after one step (docs/methods/cell-model.md, eq. 4).

    `decay` is exp(-step / tau).
    """
    return decay * branch_a + (1.0 - decay) * current_a


@kernel
def rc_branch_currents(current_a: Floats, step_s: Floats, tau_s: Floats) -> Floats:
    """Follow the RC branches' currents, starting from rest (docs/methods/cell-model.md, eq. 4).

    Args:
        current_a: The cell's current at each row.
        step_s: How long each row's current lasts.
        tau_s: The time constant of each branch.

    Returns:
        Amperes, shaped (rows, 1 + branches). The first column is `current_a` itself.
    """
    currents_a = np.empty((len(current_a), 1 + len(tau_s)))
    for row in range(len(current_a)):
        currents_a[row, 0] = current_a[row]
    for branch in range(len(tau_s)):
        branch_a = 0.0
        previous_step_s = 0.0
        decay = 1.0
        for row in range(len(current_a)):
            # Most logs have a fixed interval, so the exponential is seldom computed.
            if step_s[row] != previous_step_s:
                previous_step_s = step_s[row]
                decay = math.exp(-step_s[row] / tau_s[branch])
            branch_a = advance_rc_branch(branch_a, current_a[row], decay)
            currents_a[row, 1 + branch] = branch_a
    return currents_a


@kernel_helper
def hysteresis_decay(soc_step: float, hysteresis_soc: float) -> float:
    """Return the share of the hysteresis state that outlasts a change of SoC."""
    return math.exp(-abs(soc_step) / hysteresis_soc)


@kernel_helper
def advance_hysteresis(state: float, soc_step: float, hysteresis_soc: float) -> float:
    """Return the hysteresis state after a change of SoC (docs/methods/cell-model.md, eq. 5).

    This is Plett's one-state model (Battery Management Systems, vol. 1, ch. 2).
    """
    limit = 1.0 if soc_step > 0 else -1.0
    return limit + (state - limit) * hysteresis_decay(soc_step, hysteresis_soc)


@kernel
def hysteresis_states(soc_step: Floats, hysteresis_soc: float, state: float) -> Floats:
    """Follow the hysteresis state over a series of rows (docs/methods/cell-model.md, eq. 5).

    Args:
        soc_step: Each row's change of SoC, as a fraction.
        hysteresis_soc: The change of SoC that moves the state 63% of the way to -1 or 1.
        state: The state before the first row, from -1 after a discharge to 1 after a charge.

    Returns:
        The state after each row.
    """
    states = np.empty(len(soc_step))
    for row in range(len(soc_step)):
        state = advance_hysteresis(state, soc_step[row], hysteresis_soc)
        states[row] = state
    return states
