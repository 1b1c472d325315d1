"""The smoother's two passes: one joint filter forwards, and the modified Bryson-Frazier smoother backwards.

The Bryson-Frazier form gives the Rauch-Tung-Striebel smoother's result without inverting a matrix.
"""

import math
from typing import NamedTuple

import numpy as np

from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.soc import joint_ekf
from packsight_models.soc.filter_bank import tuning_for_row
from packsight_models.soc.filter_tuning import FilterTuning
from packsight_models.soc.interface import CURRENT_A, VOLTAGE_V
from packsight_models.soc.joint_measurement import expected_noise
from packsight_models.soc.joint_process import describe_interval, fill_bias_coupling, update_activity
from packsight_models.soc.joint_state import CURRENT_BIAS, SOC, Workspace, clip_resistance_error
from packsight_models.soc.tabulated_model import TabulatedModel

FULL_SOC_STD = 0.002
"""The standard deviation of the pseudo-measurement "the cell is full". Chosen by judgement."""

# Rounding can take a smoothed variance out of its possible range.
_MIN_SOC_VARIANCE = 1e-8
_MAX_SOC_VARIANCE = 1.0


class PassStart(NamedTuple):
    """The filter with which a forward pass begins. The pass advances its arrays in place."""

    state: Floats
    covariance: Floats
    timing_factor: float
    previous_a: float
    activity_a2: float


class FilterHistory(NamedTuple):
    """What the backward pass needs of each row of the forward pass.

    The first four are shaped (rows, states). A row without a measurement has an inverse variance of 0, and
    its Jacobian, gain and innovation are not read.
    """

    decay: Floats
    jacobian: Floats
    gain: Floats
    soc_covariance: Floats
    """The covariance of the SoC with each state, after the update."""
    soc: Floats
    """The SoC after the update."""
    soc_per_a: Floats
    innovation: Floats
    inverse_variance: Floats
    """One over the innovation's variance."""


def new_history(row_count: int, state_count: int) -> FilterHistory:
    """Allocate the history of a forward pass."""
    return FilterHistory(
        decay=np.zeros((row_count, state_count)),
        jacobian=np.zeros((row_count, state_count)),
        gain=np.zeros((row_count, state_count)),
        soc_covariance=np.zeros((row_count, state_count)),
        soc=np.zeros(row_count),
        soc_per_a=np.zeros(row_count),
        innovation=np.zeros(row_count),
        inverse_variance=np.zeros(row_count),
    )


@kernel
def forward_pass(
    model: TabulatedModel,
    usual_tuning: FilterTuning,
    no_temperature_tuning: FilterTuning,
    capacity_ah: float,
    rows: Floats,
    start: PassStart,
    linearisation_soc: Floats,
    linearisation_std: Floats,
    is_full: Mask,
    work: Workspace,
    history: FilterHistory,
) -> None:
    """Run one joint filter and fill `history` (docs/methods/soc-filter-update.md, eq. 1 to 10).

    The model is linearised about the given SoC of each row, and not about the filter's own. Where `is_full`,
    the filter is told that the SoC is 1, in place of the voltage.
    """
    state, covariance, timing_factor, previous_a, activity_a2 = start
    for k in range(len(rows)):
        row = rows[k]
        tuning = tuning_for_row(row, usual_tuning, no_temperature_tuning)
        interval = describe_interval(tuning, row, previous_a, activity_a2, capacity_ah)
        joint_ekf.predict(model, tuning, interval, capacity_ah, state, covariance, work)
        activity_a2 = update_activity(activity_a2, previous_a, row)
        previous_a = row[CURRENT_A]

        if is_full[k]:
            innovation, variance = _update_with_full_cell(state, covariance, work)
        elif math.isnan(row[VOLTAGE_V]):
            innovation = 0.0
            variance = math.inf
        else:
            soc = min(max(linearisation_soc[k], 0.0), 1.0)
            noise = expected_noise(model, tuning, state, row, soc, activity_a2, work.parameters)
            innovation, variance, timing_factor = joint_ekf.update(
                model, noise, row, soc, linearisation_std[k], timing_factor, state, covariance, work
            )
            clip_resistance_error(state)

        history.soc[k] = state[SOC]
        history.soc_per_a[k] = interval.soc_per_a
        history.innovation[k] = innovation
        history.inverse_variance[k] = 1 / variance
        for i in range(len(state)):
            history.decay[k, i] = work.decay[i]
            history.jacobian[k, i] = work.jacobian[i]
            history.gain[k, i] = work.gain[i]
            history.soc_covariance[k, i] = covariance[SOC, i]


@kernel_helper
def _update_with_full_cell(state: Floats, covariance: Floats, work: Workspace) -> tuple[float, float]:
    """Correct the state with the measurement "the SoC is 1", and return its innovation and variance."""
    for i in range(len(state)):
        work.jacobian[i] = 1.0 if i == SOC else 0.0
    innovation = 1 - state[SOC]
    variance = joint_ekf.innovation_variance(
        covariance, work.jacobian, FULL_SOC_STD**2, work.cross_covariance
    )
    joint_ekf.fill_gain(work.cross_covariance, variance, work.gain)
    joint_ekf.apply_gain(work.gain, innovation, work.cross_covariance, state, covariance)
    return innovation, variance


@kernel
def backward_pass(history: FilterHistory, soc_out: Floats, std_out: Floats) -> None:
    """Smooth the SoC from the last row to the first (docs/methods/soc-smoother.md, eq. 3 to 6).

    `adjoint` and `information` sum up what all later rows say of the present state. A row whose result is not
    finite keeps the value that it had.
    """
    row_count, size = history.decay.shape
    adjoint = np.zeros(size)
    information = np.zeros((size, size))
    information_gain = np.zeros(size)
    bias_coupling = np.zeros(size)
    for k in range(row_count - 1, -1, -1):
        soc, variance = _smoothed_soc(history.soc[k], history.soc_covariance[k], adjoint, information)
        if math.isfinite(soc + variance):
            soc_out[k] = soc
            std_out[k] = math.sqrt(min(max(variance, _MIN_SOC_VARIANCE), _MAX_SOC_VARIANCE))

        if history.inverse_variance[k] != 0:
            _back_through_update(
                history.jacobian[k],
                history.gain[k],
                history.innovation[k],
                history.inverse_variance[k],
                adjoint,
                information,
                information_gain,
            )
        fill_bias_coupling(history.decay[k], history.soc_per_a[k], bias_coupling)
        _back_through_prediction(history.decay[k], bias_coupling, adjoint, information)


@kernel_helper
def _smoothed_soc(
    filtered_soc: float, soc_covariance: Floats, adjoint: Floats, information: Floats
) -> tuple[float, float]:
    """Return the SoC and its variance, given the later rows too (eq. 3)."""
    correction = 0.0
    variance_reduction = 0.0
    for i in range(len(adjoint)):
        total = 0.0
        for j in range(len(adjoint)):
            total += information[i, j] * soc_covariance[j]
        correction += soc_covariance[i] * adjoint[i]
        variance_reduction += soc_covariance[i] * total
    return filtered_soc + correction, soc_covariance[SOC] - variance_reduction


@kernel_helper
def _back_through_update(
    jacobian: Floats,
    gain: Floats,
    innovation: float,
    inverse_variance: float,
    adjoint: Floats,
    information: Floats,
    information_gain: Floats,
) -> None:
    """Add one row's measurement to the adjoint and the information (eq. 4 and 5).

    The products with I - K H are multiplied out, so that only vectors are formed. `information_gain` is
    working space for the information matrix times the gain.
    """
    size = len(adjoint)
    gain_adjoint = 0.0
    gain_information_gain = 0.0
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += information[i, j] * gain[j]
        information_gain[i] = total
        gain_adjoint += gain[i] * adjoint[i]
        gain_information_gain += gain[i] * total

    for i in range(size):
        derivative = jacobian[i]
        adjoint[i] += derivative * (innovation * inverse_variance - gain_adjoint)
        row_factor = derivative * (gain_information_gain + inverse_variance) - information_gain[i]
        for j in range(size):
            information[i, j] += row_factor * jacobian[j] - derivative * information_gain[j]


@kernel_helper
def _back_through_prediction(
    decay: Floats, bias_coupling: Floats, adjoint: Floats, information: Floats
) -> None:
    """Take the adjoint and the information back by one row, through the transposed transition (eq. 6)."""
    size = len(adjoint)
    for i in range(size):
        coupling = bias_coupling[i]
        if coupling != 0:
            adjoint[CURRENT_BIAS] -= coupling * adjoint[i]
            for j in range(size):
                information[CURRENT_BIAS, j] -= coupling * information[i, j]
            for j in range(size):
                information[j, CURRENT_BIAS] -= coupling * information[j, i]
    for i in range(size):
        row_decay = decay[i]
        adjoint[i] *= row_decay
        for j in range(size):
            information[i, j] *= row_decay * decay[j]
