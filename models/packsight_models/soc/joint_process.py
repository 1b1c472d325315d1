"""The joint filter's process model: how the state moves from one row to the next, and how surely.

The equations are in docs/methods/soc-filter.md. The constants here were chosen by judgement.
"""

import math
from typing import NamedTuple

from packsight_models.cell.dynamics import advance_hysteresis, advance_rc_branch, hysteresis_decay
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel_helper
from packsight_models.protocol.timestamps import DAY_S, HOUR_S
from packsight_models.soc.filter_tuning import FilterTuning
from packsight_models.soc.interface import COUNTED_S, CURRENT_A, JUMP, JUMP_VARIANCE, MEAN_A, STEP_S
from packsight_models.soc.joint_state import (
    CURRENT_BIAS,
    FAST_ERROR,
    FIRST_BRANCH_CURRENT,
    HYSTERESIS_STATE,
    RESISTANCE_ERROR,
    SLOW_ERROR,
    SOC,
    Workspace,
)
from packsight_models.soc.tabulated_model import TabulatedModel

_MAX_DENSE_STEP_S = 3.0
"""Up to this interval a row's current stands for all of it. Beyond, it is one sample of a moving load."""
_LOAD_TAU_S = 8.0
"""How long a driving load stays near its present value."""
_BIAS_TAU_S = DAY_S
"""How long the current sensor's bias lasts."""
_SLOW_ERROR_TAU_S = 20_000.0
"""How long the model's slow error lasts while the SoC stands still."""
_MAX_DRIFT_DAYS = 400.0
"""One step adds no more drift than this many days do."""

_ACTIVITY_TAU_S = 60.0
"""The time over which the current's activity is averaged, within the weights below."""
_MIN_ACTIVITY_WEIGHT = 0.05
_MAX_ACTIVITY_WEIGHT = 0.3
_ACTIVITY_FLOOR_SHARE = 0.5
"""The activity is at least this share of the latest squared change, so that it rises at once."""

_MEMORY_LOST_AT_SOC_STD = 0.05
"""After a gap that leaves the SoC this uncertain, the hysteresis and the branch currents are unknown."""
_UNKNOWN_HYSTERESIS_VARIANCE = 0.5
_UNKNOWN_BRANCH_STD_C_RATE = 0.15


class Interval(NamedTuple):
    """What is known of the time between the previous row and this one."""

    step_s: float
    soc_per_a: float
    """The change of SoC that one ampere makes over the interval. It is 0 over a gap."""
    mean_a: float
    end_a: float
    """The current towards the end of the interval."""
    unlogged_std_a: float
    """The standard deviation of the true mean current about `mean_a`."""
    soc_jump: float
    """The change of SoC over a gap, as far as it is known."""
    soc_jump_variance: float


@kernel_helper
def describe_interval(
    tuning: FilterTuning, row: Floats, previous_a: float, activity_a2: float, capacity_ah: float
) -> Interval:
    """Work out the load between the previous row and this one (eq. 3)."""
    step_s = row[STEP_S]
    mean_a = row[MEAN_A]
    end_a = row[MEAN_A]
    unlogged_std_a = 0.0
    if row[COUNTED_S] > _MAX_DENSE_STEP_S:
        end_a = row[CURRENT_A]
        mean_a = (previous_a + end_a) / 2
        change_a2 = (activity_a2 + (end_a - previous_a) ** 2) / 2
        unlogged_share = step_s / (step_s + _LOAD_TAU_S)
        unlogged_std_a = math.sqrt(change_a2 * tuning.unlogged_current_ratio * unlogged_share)
    return Interval(
        step_s=step_s,
        soc_per_a=row[COUNTED_S] / HOUR_S / capacity_ah,
        mean_a=mean_a,
        end_a=end_a,
        unlogged_std_a=unlogged_std_a,
        soc_jump=row[JUMP],
        soc_jump_variance=row[JUMP_VARIANCE],
    )


@kernel_helper
def update_activity(activity_a2: float, previous_a: float, row: Floats) -> float:
    """Return the new activity: the running mean square of the current's change between rows (eq. 2)."""
    # A gap is taken to end at rest.
    change_a: float = row[CURRENT_A] - (previous_a if row[COUNTED_S] else 0.0)
    weight: float = max(_MIN_ACTIVITY_WEIGHT, min(row[STEP_S] / _ACTIVITY_TAU_S, _MAX_ACTIVITY_WEIGHT))
    averaged_a2 = activity_a2 + weight * (change_a**2 - activity_a2)
    return max(averaged_a2, _ACTIVITY_FLOOR_SHARE * change_a**2)


@kernel_helper
def predict_state(
    model: TabulatedModel, tuning: FilterTuning, interval: Interval, state: Floats, decay: Floats
) -> float:
    """Advance the state over the interval (eq. 4 to 6), fill in `decay`, and return the change of SoC."""
    bias_a = state[CURRENT_BIAS] if interval.soc_per_a else 0.0
    soc_step: float = interval.soc_per_a * (interval.mean_a - bias_a) + interval.soc_jump
    _fill_decay(model, tuning, interval.step_s, soc_step, decay)

    state[SOC] += soc_step
    state[CURRENT_BIAS] *= decay[CURRENT_BIAS]
    state[RESISTANCE_ERROR] *= decay[RESISTANCE_ERROR]
    state[SLOW_ERROR] *= decay[SLOW_ERROR]
    state[FAST_ERROR] *= decay[FAST_ERROR]
    state[HYSTERESIS_STATE] = advance_hysteresis(state[HYSTERESIS_STATE], soc_step, model.hysteresis_soc)
    for branch in range(len(model.tau_s)):
        i = FIRST_BRANCH_CURRENT + branch
        # A quick branch has forgotten most of the interval, and follows the sample at its end.
        end_weight = _LOAD_TAU_S / (_LOAD_TAU_S + model.tau_s[branch]) * (1 - decay[i])
        driving_a = interval.mean_a + end_weight * (interval.end_a - interval.mean_a) - bias_a
        state[i] = advance_rc_branch(state[i], driving_a, decay[i])
    return soc_step


@kernel_helper
def _fill_decay(
    model: TabulatedModel, tuning: FilterTuning, step_s: float, soc_step: float, decay: Floats
) -> None:
    decay[SOC] = 1.0
    decay[CURRENT_BIAS] = 1 / (1 + step_s / _BIAS_TAU_S)
    decay[RESISTANCE_ERROR] = 1 / (1 + step_s / tuning.resistance_tau_s)
    decay[SLOW_ERROR] = 1 / (1 + step_s / _SLOW_ERROR_TAU_S + abs(soc_step) / tuning.slow_error_span_soc)
    decay[FAST_ERROR] = math.exp(-step_s / tuning.fast_error_tau_s)
    decay[HYSTERESIS_STATE] = hysteresis_decay(soc_step, model.hysteresis_soc)
    for branch in range(len(model.tau_s)):
        decay[FIRST_BRANCH_CURRENT + branch] = math.exp(-step_s / model.tau_s[branch])


@kernel_helper
def fill_bias_coupling(decay: Floats, soc_per_a: float, bias_coupling: Floats) -> None:
    """Work out how far an ampere of current bias lowers each state. Over a gap it lowers none."""
    bias_coupling[SOC] = soc_per_a
    for i in range(FIRST_BRANCH_CURRENT, len(decay)):
        bias_coupling[i] = 1 - decay[i] if soc_per_a > 0 else 0.0


@kernel_helper
def linearise_transition(interval: Interval, work: Workspace) -> None:
    """Given `work.decay`, fill in how the bias and the unlogged current move each state (eq. 7)."""
    fill_bias_coupling(work.decay, interval.soc_per_a, work.bias_coupling)
    # An error in the mean current reaches the states just as a bias does.
    for i in range(len(work.decay)):
        work.load_noise[i] = work.bias_coupling[i] * interval.unlogged_std_a


@kernel_helper
def add_process_noise(
    tuning: FilterTuning,
    interval: Interval,
    soc_step: float,
    capacity_ah: float,
    decay: Floats,
    covariance: Floats,
) -> None:
    """Add the process noise of the SoC, the current bias and the resistance error (eq. 8)."""
    count_variance = tuning.count_std_per_full_swing**2 * abs(soc_step)
    drift_variance = tuning.drift_std_per_day**2 * min(interval.step_s / DAY_S, _MAX_DRIFT_DAYS)
    covariance[SOC, SOC] += interval.soc_jump_variance + count_variance + drift_variance

    bias_variance = (tuning.bias_std_c_rate * capacity_ah) ** 2
    covariance[CURRENT_BIAS, CURRENT_BIAS] += bias_variance * (1 - decay[CURRENT_BIAS] ** 2)

    resistance_variance = tuning.resistance_std_share**2
    covariance[RESISTANCE_ERROR, RESISTANCE_ERROR] += resistance_variance * (1 - decay[RESISTANCE_ERROR] ** 2)


@kernel_helper
def widen_after_gap(soc_jump_variance: float, capacity_ah: float, covariance: Floats) -> None:
    """Doubt the hysteresis and the branch currents, as far as the cell may have been used during a gap."""
    lost_share = min(soc_jump_variance / _MEMORY_LOST_AT_SOC_STD**2, 1.0)
    covariance[HYSTERESIS_STATE, HYSTERESIS_STATE] = max(
        covariance[HYSTERESIS_STATE, HYSTERESIS_STATE], lost_share * _UNKNOWN_HYSTERESIS_VARIANCE
    )
    branch_variance = lost_share * (_UNKNOWN_BRANCH_STD_C_RATE * capacity_ah) ** 2
    for i in range(FIRST_BRANCH_CURRENT, len(covariance)):
        covariance[i, i] = max(covariance[i, i], branch_variance)
