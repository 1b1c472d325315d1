"""The three plainest SoC methods: coulomb counting, OCV look-up and an observer.

How et al. survey these families in "State of Charge Estimation for Lithium-Ion Batteries Using Model-Based
and Data-Driven Methods: A Review". "Our eq." refers to docs/methods/soc-alternatives.md. The observer's gains
were chosen by judgement; no tuning run is recorded for them.
"""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.protocol.timestamps import HOUR_S
from packsight_models.soc.interface import COUNTED_S, JUMP_VARIANCE, VOLTAGE_V, Estimator, SocState
from packsight_models.soc.onboard import two_state
from packsight_models.soc.onboard.two_state import clip
from packsight_models.soc.tabulated_model import TabulatedModel, ocv_slope, open_circuit_v, soc_at

_PROPORTIONAL_TIME_S = 600.0
"""The observer removes a small SoC error with this time constant."""
_INTEGRAL_TIME_S = 6000.0
"""The observer learns the current sensor's bias with this integral time."""
_SLIDING_SOC_PER_S = 0.002
"""The rate at which the sliding-mode term removes a large SoC error."""
_BOUNDARY_LAYER_SOC = 0.1
"""The sliding-mode term fades out for errors smaller than this."""
_MAX_BIAS_SOC_PER_S = 0.05 / HOUR_S
"""The learnt bias is limited to 0.05 C."""
_SLOPE_HALF_WIDTH_SOC = 0.05
"""The OCV's slope is its secant over this much SoC on either side."""
_MIN_SLOPE_V = 0.4
"""In volts for a full charge. It keeps a flat curve from turning millivolts into a large SoC error."""

# What the voltage is used for.
_NO_CORRECTION = 0
_LOOK_UP = 1
_OBSERVER = 2

# Where each value lies in `SocState.values`. This layout is a stored format.
_SOC = 0
_BIAS_SOC_PER_S = 1
_DYNAMICS = 2


class CoulombCounter(Estimator):
    """Counts charge from the first guess, and never corrects it."""

    name = "coulomb"
    correction = _NO_CORRECTION

    def first_values(self, soc: float) -> Floats:
        return np.append([soc, 0.0], two_state.initial_dynamics(self.model))

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        _count_and_correct(self.model, self.correction, state.values, rows, state.capacity_ah, soc)


class OcvLookUp(CoulombCounter):
    """Subtracts the profile's overpotential from the voltage, and reads the SoC off the OCV curve."""

    name = "ocv"
    correction = _LOOK_UP


class Observer(CoulombCounter):
    """A Luenberger observer with an integral term for the current's bias, and a smoothed sliding mode."""

    name = "observer"
    correction = _OBSERVER


@kernel
def _count_and_correct(
    model: TabulatedModel, correction: int, state: Floats, rows: Floats, capacity_ah: float, soc_out: Floats
) -> None:
    """Count each row's charge, then correct by its voltage (docs/methods/soc-alternatives.md, eq. 6 to 9)."""
    parameters = np.empty(model.table.shape[2])
    dynamics = state[_DYNAMICS:]
    for k in range(len(rows)):
        row = rows[k]
        step = two_state.transition(model, dynamics, row, capacity_ah)
        soc = state[_SOC] + step.soc_step + state[_BIAS_SOC_PER_S] * row[COUNTED_S]

        if correction != _NO_CORRECTION and not math.isnan(row[VOLTAGE_V]):
            terms = two_state.measurement(model, dynamics, row, soc, parameters)
            measured_ocv_v = row[VOLTAGE_V] - terms.overpotential_v
            after_long_gap = row[JUMP_VARIANCE] > _BOUNDARY_LAYER_SOC**2
            if correction == _LOOK_UP or after_long_gap:
                soc = soc_at(model.table, measured_ocv_v) - terms.surface_soc_offset
            else:
                soc_error = _soc_error(model.table, soc + terms.surface_soc_offset, measured_ocv_v)
                soc += _observer_correction(soc_error, row[COUNTED_S])
                state[_BIAS_SOC_PER_S] = _integrate_bias(state[_BIAS_SOC_PER_S], soc_error, row[COUNTED_S])

        state[_SOC] = clip(soc, 0.0, 1.0)
        soc_out[k] = state[_SOC]


@kernel_helper
def _soc_error(table: Floats, surface_soc: float, measured_ocv_v: float) -> float:
    """Convert the voltage's error to an error of SoC (our eq. 7)."""
    slope_v = max(ocv_slope(table, surface_soc, _SLOPE_HALF_WIDTH_SOC), _MIN_SLOPE_V)
    return (measured_ocv_v - open_circuit_v(table, surface_soc)) / slope_v


@kernel_helper
def _observer_correction(soc_error: float, step_s: float) -> float:
    """Return the proportional and sliding-mode correction, which never overshoots the error (our eq. 8)."""
    proportional_rate = soc_error / _PROPORTIONAL_TIME_S
    sliding_rate = _SLIDING_SOC_PER_S * math.tanh(soc_error / _BOUNDARY_LAYER_SOC) ** 3
    size = min(step_s * abs(proportional_rate + sliding_rate), abs(soc_error))
    return math.copysign(size, soc_error)


@kernel_helper
def _integrate_bias(bias_soc_per_s: float, soc_error: float, step_s: float) -> float:
    """Return the new bias (our eq. 9). A large error comes from a wrong start, and would wind it up."""
    if abs(soc_error) < _BOUNDARY_LAYER_SOC / 2:
        bias_soc_per_s += step_s * soc_error / (_PROPORTIONAL_TIME_S * _INTEGRAL_TIME_S)
    return clip(bias_soc_per_s, -_MAX_BIAS_SOC_PER_S, _MAX_BIAS_SOC_PER_S)
