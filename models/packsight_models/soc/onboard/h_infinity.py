"""The extended Kalman filter (EKF) and the H-infinity filter, each plain or adaptive.

All four are one algorithm: Table II of Shu et al., "An Adaptive Fusion Estimation Algorithm for State of
Charge of Lithium-ion Batteries Considering Wide Operating Temperature and Degradation". With theta 0 the
H-infinity filter is the EKF. "Our eq." refers to docs/methods/soc-h-infinity.md. The constants were chosen by
judgement; no tuning run is recorded for them.
"""

import math
from typing import NamedTuple

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.soc.interface import (
    COUNTED_S,
    CURRENT_A,
    JUMP_VARIANCE,
    MEAN_A,
    STEP_S,
    VOLTAGE_V,
    Estimator,
    SocState,
)
from packsight_models.soc.onboard import rls, two_state
from packsight_models.soc.onboard.two_state import MAX_SOC_VARIANCE, Measurement, Moments, clip
from packsight_models.soc.tabulated_model import TabulatedModel, ocv_slope, open_circuit_v

OCV_SLOPE_HALF_WIDTH = 0.02
"""The OCV is linearised by its secant over this much SoC on either side."""
_THETA_PER_S = 0.5
"""The H-infinity performance bound, for a sample that covers a second or more."""
_MAX_THETA_TIMES_VARIANCE = 0.1
"""The filter exists only while theta times the SoC's variance is below 1; this keeps well clear of that."""
_INNOVATION_WINDOW = 60
"""The adaptive filters estimate their noise from this many of the latest innovations."""
_NOISE_FLOOR_SHARE = 0.1
"""An adapted noise can vanish or go negative, so it keeps at least this share of the plain filter's."""
_MAX_OCV_CHANGE_V = 2.0
"""No cell's OCV spans more than this."""
_MAX_RC_VARIANCE = 1.0
"""In square volts. Only a diverged filter passes this."""

# Where each value lies in `SocState.values`, after the moments. This layout is a stored format.
_INNOVATION_COUNT = two_state.MOMENTS_SIZE
_ADAPTED_SOC_NOISE = _INNOVATION_COUNT + 1
_ADAPTED_CROSS_NOISE = _INNOVATION_COUNT + 2
_ADAPTED_RC_NOISE = _INNOVATION_COUNT + 3
_OCV_CHANGE_V = _INNOVATION_COUNT + 4  # How far the counted charge has moved the OCV since the start.
_SQUARED_INNOVATIONS = _INNOVATION_COUNT + 5  # A ring buffer.
_RLS_STATE = _SQUARED_INNOVATIONS + _INNOVATION_WINDOW
_DYNAMICS = _RLS_STATE + rls.STATE_SIZE


class _ProcessNoise(NamedTuple):
    soc_variance: float
    covariance: float
    rc_variance: float


class Ekf(Estimator):
    """The extended Kalman filter on the two-state model."""

    name = "ekf"
    theta = 0.0
    adapts_noise = False
    identifies_circuit = False

    def first_values(self, soc: float) -> Floats:
        mean_ohm = self.profile.resistance_ohm.mean(axis=(1, 2))
        values = np.zeros(_DYNAMICS)
        values[: two_state.MOMENTS_SIZE] = two_state.initial_moments(soc)
        values[_RLS_STATE:] = rls.initial_state(
            ocv_v=self.profile.ocv_v[round(100 * soc)], r0_ohm=mean_ohm[0], r1_ohm=mean_ohm[1:].sum()
        )
        return np.append(values, two_state.initial_dynamics(self.model))

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        _run_filter(
            self.model,
            self.theta,
            self.adapts_noise,
            self.identifies_circuit,
            state.values,
            rows,
            state.capacity_ah,
            soc,
            std,
        )


class AdaptiveEkf(Ekf):
    """The EKF with its noise estimated from the latest innovations."""

    name = "aekf"
    adapts_noise = True


class HInfinity(Ekf):
    """The H-infinity filter, which widens the EKF's covariance to bound the worst SoC error."""

    name = "hinf"
    theta = _THETA_PER_S


class AdaptiveHInfinity(Ekf):
    """Shu et al.'s whole estimator. It uses the profile's OCV, and identifies the circuit as it runs."""

    name = "ahinf"
    theta = _THETA_PER_S
    adapts_noise = True
    identifies_circuit = True


@kernel
def _run_filter(
    model: TabulatedModel,
    theta: float,
    adapts_noise: bool,
    identifies_circuit: bool,
    state: Floats,
    rows: Floats,
    capacity_ah: float,
    soc_out: Floats,
    std_out: Floats,
) -> None:
    """Filter the rows, advancing `state` (docs/methods/soc-h-infinity.md, eq. 1 to 7)."""
    parameters = np.empty(model.table.shape[2])
    dynamics = state[_DYNAMICS:]
    rls_state = state[_RLS_STATE:_DYNAMICS]
    for k in range(len(rows)):
        row = rows[k]
        previous = two_state.load_moments(state)
        step = two_state.transition(model, dynamics, row, capacity_ah)

        rc_decay = step.rc_decay
        rc_input_v = 0.0
        r0_ohm = 0.0
        if identifies_circuit:
            detrended_v = row[VOLTAGE_V] - _track_ocv_change(model.table, state, previous.soc, step.soc_step)
            rls.update(rls_state, row[COUNTED_S], row[CURRENT_A], detrended_v, capacity_ah)
            circuit = rls.circuit(rls_state)
            rc_decay = math.exp(-row[STEP_S] / circuit.tau_s)
            rc_input_v = (1 - rc_decay) * circuit.r1_ohm * row[MEAN_A]
            r0_ohm = circuit.r0_ohm

        # Over a gap the innovations say nothing of the noise, so the plain filter's applies.
        noise = _take_process_noise(state, step, adapts_noise and row[JUMP_VARIANCE] == 0)
        moments = _predict(previous, step.soc_step, rc_decay, rc_input_v, noise)

        if not math.isnan(row[VOLTAGE_V]):
            terms = two_state.measurement(model, dynamics, row, moments.soc, parameters)
            if identifies_circuit:
                terms = Measurement(0.0, r0_ohm * row[CURRENT_A], terms.noise_variance)
            row_theta = theta * min(row[COUNTED_S], 1.0)
            moments = _update(model.table, state, moments, terms, row[VOLTAGE_V], row_theta, adapts_noise)

        two_state.store_moments(state, _limit_covariance(moments))
        stored = two_state.load_moments(state)
        soc_out[k] = stored.soc
        std_out[k] = math.sqrt(stored.soc_variance)


@kernel_helper
def _track_ocv_change(table: Floats, state: Floats, soc: float, soc_step: float) -> float:
    """Return how far the OCV has moved since the start, for the RLS to leave out.

    The RLS takes the OCV as constant, and would mistake its fall for a very slow RC pair.
    """
    change_v = state[_OCV_CHANGE_V] + soc_step * ocv_slope(table, soc, OCV_SLOPE_HALF_WIDTH)
    change_v = clip(change_v, -_MAX_OCV_CHANGE_V, _MAX_OCV_CHANGE_V)
    state[_OCV_CHANGE_V] = change_v
    return change_v


@kernel_helper
def _take_process_noise(state: Floats, step: two_state.Transition, use_adapted: bool) -> _ProcessNoise:
    """Return this row's process noise, and clear the adapted one, which serves for one row only."""
    noise = _ProcessNoise(step.soc_noise_variance, 0.0, step.rc_noise_variance)
    if use_adapted:
        noise = _ProcessNoise(
            soc_variance=_NOISE_FLOOR_SHARE * noise.soc_variance + state[_ADAPTED_SOC_NOISE],
            covariance=state[_ADAPTED_CROSS_NOISE],
            rc_variance=_NOISE_FLOOR_SHARE * noise.rc_variance + state[_ADAPTED_RC_NOISE],
        )
    state[_ADAPTED_SOC_NOISE] = 0.0
    state[_ADAPTED_CROSS_NOISE] = 0.0
    state[_ADAPTED_RC_NOISE] = 0.0
    return noise


@kernel_helper
def _predict(
    previous: Moments, soc_step: float, rc_decay: float, rc_input_v: float, noise: _ProcessNoise
) -> Moments:
    """Make the time update (our eq. 1)."""
    return Moments(
        soc=previous.soc + soc_step,
        rc_v=rc_decay * previous.rc_v + rc_input_v,
        soc_variance=previous.soc_variance + noise.soc_variance,
        covariance=rc_decay * previous.covariance + noise.covariance,
        rc_variance=rc_decay**2 * previous.rc_variance + noise.rc_variance,
    )


@kernel_helper
def _update(
    table: Floats,
    state: Floats,
    prior: Moments,
    terms: Measurement,
    voltage_v: float,
    theta: float,
    adapts_noise: bool,
) -> Moments:
    """Make the measurement update (our eq. 2 to 7). The measurement's Jacobian is H = (slope, 1)."""
    surface_soc = prior.soc + terms.surface_soc_offset
    slope = ocv_slope(table, surface_soc, OCV_SLOPE_HALF_WIDTH)
    innovation_v = voltage_v - open_circuit_v(table, surface_soc) - terms.overpotential_v - prior.rc_v

    noise_variance = terms.noise_variance
    mean_square = 0.0
    if adapts_noise:
        # Our eq. 6; the paper's eq. 31.
        mean_square = _record_innovation(state, innovation_v)
        unexplained_variance = mean_square - _voltage_variance(prior, slope)
        noise_variance = max(unexplained_variance, _NOISE_FLOOR_SHARE * noise_variance)

    updated = _widen_covariance(_update_covariance(prior, slope, noise_variance), theta)

    # Our eq. 5.
    soc_with_voltage, rc_with_voltage = _covariance_with_voltage(updated, slope)
    soc_gain = soc_with_voltage / noise_variance
    rc_gain = rc_with_voltage / noise_variance

    if adapts_noise:
        # Our eq. 7; the paper's eq. 33.
        state[_ADAPTED_SOC_NOISE] = soc_gain**2 * mean_square
        state[_ADAPTED_CROSS_NOISE] = soc_gain * rc_gain * mean_square
        state[_ADAPTED_RC_NOISE] = rc_gain**2 * mean_square

    return Moments(
        soc=prior.soc + soc_gain * innovation_v,
        rc_v=prior.rc_v + rc_gain * innovation_v,
        soc_variance=updated.soc_variance,
        covariance=updated.covariance,
        rc_variance=updated.rc_variance,
    )


@kernel_helper
def _covariance_with_voltage(moments: Moments, slope: float) -> tuple[float, float]:
    """Return P H', the covariance of the SoC and of the RC voltage with the modelled voltage."""
    soc_with_voltage = moments.soc_variance * slope + moments.covariance
    rc_with_voltage = moments.covariance * slope + moments.rc_variance
    return soc_with_voltage, rc_with_voltage


@kernel_helper
def _voltage_variance(moments: Moments, slope: float) -> float:
    """Return H P H', the variance of the modelled voltage."""
    soc_with_voltage, rc_with_voltage = _covariance_with_voltage(moments, slope)
    return soc_with_voltage * slope + rc_with_voltage


@kernel_helper
def _record_innovation(state: Floats, innovation_v: float) -> float:
    """Add an innovation to the window, and return the window's mean square."""
    slot = int(state[_INNOVATION_COUNT]) % _INNOVATION_WINDOW
    state[_SQUARED_INNOVATIONS + slot] = innovation_v**2
    state[_INNOVATION_COUNT] += 1
    total = state[_SQUARED_INNOVATIONS:_RLS_STATE].sum()
    mean_square: float = total / min(state[_INNOVATION_COUNT], _INNOVATION_WINDOW)
    return mean_square


@kernel_helper
def _update_covariance(prior: Moments, slope: float, noise_variance: float) -> Moments:
    """Shrink the covariance as the Kalman filter does (our eq. 3)."""
    soc_with_voltage, rc_with_voltage = _covariance_with_voltage(prior, slope)
    innovation_variance = _voltage_variance(prior, slope) + noise_variance
    return Moments(
        soc=prior.soc,
        rc_v=prior.rc_v,
        soc_variance=prior.soc_variance - soc_with_voltage**2 / innovation_variance,
        covariance=prior.covariance - soc_with_voltage * rc_with_voltage / innovation_variance,
        rc_variance=prior.rc_variance - rc_with_voltage**2 / innovation_variance,
    )


@kernel_helper
def _widen_covariance(moments: Moments, theta: float) -> Moments:
    """Apply the H-infinity bound to the SoC alone (our eq. 4; the paper's eq. 35 and condition 29)."""
    soc_variance = moments.soc_variance
    # The tiny floor only avoids a division by zero.
    safe_theta = min(theta, _MAX_THETA_TIMES_VARIANCE / max(soc_variance, 1e-300))
    widening = safe_theta / (1 - safe_theta * soc_variance)
    return Moments(
        soc=moments.soc,
        rc_v=moments.rc_v,
        soc_variance=soc_variance + widening * soc_variance**2,
        covariance=moments.covariance + widening * soc_variance * moments.covariance,
        rc_variance=moments.rc_variance + widening * moments.covariance**2,
    )


@kernel_helper
def _limit_covariance(moments: Moments) -> Moments:
    """Cap variances that have grown too large. Dropping the correlation keeps the matrix positive."""
    if moments.soc_variance > MAX_SOC_VARIANCE or moments.rc_variance > _MAX_RC_VARIANCE:
        return Moments(
            soc=moments.soc,
            rc_v=moments.rc_v,
            soc_variance=min(moments.soc_variance, MAX_SOC_VARIANCE),
            covariance=0.0,
            rc_variance=min(moments.rc_variance, _MAX_RC_VARIANCE),
        )
    return moments
