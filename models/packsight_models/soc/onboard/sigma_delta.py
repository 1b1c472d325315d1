"""Sigma-delta estimators (Liu, Tang and Widanage): comparators and low-pass filters, and no matrices.

Their model `f(x, I)` is the profile's. With an OCV-R profile, that is the paper's eq. 2.
"""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel
from packsight_models.soc.interface import (
    COUNTED_S,
    CURRENT_A,
    JUMP,
    JUMP_VARIANCE,
    MEAN_A,
    STEP_S,
    TEMPERATURE_C,
    VOLTAGE_V,
    Estimator,
    SocState,
)
from packsight_models.soc.tabulated_model import (
    TabulatedModel,
    advance_rc_and_hysteresis,
    open_circuit_v,
    overpotential,
    temperature_index,
)

# The paper's factors, at one sample a second.
ALPHA_1, ALPHA_2, BETA = 0.03, 0.3, 0.005
_Z, _X1, _X2, _S1, _S2, _AGE_S, _MEMORY = range(7)
# The improved modulator: its reach in SoC, its integrator's bound, and how slow its output filter gets.
_REACH, _BOUND_VS, _SLOWEST_S, _MOST_TICKS = 0.25, 0.5, 700.0, 32


class FirstOrderSigmaDelta(Estimator):
    """Algorithm 1."""

    name = "sigma-delta-1"
    second_order = False

    def first_values(self, soc: float) -> Floats:
        values = np.zeros(_MEMORY + 1 + len(self.model.tau_s))
        values[:_S1] = soc
        return values

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        _as_printed(self.model, self.second_order, state.values, rows, state.capacity_ah, soc)


class SecondOrderSigmaDelta(FirstOrderSigmaDelta):
    """Algorithm 2."""

    name = "sigma-delta-2"
    second_order = True


class ImprovedSigmaDelta(FirstOrderSigmaDelta):
    """The count of charge is fed forward, so that the modulator encodes only the count's error.

    The output filter then lags nothing and can be slow. It starts fast, and the integrator is bounded.
    """

    name = "sigma-delta"

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        _improved(self.model, state.values, rows, state.capacity_ah, soc)


@kernel
def _as_printed(
    model: TabulatedModel, second_order: bool, own: Floats, rows: Floats, capacity_ah: float, soc: Floats
) -> None:
    values, memory, table = np.empty(model.table.shape[2]), own[_MEMORY:], model.table
    for k in range(len(rows)):
        step_s, current_a, voltage_v = rows[k, STEP_S], rows[k, CURRENT_A], rows[k, VOLTAGE_V]
        advance_rc_and_hysteresis(
            model, memory, step_s, rows[k, MEAN_A], rows[k, MEAN_A] * step_s / 3600 / capacity_ah
        )
        heat = temperature_index(model.temperature_knots_c, rows[k, TEMPERATURE_C])
        lead, rest_v = overpotential(model, memory, heat, own[_Z], current_a, values)
        # The factors are for 1 Hz, so a longer interval repeats the step on the same sample.
        for _ in range(0 if math.isnan(voltage_v) else _ticks(step_s)):
            first_v = open_circuit_v(table, own[_X2 if second_order else _X1] + lead) + rest_v
            own[_S1] += voltage_v - first_v
            bit = 1.0 if own[_S1] > 0 else 0.0
            own[_X1] += _factor(ALPHA_1, step_s) * (bit - own[_X1])
            if second_order:
                own[_S2] += open_circuit_v(table, own[_X1] + lead) + rest_v - first_v
                bit = 1.0 if own[_S2] > 0 else 0.0
                own[_X2] += _factor(ALPHA_2, step_s) * (bit - own[_X2])
            own[_Z] += _factor(BETA, step_s) * (bit - own[_Z])
        soc[k] = own[_Z]


@kernel
def _ticks(step_s: float) -> int:
    return max(1, int(min(step_s + 0.5, _MOST_TICKS)))


@kernel
def _factor(at_1_hz: float, step_s: float) -> float:
    return at_1_hz * step_s if 0 < step_s < 0.5 else at_1_hz


@kernel
def _improved(model: TabulatedModel, own: Floats, rows: Floats, capacity_ah: float, soc: Floats) -> None:
    values, memory, table = np.empty(model.table.shape[2]), own[_MEMORY:], model.table
    for k in range(len(rows)):
        step_s, voltage_v = rows[k, STEP_S], rows[k, VOLTAGE_V]
        moved = rows[k, MEAN_A] * rows[k, COUNTED_S] / 3600 / capacity_ah + rows[k, JUMP]
        advance_rc_and_hysteresis(model, memory, step_s, rows[k, MEAN_A], moved)
        if rows[k, JUMP_VARIANCE] > 0.02**2:
            own[_AGE_S] = 0.0
        z, error, total = own[_Z] + moved, own[_X1] - own[_Z], own[_S1]
        if not math.isnan(voltage_v):
            heat = temperature_index(model.temperature_knots_c, rows[k, TEMPERATURE_C])
            lead, rest_v = overpotential(model, memory, heat, z, rows[k, CURRENT_A], values)
            ticks = _ticks(rows[k, COUNTED_S])
            tick_s = rows[k, COUNTED_S] / ticks
            for _ in range(ticks):
                total += (voltage_v - rest_v - open_circuit_v(table, z + error + lead)) * min(tick_s, 1.0)
                total = min(max(total, -_BOUND_VS), _BOUND_VS)
                error += ALPHA_1 * min(tick_s, 1.0) * (math.copysign(_REACH, total) - error)
                own[_AGE_S] += tick_s
                z += error * min(tick_s / min(10 + own[_AGE_S] / 3, _SLOWEST_S), 0.2)
        soc[k] = z = min(max(z, 0.0), 1.0)
        own[_Z], own[_X1], own[_S1] = z, z + error, total
