"""The two-state cell model that the Kalman, H-infinity and particle filters share.

The states are the SoC and one RC voltage, which takes up what the cell profile does not explain. The noise
constants were chosen by judgement; no tuning run is recorded for them.
"""

import math
from typing import NamedTuple

import numpy as np

from packsight_models.cell.profile import ERROR_DOUBLES_AT_V
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.protocol.timestamps import HOUR_S
from packsight_models.soc.interface import (
    COUNTED_S,
    CURRENT_A,
    GUESS_STD,
    JUMP,
    JUMP_VARIANCE,
    MEAN_A,
    STEP_S,
    TEMPERATURE_C,
)
from packsight_models.soc.tabulated_model import (
    ERROR,
    TabulatedModel,
    advance_rc_and_hysteresis,
    overpotential,
    temperature_index,
)

RC_TAU_S = 600.0
"""Time constant of the filter's RC voltage."""
RC_STD_V = 0.015
"""Standard deviation of that voltage in the long run."""
SOC_STD_PER_ROOT_S = 1e-4
"""Random walk of the coulomb count, which comes to 0.6 points of SoC in an hour."""
MAX_SOC_VARIANCE = 4 * GUESS_STD**2
"""However long the voltage is missing, the SoC is at most twice as uncertain as a first guess."""

_ERROR_CORRELATION_S = 60.0
"""The profile's voltage error stays alike for about this long."""
_MIN_STEP_S = 0.1
"""Shorter intervals count as this one, so that a repeated time does not give an infinite variance."""
_MAX_RC_V = 2.0
"""No real cell's RC voltage comes near this; the limit keeps absurd input from overflowing the state."""
_MIN_VARIANCE = 1e-12
"""Keeps rounding from making a variance negative."""

MOMENTS_SIZE = 5
"""A filter's stored state begins with the fields of `Moments`, in their order."""


class Moments(NamedTuple):
    """The mean and the covariance of the two states."""

    soc: float
    rc_v: float
    soc_variance: float
    covariance: float
    rc_variance: float


class Transition(NamedTuple):
    """What one interval does to the two states, and the process noise that it adds."""

    soc_step: float
    rc_decay: float
    soc_noise_variance: float
    rc_noise_variance: float


class Measurement(NamedTuple):
    """The terms of the voltage, which is `OCV(soc + surface_soc_offset) + overpotential_v + rc_v`."""

    surface_soc_offset: float
    overpotential_v: float
    noise_variance: float


def initial_moments(soc: float) -> Floats:
    """Return the stored moments for a first guess of the SoC."""
    return np.array(
        Moments(soc, rc_v=0.0, soc_variance=GUESS_STD**2, covariance=0.0, rc_variance=RC_STD_V**2)
    )


def initial_dynamics(model: TabulatedModel) -> Floats:
    """Return the profile's own states at rest: the hysteresis, then the current in each RC branch."""
    return np.zeros(1 + len(model.tau_s))


@kernel_helper
def load_moments(state: Floats) -> Moments:
    """Read the moments from the start of a stored state."""
    return Moments(state[0], state[1], state[2], state[3], state[4])


@kernel_helper
def store_moments(state: Floats, moments: Moments) -> None:
    """Write the moments to the start of a stored state, within their limits."""
    state[0] = clip(moments.soc, 0.0, 1.0)
    state[1] = clip(moments.rc_v, -_MAX_RC_V, _MAX_RC_V)
    state[2] = max(moments.soc_variance, _MIN_VARIANCE)
    state[3] = moments.covariance
    state[4] = max(moments.rc_variance, _MIN_VARIANCE)


@kernel_helper
def clip(value: float, low: float, high: float) -> float:
    """Limit one number, which `np.clip` cannot do inside a kernel."""
    return min(max(value, low), high)


@kernel_helper
def counted_soc_step(row: Floats, capacity_ah: float) -> float:
    """Count the change of SoC over a row's interval (docs/methods/soc-alternatives.md, eq. 1)."""
    soc_step: float = row[MEAN_A] * row[COUNTED_S] / HOUR_S / capacity_ah + row[JUMP]
    return soc_step


@kernel_helper
def inflate_for_correlation(variance: float, step_s: float, correlation_s: float) -> float:
    """Raise a measurement's variance so that all the samples within `correlation_s` count as one."""
    return variance * correlation_s / clip(step_s, _MIN_STEP_S, correlation_s)


@kernel
def transition(model: TabulatedModel, dynamics: Floats, row: Floats, capacity_ah: float) -> Transition:
    """Advance `dynamics`; return the transition (docs/methods/soc-alternatives.md, eq. 1 to 3)."""
    soc_step = counted_soc_step(row, capacity_ah)
    advance_rc_and_hysteresis(model, dynamics, row[STEP_S], row[MEAN_A], soc_step)
    rc_decay = math.exp(-row[STEP_S] / RC_TAU_S)
    soc_noise_variance = SOC_STD_PER_ROOT_S**2 * row[COUNTED_S] + row[JUMP_VARIANCE]
    rc_noise_variance = RC_STD_V**2 * (1 - rc_decay**2)
    return Transition(soc_step, rc_decay, soc_noise_variance, rc_noise_variance)


@kernel
def measurement(
    model: TabulatedModel, dynamics: Floats, row: Floats, soc: float, parameters: Floats
) -> Measurement:
    """Return the terms of a row's voltage at `soc` (docs/methods/soc-alternatives.md, eq. 4 to 5).

    `parameters` is scratch space with an entry for each column of the model's table.
    """
    knot_position = temperature_index(model.temperature_knots_c, row[TEMPERATURE_C])
    surface_soc_offset, overpotential_v = overpotential(
        model, dynamics, knot_position, soc, row[CURRENT_A], parameters
    )
    # The factor 3 makes the variance fourfold, and so doubles the error, at ERROR_DOUBLES_AT_V.
    model_variance = parameters[ERROR] ** 2 * (1 + 3 * (overpotential_v / ERROR_DOUBLES_AT_V) ** 2)
    noise_variance = inflate_for_correlation(model_variance, row[STEP_S], _ERROR_CORRELATION_S)
    return Measurement(surface_soc_offset, overpotential_v, noise_variance)
