"""The plainest families in the review of How et al.: counting, looking up the OCV, and an observer."""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel
from packsight_models.soc.interface import COUNTED_S, JUMP_VARIANCE, VOLTAGE_V, Estimator, SocState
from packsight_models.soc.onboard import two_state
from packsight_models.soc.tabulated_model import TabulatedModel, ocv_slope, open_circuit_v, soc_at

_SOC, _INTEGRAL, _MEMORY = range(3)
_COUNT, _LOOK_UP, _OBSERVE = range(3)
# The observer's proportional and integral times; and its sliding term, which acts on large errors.
_PROPORTIONAL_S, _INTEGRAL_S, _SLIDING_PER_S, _BOUNDARY_SOC = 600.0, 6000.0, 0.002, 0.1
_LEAST_SLOPE_V, _LARGEST_BIAS_PER_S = 0.4, 0.05 / 3600


class CoulombCounter(Estimator):
    """It never corrects its first guess."""

    name = "coulomb"
    kind = _COUNT

    def first_values(self, soc: float) -> Floats:
        return np.append(soc, np.zeros(_MEMORY + len(self.model.tau_s)))

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        _estimate(self.model, self.kind, state.values, rows, state.capacity_ah, soc)


class OcvLookUp(CoulombCounter):
    """The voltage less the profile's overpotential, read off the curve."""

    name = "ocv"
    kind = _LOOK_UP


class Observer(CoulombCounter):
    """A Luenberger observer with an integral term for the current's bias, and a smoothed sliding mode."""

    name = "observer"
    kind = _OBSERVE


@kernel
def _estimate(
    model: TabulatedModel, kind: int, own: Floats, rows: Floats, capacity_ah: float, soc: Floats
) -> None:
    values, memory = np.empty(model.table.shape[2]), own[_MEMORY:]
    for k in range(len(rows)):
        row, step_s = rows[k], rows[k, COUNTED_S]
        s = own[_SOC] + two_state.transition(model, memory, row, capacity_ah)[0] + own[_INTEGRAL] * step_s
        if kind != _COUNT and not math.isnan(row[VOLTAGE_V]):
            lead, rest_v, _ = two_state.measurement(model, memory, row, s, values)
            if kind == _LOOK_UP or row[JUMP_VARIANCE] > _BOUNDARY_SOC**2:
                s = soc_at(model.table, row[VOLTAGE_V] - rest_v) - lead
            else:
                slope = max(ocv_slope(model.table, s + lead, 0.05), _LEAST_SLOPE_V)
                error = (row[VOLTAGE_V] - rest_v - open_circuit_v(model.table, s + lead)) / slope
                sliding = _SLIDING_PER_S * math.tanh(error / _BOUNDARY_SOC) ** 3
                s += math.copysign(min(step_s * abs(error / _PROPORTIONAL_S + sliding), abs(error)), error)
                if abs(error) < _BOUNDARY_SOC / 2:
                    integral = own[_INTEGRAL] + step_s * error / (_PROPORTIONAL_S * _INTEGRAL_S)
                    own[_INTEGRAL] = min(max(integral, -_LARGEST_BIAS_PER_S), _LARGEST_BIAS_PER_S)
        own[_SOC] = soc[k] = min(max(s, 0.0), 1.0)
