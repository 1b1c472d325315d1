"""The extended Kalman and H-infinity filters, plain and adaptive: Table II of Shu et al.

They are one algorithm. With theta 0 the H-infinity filter is the EKF, and the adaptive ones estimate
their noise from the last innovations (eq. 31 and 33).
"""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel
from packsight_models.soc.interface import (
    COUNTED_S,
    CURRENT_A,
    GUESS_STD,
    JUMP_VARIANCE,
    MEAN_A,
    STEP_S,
    VOLTAGE_V,
    Estimator,
    SocState,
)
from packsight_models.soc.onboard import rls, two_state
from packsight_models.soc.onboard.two_state import P_SS, P_SV, P_VV, RC_V, SOC
from packsight_models.soc.tabulated_model import TabulatedModel, ocv_slope, open_circuit_v

SLOPE_REACH = 0.02
_WINDOW = 60
_THETA = 0.5
# Eq. 31 can go negative, and eq. 33 can vanish: each keeps at least this share of the plain filter's noise.
_NOISE_FLOOR = 0.1
_SEEN, _Q_SS, _Q_SV, _Q_VV, _TREND_V, _SQUARES = range(two_state.SIZE, two_state.SIZE + 6)
_RLS = _SQUARES + _WINDOW
_MEMORY = _RLS + rls.SIZE


class Ekf(Estimator):
    name = "ekf"
    theta, adaptive, identified = 0.0, False, False

    def first_values(self, soc: float) -> Floats:
        values = np.zeros(_MEMORY + 1 + len(self.model.tau_s))
        values[: two_state.SIZE] = two_state.first_moments(soc)
        ohm = self.profile.resistance_ohm.mean(axis=(1, 2))
        values[_RLS:_MEMORY] = rls.first_state(
            self.profile.ocv_v[round(100 * soc)], ohm[0], ohm[1:].sum(), 20.0
        )
        return values

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        _filter(
            self.model,
            self.theta,
            self.adaptive,
            self.identified,
            state.values,
            rows,
            state.capacity_ah,
            soc,
            std,
        )


class AdaptiveEkf(Ekf):
    name = "aekf"
    adaptive = True


class HInfinity(Ekf):
    name = "hinf"
    theta = _THETA


class AdaptiveHInfinity(Ekf):
    """It takes only the OCV from the profile: its circuit is identified as it runs."""

    name = "ahinf"
    theta, adaptive, identified = _THETA, True, True


@kernel
def _filter(
    model: TabulatedModel,
    theta: float,
    adaptive: bool,
    identified: bool,
    own: Floats,
    rows: Floats,
    capacity_ah: float,
    soc: Floats,
    std: Floats,
) -> None:
    values, memory, online = np.empty(model.table.shape[2]), own[_MEMORY:], own[_RLS:_MEMORY]
    for k in range(len(rows)):
        row = rows[k]
        moved, keep, q_ss, q_vv = two_state.transition(model, memory, row, capacity_ah)
        q_sv = driven_v = r0_ohm = 0.0
        if identified:
            # Eq. 7 takes the OCV as constant. Left in, its fall is mistaken for a very slow RC pair.
            trend_v = own[_TREND_V] + moved * ocv_slope(model.table, own[SOC], SLOPE_REACH)
            own[_TREND_V] = min(max(trend_v, -2.0), 2.0)
            rls.update(online, row[COUNTED_S], row[CURRENT_A], row[VOLTAGE_V] - own[_TREND_V], capacity_ah)
            r0_ohm, r1_ohm, tau_s, _ = rls.circuit(online)
            keep = math.exp(-row[STEP_S] / tau_s)
            driven_v = (1 - keep) * r1_ohm * row[MEAN_A]
        if adaptive and not row[JUMP_VARIANCE]:
            q_ss, q_sv, q_vv = _NOISE_FLOOR * q_ss + own[_Q_SS], own[_Q_SV], _NOISE_FLOOR * q_vv + own[_Q_VV]
        s, v = own[SOC] + moved, keep * own[RC_V] + driven_v
        ss, sv, vv = own[P_SS] + q_ss, keep * own[P_SV] + q_sv, keep**2 * own[P_VV] + q_vv
        own[_Q_SS] = own[_Q_SV] = own[_Q_VV] = 0.0

        if not math.isnan(row[VOLTAGE_V]):
            lead, rest_v, noise = two_state.measurement(model, memory, row, s, values)
            if identified:
                lead, rest_v = 0.0, r0_ohm * row[CURRENT_A]
            slope = ocv_slope(model.table, s + lead, SLOPE_REACH)
            error = row[VOLTAGE_V] - open_circuit_v(model.table, s + lead) - rest_v - v
            with_s, with_v = ss * slope + sv, sv * slope + vv
            predicted, mean_square = with_s * slope + with_v, 0.0
            if adaptive:
                own[_SQUARES + int(own[_SEEN]) % _WINDOW] = error**2
                own[_SEEN] += 1
                mean_square = own[_SQUARES:_RLS].sum() / min(own[_SEEN], _WINDOW)
                noise = max(mean_square - predicted, _NOISE_FLOOR * noise)
            total = predicted + noise
            ss, sv, vv = ss - with_s**2 / total, sv - with_s * with_v / total, vv - with_v**2 / total
            # Eq. 35 with S weighing the SoC alone. Condition 29 then reads theta * ss < 1; where the
            # set theta would come near failing it, a smaller one is used.
            bound = min(theta * min(row[COUNTED_S], 1.0), 0.1 / max(ss, 1e-300))
            widening = bound / (1 - bound * ss)
            ss, sv, vv = ss + widening * ss**2, sv + widening * ss * sv, vv + widening * sv**2
            gain_s, gain_v = (ss * slope + sv) / noise, (sv * slope + vv) / noise
            s, v = s + gain_s * error, v + gain_v * error
            own[_Q_SS], own[_Q_VV] = gain_s**2 * mean_square, gain_v**2 * mean_square
            own[_Q_SV] = gain_s * gain_v * mean_square
        if ss > 4 * GUESS_STD**2 or vv > 1:
            ss, sv, vv = min(ss, 4 * GUESS_STD**2), 0.0, min(vv, 1.0)
        own[SOC], own[RC_V] = min(max(s, 0.0), 1.0), min(max(v, -2.0), 2.0)
        own[P_SS], own[P_SV], own[P_VV] = max(ss, 1e-12), sv, max(vv, 1e-12)
        soc[k], std[k] = own[SOC], math.sqrt(own[P_SS])
