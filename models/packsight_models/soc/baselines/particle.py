"""A particle filter with systematic resampling, on the two-state model.

It follows chapter 3 of Yihuan Li's thesis, "Hybrid battery state estimation framework and advanced algorithm
development". "Our eq." refers to docs/methods/soc-sampling-filters.md.
"""

import math
from typing import NamedTuple

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.soc.interface import GUESS_STD, VOLTAGE_V, Estimator, SocState
from packsight_models.soc.onboard import two_state
from packsight_models.soc.onboard.two_state import Measurement, Transition, clip
from packsight_models.soc.tabulated_model import TabulatedModel, open_circuit_v

PARTICLES = 140
"""The number of particles in the thesis."""

# These were chosen by judgement; no tuning run is recorded for them.
_MIN_EFFECTIVE_PARTICLES = PARTICLES / 2
"""The particles are resampled when their effective number falls below this."""
_ROUGHENING_STDS = 0.2
"""Resampled particles are scattered by this share of the SoC's standard deviation, so that copies differ."""
_STUDENT_DEGREES = 7
"""The likelihood is Student's t, so that one wild voltage cannot take every weight to zero."""
_MIN_SOC_VARIANCE = 1e-10
"""Keeps rounding from making the variance negative."""

# Park and Miller's random generator. Its state is one number, so it can be saved with the filter's.
_RANDOM_MULTIPLIER = 48271
_RANDOM_MODULUS = 2**31 - 1
_RANDOM_SEED = 123_456_789.0

# Where each value lies in `SocState.values`. This layout is a stored format.
_RANDOM_STATE = 0
_MEAN_SOC = 1
_PARTICLE_SOC = 2
_PARTICLE_RC_V = _PARTICLE_SOC + PARTICLES
_PARTICLE_WEIGHT = _PARTICLE_RC_V + PARTICLES
_DYNAMICS = _PARTICLE_WEIGHT + PARTICLES


class _Particles(NamedTuple):
    soc: Floats
    rc_v: Floats
    weight: Floats


class ParticleFilter(Estimator):
    """The particle filter. It is repeatable: the same samples always give the same estimates."""

    name = "particle"

    def first_values(self, soc: float) -> Floats:
        particle_soc = np.linspace(0.0, 1.0, PARTICLES)
        weight = np.exp(-(((particle_soc - soc) / GUESS_STD) ** 2) / 2)
        values = np.zeros(_DYNAMICS)
        values[_RANDOM_STATE] = _RANDOM_SEED
        values[_MEAN_SOC] = soc
        values[_PARTICLE_SOC:_PARTICLE_RC_V] = particle_soc
        values[_PARTICLE_WEIGHT:] = weight / weight.sum()
        return np.append(values, two_state.initial_dynamics(self.model))

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        _run_filter(self.model, state.values, rows, state.capacity_ah, soc, std)


@kernel
def _run_filter(
    model: TabulatedModel, state: Floats, rows: Floats, capacity_ah: float, soc_out: Floats, std_out: Floats
) -> None:
    """Filter the rows, advancing `state` (docs/methods/soc-sampling-filters.md, eq. 4 to 7)."""
    parameters = np.empty(model.table.shape[2])
    dynamics = state[_DYNAMICS:]
    particles = _Particles(
        soc=state[_PARTICLE_SOC:_PARTICLE_RC_V],
        rc_v=state[_PARTICLE_RC_V:_PARTICLE_WEIGHT],
        weight=state[_PARTICLE_WEIGHT:_DYNAMICS],
    )
    for k in range(len(rows)):
        row = rows[k]
        step = two_state.transition(model, dynamics, row, capacity_ah)
        # One look-up at the particles' mean serves them all.
        terms = two_state.measurement(model, dynamics, row, state[_MEAN_SOC] + step.soc_step, parameters)
        _propagate_and_weigh(model.table, state, particles, step, terms, row[VOLTAGE_V])
        effective_count = _normalise(particles.weight)

        mean_soc, soc_std = _mean_and_std(particles)
        state[_MEAN_SOC] = mean_soc
        soc_out[k] = mean_soc
        std_out[k] = soc_std
        if effective_count < _MIN_EFFECTIVE_PARTICLES:
            parents = _Particles(particles.soc.copy(), particles.rc_v.copy(), particles.weight.copy())
            _resample(state, parents, particles, _ROUGHENING_STDS * soc_std)


@kernel_helper
def _propagate_and_weigh(
    table: Floats,
    state: Floats,
    particles: _Particles,
    step: Transition,
    terms: Measurement,
    voltage_v: float,
) -> None:
    """Move each particle with its own process noise (our eq. 4), and weigh it by the voltage (eq. 5).

    One loop does both, which lets the processor weigh a particle while it waits for the next random number.
    """
    soc_noise_std = math.sqrt(step.soc_noise_variance)
    rc_noise_std = math.sqrt(step.rc_noise_variance)
    for i in range(PARTICLES):
        soc = clip(particles.soc[i] + step.soc_step + soc_noise_std * _draw_unit_noise(state), 0.0, 1.0)
        rc_v = step.rc_decay * particles.rc_v[i] + rc_noise_std * _draw_unit_noise(state)
        particles.soc[i] = soc
        particles.rc_v[i] = rc_v
        if not math.isnan(voltage_v):
            ocv_v = open_circuit_v(table, soc + terms.surface_soc_offset)
            error_v = voltage_v - terms.overpotential_v - rc_v - ocv_v
            particles.weight[i] *= _likelihood(error_v, terms.noise_variance)


@kernel_helper
def _likelihood(error_v: float, noise_variance: float) -> float:
    """Return the density of Student's t, up to a constant factor. A whole exponent is much quicker."""
    exponent = (_STUDENT_DEGREES + 1) // 2
    return 1 / (1 + error_v**2 / noise_variance / _STUDENT_DEGREES) ** exponent


@kernel_helper
def _normalise(weight: Floats) -> float:
    """Scale the weights to a sum of 1, and return the effective number of particles."""
    total = 0.0
    for i in range(PARTICLES):
        total += weight[i]
    sum_of_squares = 0.0
    for i in range(PARTICLES):
        weight[i] /= total
        sum_of_squares += weight[i] ** 2
    return 1 / sum_of_squares


@kernel_helper
def _mean_and_std(particles: _Particles) -> tuple[float, float]:
    mean = 0.0
    mean_square = 0.0
    for i in range(PARTICLES):
        mean += particles.weight[i] * particles.soc[i]
        mean_square += particles.weight[i] * particles.soc[i] ** 2
    return mean, math.sqrt(max(mean_square - mean**2, _MIN_SOC_VARIANCE))


@kernel_helper
def _resample(state: Floats, parents: _Particles, children: _Particles, roughening_soc: float) -> None:
    """Fill `children` with copies of `parents`, taken at even steps of cumulative weight (our eq. 6)."""
    offset = _draw_uniform(state)
    parent = 0
    cumulative_weight = parents.weight[0]
    for i in range(PARTICLES):
        while cumulative_weight < (i + offset) / PARTICLES and parent < PARTICLES - 1:
            parent += 1
            cumulative_weight += parents.weight[parent]
        children.soc[i] = parents.soc[parent] + roughening_soc * _draw_unit_noise(state)
        children.rc_v[i] = parents.rc_v[parent]
        children.weight[i] = 1 / PARTICLES


@kernel_helper
def _draw_uniform(state: Floats) -> float:
    """Draw a number between 0 and 1 (our eq. 7)."""
    state[_RANDOM_STATE] = int(state[_RANDOM_STATE]) * _RANDOM_MULTIPLIER % _RANDOM_MODULUS
    return float(state[_RANDOM_STATE] / _RANDOM_MODULUS)


@kernel_helper
def _draw_unit_noise(state: Floats) -> float:
    """Draw uniform noise of variance 1. Summed over steps it is as good as normal, and far cheaper."""
    return (_draw_uniform(state) - 0.5) * math.sqrt(12.0)
