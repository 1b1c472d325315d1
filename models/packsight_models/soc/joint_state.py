"""The joint filter's state vector: its layout, how it starts, and its limits.

The state is the SoC and everything that could be mistaken for it (docs/methods/soc-filter.md, eq. 1). The
constants here were chosen by judgement.
"""

from typing import NamedTuple

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel_helper
from packsight_models.soc.tabulated_model import TabulatedModel

# The entries of the state. Saved `SocState`s hold them in this order.
SOC = 0
CURRENT_BIAS = 1
"""What the current sensor reads at no current, in amperes."""
RESISTANCE_ERROR = 2
"""The cell's resistances are 1 + this times the profile's."""
SLOW_ERROR = 3
"""An error of the model, in volts, that lasts until the SoC moves."""
FAST_ERROR = 4
"""An error of the model, in volts, that lasts for seconds."""
HYSTERESIS_STATE = 5
"""From -1 after a discharge to 1 after a charge."""
FIRST_BRANCH_CURRENT = 6
"""From here on there is one entry for each RC branch's current, in amperes."""

_SOC_MARGIN = 0.01
"""How far the SoC may go below 0 or above 1."""
_MIN_RESISTANCE_ERROR = -0.8
_MAX_RESISTANCE_ERROR = 4.0
_MAX_BIAS_C_RATE = 0.2
_MAX_HYSTERESIS = 1.5

_START_HYSTERESIS_VARIANCE = 0.1
_START_BRANCH_CORRELATION = 0.5
"""The branches' currents are correlated at the start, since one unknown load drove them all."""


class Hypothesis(NamedTuple):
    """What the cell may have been doing before its first row."""

    hysteresis: float
    branch_c_rate: float
    branch_std_c_rate: float
    odds_if_discharging: float
    """The prior weight of this hypothesis if the first row is a discharge."""
    odds_if_resting: float
    odds_if_charging: float


# Saved `SocState`s refer to these by index.
INITIAL_HYPOTHESES = (
    # It was charged, and has rested.
    Hypothesis(
        hysteresis=1.0,
        branch_c_rate=0.0,
        branch_std_c_rate=0.01,
        odds_if_discharging=0.03,
        odds_if_resting=1.0,
        odds_if_charging=0.03,
    ),
    # It was discharged, and has rested.
    Hypothesis(
        hysteresis=-1.0,
        branch_c_rate=0.0,
        branch_std_c_rate=0.03,
        odds_if_discharging=0.03,
        odds_if_resting=1.0,
        odds_if_charging=0.03,
    ),
    # It is in the middle of a drive.
    Hypothesis(
        hysteresis=-0.8,
        branch_c_rate=-0.4,
        branch_std_c_rate=0.25,
        odds_if_discharging=1.0,
        odds_if_resting=0.5,
        odds_if_charging=1.0,
    ),
    # It is in the middle of a charge.
    Hypothesis(
        hysteresis=1.0,
        branch_c_rate=0.4,
        branch_std_c_rate=0.25,
        odds_if_discharging=1e-9,
        odds_if_resting=1e-9,
        odds_if_charging=0.5,
    ),
)


class Workspace(NamedTuple):
    """Arrays that each step of the filter fills in, so that none is allocated for a row.

    All but `parameters` have an entry for each state.
    """

    decay: Floats
    """The share of each state that outlasts the step: the diagonal of the transition matrix."""
    bias_coupling: Floats
    """How far an ampere of current bias lowers each state in the step."""
    load_noise: Floats
    """How far one standard deviation of unlogged current moves each state."""
    jacobian: Floats
    """The derivative of the voltage by each state."""
    cross_covariance: Floats
    """The covariance of each state with the voltage."""
    gain: Floats
    """The Kalman gain."""
    parameters: Floats
    """The circuit's parameters, as `interpolate_table` gives them."""


@kernel_helper
def state_size(model: TabulatedModel) -> int:
    """Return the number of entries in the state."""
    return FIRST_BRANCH_CURRENT + len(model.tau_s)


def new_workspace(model: TabulatedModel) -> Workspace:
    """Allocate the arrays that a filter on this model needs."""
    size = state_size(model)
    return Workspace(
        decay=np.zeros(size),
        bias_coupling=np.zeros(size),
        load_noise=np.zeros(size),
        jacobian=np.zeros(size),
        cross_covariance=np.zeros(size),
        gain=np.zeros(size),
        parameters=np.zeros(model.table.shape[2]),
    )


@kernel_helper
def restart(
    state: Floats, covariance: Floats, soc: float, soc_std: float, hypothesis_index: int, capacity_ah: float
) -> None:
    """Start a filter afresh from an SoC and one of `INITIAL_HYPOTHESES`.

    The current bias and the resistance error keep their values and variances, since they outlast a gap.
    """
    size = len(state)
    bias_variance = covariance[CURRENT_BIAS, CURRENT_BIAS]
    resistance_variance = covariance[RESISTANCE_ERROR, RESISTANCE_ERROR]
    for i in range(size):
        for j in range(size):
            covariance[i, j] = 0.0
    covariance[CURRENT_BIAS, CURRENT_BIAS] = bias_variance
    covariance[RESISTANCE_ERROR, RESISTANCE_ERROR] = resistance_variance

    state[SOC] = soc
    covariance[SOC, SOC] = soc_std**2
    state[SLOW_ERROR] = 0.0
    state[FAST_ERROR] = 0.0

    hypothesis = INITIAL_HYPOTHESES[hypothesis_index]
    state[HYSTERESIS_STATE] = hypothesis.hysteresis
    covariance[HYSTERESIS_STATE, HYSTERESIS_STATE] = _START_HYSTERESIS_VARIANCE
    branch_variance = (hypothesis.branch_std_c_rate * capacity_ah) ** 2
    for i in range(FIRST_BRANCH_CURRENT, size):
        state[i] = hypothesis.branch_c_rate * capacity_ah
        for j in range(FIRST_BRANCH_CURRENT, size):
            covariance[i, j] = branch_variance * (1.0 if i == j else _START_BRANCH_CORRELATION)


@kernel_helper
def clip_resistance_error(state: Floats) -> None:
    """Keep the resistances positive and plausible."""
    state[RESISTANCE_ERROR] = min(max(state[RESISTANCE_ERROR], _MIN_RESISTANCE_ERROR), _MAX_RESISTANCE_ERROR)


@kernel_helper
def clip_state(state: Floats, capacity_ah: float) -> None:
    """Keep the state physically plausible, whatever the voltages were."""
    max_bias_a = _MAX_BIAS_C_RATE * capacity_ah
    state[SOC] = min(max(state[SOC], -_SOC_MARGIN), 1 + _SOC_MARGIN)
    state[CURRENT_BIAS] = min(max(state[CURRENT_BIAS], -max_bias_a), max_bias_a)
    state[HYSTERESIS_STATE] = min(max(state[HYSTERESIS_STATE], -_MAX_HYSTERESIS), _MAX_HYSTERESIS)
    clip_resistance_error(state)
