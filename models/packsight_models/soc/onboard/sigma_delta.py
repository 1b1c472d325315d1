"""Sigma-delta SoC estimators, which need comparators and low-pass filters and no matrices.

They follow Liu, Tang and Widanage, "Light-weighted Battery State of Charge Estimation based on the
Sigma-delta Technique". Their voltage model f(x, I) is here the cell profile's; with an OCV-R profile that is
their eq. 2. "Our eq." refers to docs/methods/soc-sigma-delta.md.
"""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.protocol.timestamps import HOUR_S
from packsight_models.soc.interface import (
    COUNTED_S,
    CURRENT_A,
    JUMP_VARIANCE,
    MEAN_A,
    STEP_S,
    TEMPERATURE_C,
    VOLTAGE_V,
    Estimator,
    SocState,
)
from packsight_models.soc.onboard.two_state import clip, counted_soc_step, initial_dynamics
from packsight_models.soc.tabulated_model import (
    TabulatedModel,
    advance_rc_and_hysteresis,
    open_circuit_v,
    overpotential,
    temperature_index,
)

# The paper's low-pass factors, for one sample a second.
ALPHA_1 = 0.03
"""Factor of the first modulator's feedback filter."""
ALPHA_2 = 0.3
"""Factor of the second modulator's feedback filter."""
BETA = 0.005
"""Factor of the output filter."""

# The other constants are ours. They were chosen by judgement; no tuning run is recorded for them.
_MAX_TICKS = 32
"""The most ticks that one sample is repeated for, which bounds the work on a long interval."""
_FAST_SAMPLING_S = 0.5
"""Below this interval the paper's factors are scaled down with it."""
_FEEDBACK_SOC = 0.25
"""The improved modulator's bit stands for an SoC error of plus or minus this."""
_MAX_INTEGRAL_VS = 0.5
"""Bound of the improved modulator's integrator, in volt-seconds, against wind-up."""
_INITIAL_OUTPUT_TAU_S = 10.0
"""The improved output filter starts with this time constant, to leave a wrong first guess quickly."""
_AGE_PER_OUTPUT_TAU = 3.0
"""That time constant grows by a second for every so many seconds of running."""
_MAX_OUTPUT_TAU_S = 700.0
"""That time constant grows no further than this."""
_MAX_OUTPUT_FACTOR = 0.2
"""Keeps the improved output filter stable when a tick is long."""
_RESTART_SOC_STD = 0.02
"""A gap that leaves the SoC more uncertain than this makes the output filter fast again."""

# Where each value lies in `SocState.values`, with the paper's symbol. This layout is a stored format.
_SOC = 0  # z
_FEEDBACK_1 = 1  # x1
_FEEDBACK_2 = 2  # x2
_INTEGRAL_1 = 3  # s1
_INTEGRAL_2 = 4  # s2
_AGE_S = 5  # The time since the improved estimator started or restarted.
_DYNAMICS = 6


class FirstOrderSigmaDelta(Estimator):
    """The paper's algorithm 1, as printed."""

    name = "sigma-delta-1"
    second_order = False

    def first_values(self, soc: float) -> Floats:
        values = np.zeros(_DYNAMICS)
        values[[_SOC, _FEEDBACK_1, _FEEDBACK_2]] = soc
        return np.append(values, initial_dynamics(self.model))

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        _run_as_printed(self.model, self.second_order, state.values, rows, state.capacity_ah, soc)


class SecondOrderSigmaDelta(FirstOrderSigmaDelta):
    """The paper's algorithm 2, as printed."""

    name = "sigma-delta-2"
    second_order = True


class ImprovedSigmaDelta(FirstOrderSigmaDelta):
    """Algorithm 1 with the coulomb count fed forward, so that the modulator encodes only the count's error.

    The output filter then does not lag behind the SoC, and can be slow enough to remove the modulator's
    ripple.
    """

    name = "sigma-delta"

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        _run_improved(self.model, state.values, rows, state.capacity_ah, soc)


@kernel
def _run_as_printed(
    model: TabulatedModel,
    second_order: bool,
    state: Floats,
    rows: Floats,
    capacity_ah: float,
    soc_out: Floats,
) -> None:
    """Run the paper's algorithm 1 or 2 over the rows (docs/methods/soc-sigma-delta.md, eq. 1 to 3)."""
    parameters = np.empty(model.table.shape[2])
    dynamics = state[_DYNAMICS:]
    table = model.table
    outer_feedback = _FEEDBACK_2 if second_order else _FEEDBACK_1
    for k in range(len(rows)):
        step_s = rows[k, STEP_S]
        voltage_v = rows[k, VOLTAGE_V]
        # The count moves only the profile's hysteresis: the paper's estimators count no charge.
        soc_step = rows[k, MEAN_A] * step_s / HOUR_S / capacity_ah
        advance_rc_and_hysteresis(model, dynamics, step_s, rows[k, MEAN_A], soc_step)

        if not math.isnan(voltage_v):
            knot_position = temperature_index(model.temperature_knots_c, rows[k, TEMPERATURE_C])
            surface_offset, overpotential_v = overpotential(
                model, dynamics, knot_position, state[_SOC], rows[k, CURRENT_A], parameters
            )
            factor_scale = step_s if 0 < step_s < _FAST_SAMPLING_S else 1.0
            for _ in range(_tick_count(step_s)):
                feedback_v = open_circuit_v(table, state[outer_feedback] + surface_offset) + overpotential_v
                bit = _modulate(
                    state, _INTEGRAL_1, _FEEDBACK_1, voltage_v - feedback_v, ALPHA_1 * factor_scale
                )
                if second_order:
                    inner_v = open_circuit_v(table, state[_FEEDBACK_1] + surface_offset) + overpotential_v
                    bit = _modulate(
                        state, _INTEGRAL_2, _FEEDBACK_2, inner_v - feedback_v, ALPHA_2 * factor_scale
                    )
                state[_SOC] += BETA * factor_scale * (bit - state[_SOC])
        soc_out[k] = state[_SOC]


@kernel_helper
def _modulate(state: Floats, integral_at: int, feedback_at: int, error_v: float, alpha: float) -> float:
    """Integrate the error, compare with zero, and low-pass the bit into the feedback. Return the bit."""
    state[integral_at] += error_v
    bit = 1.0 if state[integral_at] > 0 else 0.0
    state[feedback_at] += alpha * (bit - state[feedback_at])
    return bit


@kernel_helper
def _tick_count(step_s: float) -> int:
    """Return how often to repeat a sample. The factors are for 1 Hz, so it is once a second."""
    return max(1, int(min(step_s + 0.5, _MAX_TICKS)))


@kernel
def _run_improved(
    model: TabulatedModel, state: Floats, rows: Floats, capacity_ah: float, soc_out: Floats
) -> None:
    """Run the modulator on the count's error over the rows (docs/methods/soc-sigma-delta.md, eq. 4 to 6)."""
    parameters = np.empty(model.table.shape[2])
    dynamics = state[_DYNAMICS:]
    table = model.table
    for k in range(len(rows)):
        soc_step = counted_soc_step(rows[k], capacity_ah)
        advance_rc_and_hysteresis(model, dynamics, rows[k, STEP_S], rows[k, MEAN_A], soc_step)
        if rows[k, JUMP_VARIANCE] > _RESTART_SOC_STD**2:
            state[_AGE_S] = 0.0

        soc = state[_SOC] + soc_step
        soc_error = state[_FEEDBACK_1] - state[_SOC]
        integral_vs = state[_INTEGRAL_1]
        if not math.isnan(rows[k, VOLTAGE_V]):
            knot_position = temperature_index(model.temperature_knots_c, rows[k, TEMPERATURE_C])
            surface_offset, overpotential_v = overpotential(
                model, dynamics, knot_position, soc, rows[k, CURRENT_A], parameters
            )
            measured_ocv_v = rows[k, VOLTAGE_V] - overpotential_v
            ticks = _tick_count(rows[k, COUNTED_S])
            tick_s = rows[k, COUNTED_S] / ticks
            modulator_tick_s = min(tick_s, 1.0)
            for _ in range(ticks):
                # Integrate (our eq. 4), compare and feed back (eq. 5), and filter the output (eq. 6).
                error_v = measured_ocv_v - open_circuit_v(table, soc + soc_error + surface_offset)
                integral_vs = clip(
                    integral_vs + error_v * modulator_tick_s, -_MAX_INTEGRAL_VS, _MAX_INTEGRAL_VS
                )
                bit = math.copysign(_FEEDBACK_SOC, integral_vs)
                soc_error += ALPHA_1 * modulator_tick_s * (bit - soc_error)
                state[_AGE_S] += tick_s
                soc += soc_error * _output_factor(tick_s, state[_AGE_S])

        soc = clip(soc, 0.0, 1.0)
        state[_SOC] = soc
        state[_FEEDBACK_1] = soc + soc_error
        state[_INTEGRAL_1] = integral_vs
        soc_out[k] = soc


@kernel_helper
def _output_factor(tick_s: float, age_s: float) -> float:
    """Return the improved output filter's factor, which starts large and shrinks with age."""
    tau_s = min(_INITIAL_OUTPUT_TAU_S + age_s / _AGE_PER_OUTPUT_TAU, _MAX_OUTPUT_TAU_S)
    return min(tick_s / tau_s, _MAX_OUTPUT_FACTOR)
