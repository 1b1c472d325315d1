"""The unscented Kalman filter (UKF) on the two-state model.

It follows chapter 3 of Yihuan Li's thesis, "Hybrid battery state estimation framework and advanced algorithm
development", and adds the noise that its eq. 3.46 and 3.49 leave out. "Our eq." refers to
docs/methods/soc-sampling-filters.md.
"""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.soc.interface import VOLTAGE_V, Estimator, SocState
from packsight_models.soc.onboard import two_state
from packsight_models.soc.onboard.two_state import MAX_SOC_VARIANCE, Measurement, Moments, Transition
from packsight_models.soc.tabulated_model import TabulatedModel, open_circuit_v

# Van der Merwe's scaled sigma points for two states, with alpha 1, beta 2 and kappa 1. The centre is first.
_POINT_COUNT = 5
_POINT_DISTANCE_STDS = math.sqrt(3.0)
_MEAN_WEIGHTS = (1 / 3, 1 / 6, 1 / 6, 1 / 6, 1 / 6)
_COVARIANCE_WEIGHTS = (1 / 3 + 2, 1 / 6, 1 / 6, 1 / 6, 1 / 6)


class Ukf(Estimator):
    """The unscented Kalman filter. Its state is the two states' moments, then the profile's dynamics."""

    name = "ukf"

    def first_values(self, soc: float) -> Floats:
        return np.append(two_state.initial_moments(soc), two_state.initial_dynamics(self.model))

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        _run_filter(self.model, state.values, rows, state.capacity_ah, soc, std)


@kernel
def _run_filter(
    model: TabulatedModel, state: Floats, rows: Floats, capacity_ah: float, soc_out: Floats, std_out: Floats
) -> None:
    """Filter the rows, advancing `state` (docs/methods/soc-sampling-filters.md, eq. 1 to 3)."""
    parameters = np.empty(model.table.shape[2])
    point_v = np.empty(_POINT_COUNT)
    dynamics = state[two_state.MOMENTS_SIZE :]
    for k in range(len(rows)):
        row = rows[k]
        step = two_state.transition(model, dynamics, row, capacity_ah)
        moments = _predict(two_state.load_moments(state), step)
        if not math.isnan(row[VOLTAGE_V]):
            terms = two_state.measurement(model, dynamics, row, moments.soc, parameters)
            moments = _update(model.table, moments, terms, row[VOLTAGE_V], point_v)

        two_state.store_moments(state, moments)
        stored = two_state.load_moments(state)
        soc_out[k] = stored.soc
        std_out[k] = math.sqrt(stored.soc_variance)


@kernel_helper
def _predict(previous: Moments, step: Transition) -> Moments:
    """Make the time update. The transition is linear, so sigma points would give exactly these moments."""
    return Moments(
        soc=previous.soc + step.soc_step,
        rc_v=step.rc_decay * previous.rc_v,
        soc_variance=min(previous.soc_variance + step.soc_noise_variance, MAX_SOC_VARIANCE),
        covariance=step.rc_decay * previous.covariance,
        rc_variance=step.rc_decay**2 * previous.rc_variance + step.rc_noise_variance,
    )


@kernel_helper
def _sigma_offsets(prior: Moments) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return each sigma point's distance from the mean, in SoC and in RC voltage (our eq. 1)."""
    # The covariance's lower Cholesky factor, scaled.
    soc_std = math.sqrt(prior.soc_variance)
    conditional_rc_variance = max(prior.rc_variance - prior.covariance**2 / prior.soc_variance, 0.0)
    l11 = _POINT_DISTANCE_STDS * soc_std
    l21 = _POINT_DISTANCE_STDS * prior.covariance / soc_std
    l22 = _POINT_DISTANCE_STDS * math.sqrt(conditional_rc_variance)
    return (0.0, l11, 0.0, -l11, 0.0), (0.0, l21, l22, -l21, -l22)


@kernel_helper
def _update(table: Floats, prior: Moments, terms: Measurement, voltage_v: float, point_v: Floats) -> Moments:
    """Make the measurement update. `point_v` is scratch space for the sigma points' voltages."""
    soc_offsets, rc_offsets_v = _sigma_offsets(prior)

    # Pass each point through the voltage model, and take the moments of the result (our eq. 2).
    mean_v = 0.0
    for i in range(_POINT_COUNT):
        ocv_v = open_circuit_v(table, prior.soc + soc_offsets[i] + terms.surface_soc_offset)
        point_v[i] = ocv_v + prior.rc_v + rc_offsets_v[i]
        mean_v += _MEAN_WEIGHTS[i] * point_v[i]
    innovation_variance = terms.noise_variance
    soc_with_voltage = 0.0
    rc_with_voltage = 0.0
    for i in range(_POINT_COUNT):
        deviation_v = point_v[i] - mean_v
        weighted_v = _COVARIANCE_WEIGHTS[i] * deviation_v
        innovation_variance += weighted_v * deviation_v
        soc_with_voltage += weighted_v * soc_offsets[i]
        rc_with_voltage += weighted_v * rc_offsets_v[i]

    # Correct the state (our eq. 3).
    innovation_v = voltage_v - terms.overpotential_v - mean_v
    soc_gain = soc_with_voltage / innovation_variance
    rc_gain = rc_with_voltage / innovation_variance
    return Moments(
        soc=prior.soc + soc_gain * innovation_v,
        rc_v=prior.rc_v + rc_gain * innovation_v,
        soc_variance=prior.soc_variance - soc_gain * soc_with_voltage,
        covariance=prior.covariance - soc_gain * rc_with_voltage,
        rc_variance=prior.rc_variance - rc_gain * rc_with_voltage,
    )
