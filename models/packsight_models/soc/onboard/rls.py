"""Identify one RC pair online by recursive least squares (RLS) with a forgetting factor.

This follows eq. 7 to 14 of Shu et al., "An Adaptive Fusion Estimation Algorithm for State of Charge of
Lithium-ion Batteries Considering Wide Operating Temperature and Degradation". Our current is positive when
charging, so the current's coefficients have the opposite sign to the paper's. The constants were chosen by
judgement; no tuning run is recorded for them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.soc.onboard.two_state import clip

FORGETTING = 0.998
"""The forgetting factor, which remembers about 500 samples. The paper suggests 0.95 to 1."""
_FLAT_C_RATE = 0.02
"""A current that changes by less than this from one sample to the next is flat."""
_PAUSE_AFTER_S = 30.0
"""The identification pauses once the current has been flat for this long."""
_INITIAL_VARIANCES = (100.0, 10.0, 1.0, 1.0)
"""Variances of the four coefficients at the start, large enough for the first samples to decide."""
_MAX_COVARIANCE_TRACE = 200.0
"""Forgetting stops above this, or a poorly excited covariance would grow without bound."""
_INTERVAL_MEAN_SAMPLES = 20.0
"""The coefficients hold for one sampling interval, which is averaged over about this many samples."""
_MIN_RC_DECAY = 0.02
"""The RC pair's time constant is at least a quarter of an interval."""
_MAX_RC_DECAY = 0.998
"""The RC pair's time constant is at most 500 intervals."""

# The first guess, for a typical cell. The first few samples replace it.
_INITIAL_TAU_S = 20.0
_TYPICAL_OCV_V = 3.7
_TYPICAL_R0_DROP_AT_1C_V = 0.05
_TYPICAL_R1_DROP_AT_1C_V = 0.03

# Where each value lies in the state. This layout is a stored format.
_COEFFICIENTS = 0  # Four values: the paper's theta.
_COVARIANCE = 4  # Their 4 × 4 covariance, row by row.
_MEAN_COEFFICIENTS = 20  # Their running mean.
_UPDATE_COUNT = 24
_PREVIOUS_V = 25  # 0 if the previous sample had no voltage.
_PREVIOUS_A = 26
_INTERVAL_S = 27
_FLAT_FOR_S = 28
STATE_SIZE = 29

_Vector: TypeAlias = tuple[float, float, float, float]


class Circuit(NamedTuple):
    """A series resistance and one RC pair behind an open-circuit voltage."""

    r0_ohm: float
    r1_ohm: float
    tau_s: float
    ocv_v: float


@dataclass(frozen=True)
class Identified:
    """The identified circuit after each sample.

    Attributes:
        r0_ohm: The series resistance.
        r1_ohm: The RC pair's resistance.
        tau_s: The RC pair's time constant.
        ocv_v: The open-circuit voltage.
    """

    r0_ohm: Floats
    r1_ohm: Floats
    tau_s: Floats
    ocv_v: Floats


def identify(time_s: Floats, current_a: Floats, voltage_v: Floats, capacity_ah: float) -> Identified:
    """Follow one cell's series resistance, RC pair and OCV through a recording, sample by sample.

    The identification pauses once the current has been flat for 30 s. The arrays are not checked: they must
    be NumPy arrays of one length.

    Args:
        time_s: Rising times in seconds, at a roughly even interval.
        current_a: The current in amperes over the interval that ends at each time, positive when charging.
        voltage_v: The cell's voltage in volts at each time. A NaN is skipped.
        capacity_ah: The cell's capacity in ampere-hours, which sets the first guess and what counts as flat.

    Returns:
        Arrays `r0_ohm`, `r1_ohm`, `tau_s` and `ocv_v`, each with a value for each sample.

    Raises:
        ZeroDivisionError: If `capacity_ah` is 0.
    """
    state = initial_state(
        ocv_v=_TYPICAL_OCV_V,
        r0_ohm=_TYPICAL_R0_DROP_AT_1C_V / capacity_ah,
        r1_ohm=_TYPICAL_R1_DROP_AT_1C_V / capacity_ah,
    )
    step_s = np.diff(time_s, prepend=time_s[:1]).astype(float)
    circuits = _identify_each(state, step_s, current_a.astype(float), voltage_v.astype(float), capacity_ah)
    r0_ohm, r1_ohm, tau_s, ocv_v = circuits.T
    return Identified(r0_ohm, r1_ohm, tau_s, ocv_v)


def initial_state(ocv_v: float, r0_ohm: float, r1_ohm: float) -> Floats:
    """Return the state whose coefficients describe this circuit at one sample a second."""
    decay = math.exp(-1 / _INITIAL_TAU_S)
    coefficients = [(1 - decay) * ocv_v, decay, r0_ohm + (1 - decay) * r1_ohm, -decay * r0_ohm]
    state = np.zeros(STATE_SIZE)
    state[_COEFFICIENTS:_COVARIANCE] = coefficients
    state[_COVARIANCE:_MEAN_COEFFICIENTS] = np.diag(_INITIAL_VARIANCES).ravel()
    state[_MEAN_COEFFICIENTS:_UPDATE_COUNT] = coefficients
    state[_INTERVAL_S] = 1.0
    return state


@kernel
def _identify_each(
    state: Floats, step_s: Floats, current_a: Floats, voltage_v: Floats, capacity_ah: float
) -> Floats:
    """Return the fields of `Circuit` after each sample (docs/methods/soc-h-infinity.md, eq. 8 to 11)."""
    circuits = np.empty((len(step_s), 4))
    for k in range(len(step_s)):
        update(state, step_s[k], current_a[k], voltage_v[k], capacity_ah)
        for column, value in enumerate(circuit(state)):
            circuits[k, column] = value
    return circuits


@kernel
def update(state: Floats, step_s: float, current_a: float, voltage_v: float, capacity_ah: float) -> None:
    """Take one sample into the state (docs/methods/soc-h-infinity.md, eq. 8 to 10)."""
    previous_v = state[_PREVIOUS_V]
    previous_a = state[_PREVIOUS_A]
    has_voltage = not math.isnan(voltage_v)
    state[_PREVIOUS_V] = voltage_v if has_voltage else 0.0
    state[_PREVIOUS_A] = current_a

    is_flat = abs(current_a - previous_a) < _FLAT_C_RATE * capacity_ah
    state[_FLAT_FOR_S] = state[_FLAT_FOR_S] + step_s if is_flat else 0.0
    if state[_FLAT_FOR_S] > _PAUSE_AFTER_S:
        # A flat current says nothing of the circuit, so the running mean stands in.
        for i in range(4):
            state[_COEFFICIENTS + i] = state[_MEAN_COEFFICIENTS + i]
    elif step_s > 0 and previous_v > 0 and has_voltage:
        state[_UPDATE_COUNT] += 1
        state[_INTERVAL_S] += (step_s - state[_INTERVAL_S]) / min(
            state[_UPDATE_COUNT], _INTERVAL_MEAN_SAMPLES
        )
        regressors = (1.0, previous_v, current_a, previous_a)
        _least_squares_step(state, regressors, voltage_v)
        _update_running_mean(state)


@kernel_helper
def _least_squares_step(state: Floats, regressors: _Vector, voltage_v: float) -> None:
    """Update the coefficients and their covariance (our eq. 9; the paper's eq. 12 and 13)."""
    p_phi = (
        _dot(state, _COVARIANCE, regressors),
        _dot(state, _COVARIANCE + 4, regressors),
        _dot(state, _COVARIANCE + 8, regressors),
        _dot(state, _COVARIANCE + 12, regressors),
    )
    innovation_v = voltage_v
    innovation_variance = FORGETTING
    trace = 0.0
    for i in range(4):
        innovation_v -= regressors[i] * state[_COEFFICIENTS + i]
        innovation_variance += regressors[i] * p_phi[i]
        trace += state[_COVARIANCE + 4 * i + i]

    forgetting = FORGETTING if trace < _MAX_COVARIANCE_TRACE else 1.0
    for i in range(4):
        state[_COEFFICIENTS + i] += p_phi[i] / innovation_variance * innovation_v
        # Computing one triangle and mirroring it keeps the covariance exactly symmetric.
        for j in range(i + 1):
            entry = (state[_COVARIANCE + 4 * i + j] - p_phi[i] * p_phi[j] / innovation_variance) / forgetting
            state[_COVARIANCE + 4 * i + j] = entry
            state[_COVARIANCE + 4 * j + i] = entry


@kernel_helper
def _update_running_mean(state: Floats) -> None:
    """Average the coefficients over the samples remembered (our eq. 10; the paper's eq. 14)."""
    effective_samples = (1 - FORGETTING ** state[_UPDATE_COUNT]) / (1 - FORGETTING)
    for i in range(4):
        deviation = state[_COEFFICIENTS + i] - state[_MEAN_COEFFICIENTS + i]
        state[_MEAN_COEFFICIENTS + i] += deviation / effective_samples


@kernel_helper
def _dot(state: Floats, start: int, vector: _Vector) -> float:
    """Multiply the four values at `start` with `vector`, without making an array."""
    total = 0.0
    for i in range(4):
        total += state[start + i] * vector[i]
    return total


@kernel
def circuit(state: Floats) -> Circuit:
    """Convert the coefficients to a circuit (docs/methods/soc-h-infinity.md, eq. 11).

    This is the paper's eq. 10, for a current that ends at its sample instead of starting there.
    """
    decay = clip(state[_COEFFICIENTS + 1], _MIN_RC_DECAY, _MAX_RC_DECAY)
    one_step_ohm = max(state[_COEFFICIENTS + 2], 0.0)
    r0_ohm = clip(-state[_COEFFICIENTS + 3] / decay, 0.0, one_step_ohm)
    r1_ohm = (one_step_ohm - r0_ohm) / (1 - decay)
    tau_s = -state[_INTERVAL_S] / math.log(decay)
    ocv_v = state[_COEFFICIENTS] / (1 - decay)
    return Circuit(r0_ohm, r1_ohm, tau_s, ocv_v)
