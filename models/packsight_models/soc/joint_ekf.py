"""One extended Kalman filter over the SoC and everything that could be mistaken for it.

`predict` and `update` are the filter's two steps. The model that they run on is in `joint_state`,
`joint_process` and `joint_measurement`. The constants here were chosen by judgement.
"""

import math
from typing import NamedTuple

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel_helper
from packsight_models.soc.filter_tuning import FilterTuning
from packsight_models.soc.interface import STEP_S, VOLTAGE_V
from packsight_models.soc.joint_measurement import (
    VoltageNoise,
    add_model_error_noise,
    fill_jacobian,
    predict_voltage,
)
from packsight_models.soc.joint_process import (
    Interval,
    add_process_noise,
    linearise_transition,
    predict_state,
    widen_after_gap,
)
from packsight_models.soc.joint_state import CURRENT_BIAS, Workspace
from packsight_models.soc.tabulated_model import TabulatedModel

_OUTLIER_NIS = 6.0
"""A voltage is an outlier if its normalised innovation squared (NIS) is above this."""

INITIAL_TIMING_FACTOR = 0.1
"""The multiple of `VoltageNoise.timing_v2` with which a filter starts. It is adapted within these limits."""
_MIN_TIMING_FACTOR = 1e-3
_MAX_TIMING_FACTOR = 1e3
_ADAPTATION_PER_S = 0.03
_MAX_ADAPTATION_STEP_S = 15.0
"""A row counts for its interval in the adaptation, but for at least a second and at most this long."""
_MAX_ADAPTATION_NIS = 9.0
"""A larger NIS counts as this one, so that a single wild voltage cannot inflate the noise."""


class UpdateResult(NamedTuple):
    """What one voltage did to a filter."""

    innovation_v: float
    """The measured voltage less the predicted one."""
    variance_v2: float
    """The innovation's variance, widened if it was an outlier."""
    timing_factor: float
    """The adapted factor, to pass to the next update."""


@kernel_helper
def predict(
    model: TabulatedModel,
    tuning: FilterTuning,
    interval: Interval,
    capacity_ah: float,
    state: Floats,
    covariance: Floats,
    work: Workspace,
) -> None:
    """Advance the state and its covariance to the next row (docs/methods/soc-filter.md, eq. 4 to 8)."""
    soc_step = predict_state(model, tuning, interval, state, work.decay)
    linearise_transition(interval, work)
    _predict_covariance(covariance, work.decay, work.bias_coupling, work.load_noise)
    add_process_noise(tuning, interval, soc_step, capacity_ah, work.decay, covariance)
    if interval.soc_jump_variance:
        widen_after_gap(interval.soc_jump_variance, capacity_ah, covariance)


@kernel_helper
def update(
    model: TabulatedModel,
    noise: VoltageNoise,
    row: Floats,
    linearisation_soc: float,
    linearisation_std: float,
    timing_factor: float,
    state: Floats,
    covariance: Floats,
    work: Workspace,
) -> UpdateResult:
    """Correct the state with the row's voltage (docs/methods/soc-filter-update.md, eq. 1 to 10).

    Args:
        model: The cell.
        noise: The size of the voltage's errors at this row.
        row: The row, whose voltage must not be NaN.
        linearisation_soc: The SoC about which the model is linearised. The default estimator passes the
            filter's own SoC, and the smoother that of its previous pass.
        linearisation_std: The standard deviation of that SoC.
        timing_factor: The multiple of `noise.timing_v2` that this filter has found so far.
        state: Updated in place.
        covariance: Updated in place.
        work: As `predict` left it. Afterwards it holds this update's Jacobian and gain.
    """
    prediction = predict_voltage(model, state, row, linearisation_soc, linearisation_std, work.parameters)
    fill_jacobian(model, state, prediction, work.parameters, work.jacobian)
    add_model_error_noise(noise, prediction.curvature_v, work.decay, covariance)

    innovation_v = row[VOLTAGE_V] - prediction.voltage_v
    timing_v2 = timing_factor * noise.timing_v2
    variance_v2 = innovation_variance(
        covariance, work.jacobian, noise.white_v2 + timing_v2, work.cross_covariance
    )

    nis = innovation_v**2 / variance_v2
    adapted_factor = _adapt_timing_factor(timing_factor, nis, timing_v2 / variance_v2, row[STEP_S])
    variance_v2 = _gate_outlier(variance_v2, nis)

    fill_gain(work.cross_covariance, variance_v2, work.gain)
    apply_gain(work.gain, innovation_v, work.cross_covariance, state, covariance)
    return UpdateResult(innovation_v, variance_v2, adapted_factor)


@kernel_helper
def _predict_covariance(covariance: Floats, decay: Floats, bias_coupling: Floats, load_noise: Floats) -> None:
    """Replace P by F P F' + u u', where u is `load_noise`.

    F is `decay` on the diagonal, followed by the bias's pull on the other states. Applying those two parts in
    turn is much cheaper than multiplying matrices.
    """
    size = len(decay)
    for i in range(size):
        row_decay = decay[i]
        row_noise = load_noise[i]
        for j in range(size):
            covariance[i, j] = covariance[i, j] * row_decay * decay[j] + row_noise * load_noise[j]
    for i in range(size):
        coupling = bias_coupling[i]
        if coupling != 0:
            for j in range(size):
                covariance[i, j] -= coupling * covariance[CURRENT_BIAS, j]
            for j in range(size):
                covariance[j, i] -= coupling * covariance[j, CURRENT_BIAS]


@kernel_helper
def innovation_variance(
    covariance: Floats, jacobian: Floats, noise_variance: float, cross_covariance: Floats
) -> float:
    """Return S = H P H' + R, and leave P H' in `cross_covariance`."""
    variance = noise_variance
    for i in range(len(jacobian)):
        total = 0.0
        for j in range(len(jacobian)):
            total += covariance[i, j] * jacobian[j]
        cross_covariance[i] = total
        variance += total * jacobian[i]
    return variance


@kernel_helper
def fill_gain(cross_covariance: Floats, variance: float, gain: Floats) -> None:
    """Fill `gain` with the Kalman gain, K = P H' / S."""
    for i in range(len(gain)):
        gain[i] = cross_covariance[i] / variance


@kernel_helper
def apply_gain(
    gain: Floats, innovation: float, cross_covariance: Floats, state: Floats, covariance: Floats
) -> None:
    """Add K times the innovation to the state, and subtract K H P from its covariance."""
    for i in range(len(state)):
        state_gain = gain[i]
        state[i] += state_gain * innovation
        for j in range(len(state)):
            covariance[i, j] -= state_gain * cross_covariance[j]


@kernel_helper
def _gate_outlier(variance_v2: float, nis: float) -> float:
    """Widen an outlier's variance until it is just inside the gate.

    It is not dropped, because a filter that is truly wrong must still be able to recover.
    """
    return variance_v2 * max(1.0, nis / _OUTLIER_NIS)


@kernel_helper
def _adapt_timing_factor(factor: float, nis: float, timing_share: float, step_s: float) -> float:
    """Raise the timing noise if innovations are larger than expected, and lower it if they are smaller.

    `timing_share` is the share of the innovation's variance that the timing noise accounts for.
    """
    rate = _ADAPTATION_PER_S * min(max(step_s, 1.0), _MAX_ADAPTATION_STEP_S)
    excess = min(nis, _MAX_ADAPTATION_NIS) - 1
    adapted = factor * (1 + rate * excess * math.sqrt(timing_share))
    return min(max(adapted, _MIN_TIMING_FACTOR), _MAX_TIMING_FACTOR)
