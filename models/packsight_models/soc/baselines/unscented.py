"""The unscented Kalman filter (Li's thesis, ch. 3), with the noise that its eq. 3.46 and 3.49 leave out."""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel
from packsight_models.soc.interface import GUESS_STD, VOLTAGE_V, Estimator, SocState
from packsight_models.soc.onboard import two_state
from packsight_models.soc.onboard.two_state import P_SS, P_SV, P_VV, RC_V, SIZE, SOC
from packsight_models.soc.tabulated_model import TabulatedModel, open_circuit_v

# Van der Merwe's points for alpha 1, beta 2 and kappa 1.
_SPREAD = math.sqrt(3.0)
_CENTRE_MEAN, _CENTRE_VARIANCE, _OUTER = 1 / 3, 1 / 3 + 2, 1 / 6


class Ukf(Estimator):
    name = "ukf"

    def first_values(self, soc: float) -> Floats:
        return np.append(two_state.first_moments(soc), np.zeros(1 + len(self.model.tau_s)))

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        _filter(self.model, state.values, rows, state.capacity_ah, soc, std)


@kernel
def _filter(
    model: TabulatedModel, own: Floats, rows: Floats, capacity_ah: float, soc: Floats, std: Floats
) -> None:
    values, memory, volts = np.empty(model.table.shape[2]), own[SIZE:], np.empty(5)
    for k in range(len(rows)):
        # The transition is linear, so sigma points would give exactly these moments.
        moved, keep, q_ss, q_vv = two_state.transition(model, memory, rows[k], capacity_ah)
        s, v = own[SOC] + moved, keep * own[RC_V]
        ss, sv, vv = min(own[P_SS] + q_ss, 4 * GUESS_STD**2), keep * own[P_SV], keep**2 * own[P_VV] + q_vv
        if not math.isnan(rows[k, VOLTAGE_V]):
            lead, rest_v, total = two_state.measurement(model, memory, rows[k], s, values)
            a, b, c = math.sqrt(ss), sv / math.sqrt(ss), math.sqrt(max(vv - sv**2 / ss, 0.0))
            by_s, by_v = (0.0, a, 0.0, -a, 0.0), (0.0, b, c, -b, -c)
            mean_v = with_s = with_v = 0.0
            for i in range(5):
                volts[i] = open_circuit_v(model.table, s + _SPREAD * by_s[i] + lead) + v + _SPREAD * by_v[i]
                mean_v += (_OUTER if i else _CENTRE_MEAN) * volts[i]
            for i in range(5):
                weighted = (_OUTER if i else _CENTRE_VARIANCE) * (volts[i] - mean_v)
                total += weighted * (volts[i] - mean_v)
                with_s, with_v = with_s + weighted * _SPREAD * by_s[i], with_v + weighted * _SPREAD * by_v[i]
            error = rows[k, VOLTAGE_V] - rest_v - mean_v
            s, v = s + with_s / total * error, v + with_v / total * error
            ss, sv, vv = ss - with_s**2 / total, sv - with_s * with_v / total, vv - with_v**2 / total
        own[SOC], own[RC_V] = min(max(s, 0.0), 1.0), min(max(v, -2.0), 2.0)
        own[P_SS], own[P_SV], own[P_VV] = max(ss, 1e-12), sv, max(vv, 1e-12)
        soc[k], std[k] = own[SOC], math.sqrt(own[P_SS])
