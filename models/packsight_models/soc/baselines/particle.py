"""The particle filter of Li's thesis (ch. 3): 140 particles, and systematic resampling."""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel
from packsight_models.soc.interface import GUESS_STD, VOLTAGE_V, Estimator, SocState
from packsight_models.soc.onboard import two_state
from packsight_models.soc.tabulated_model import TabulatedModel, open_circuit_v

PARTICLES = 140
# Park and Miller's generator. Its state is one number, so it is saved with the filter's.
_MULTIPLIER, _MODULUS = 48271, 2**31 - 1
_SEED, _MEAN, _CLOUD = range(3)
_MEMORY = _CLOUD + 3 * PARTICLES
_ROUGHENING = 0.2


class ParticleFilter(Estimator):
    name = "particle"

    def first_values(self, soc: float) -> Floats:
        spread = np.linspace(0.0, 1.0, PARTICLES)
        weight = np.exp(-(((spread - soc) / GUESS_STD) ** 2) / 2)
        cloud = [spread, np.zeros(PARTICLES), weight / weight.sum()]
        return np.concatenate([[123_456_789.0, soc], *cloud, np.zeros(1 + len(self.model.tau_s))])

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        _filter(self.model, state.values, rows, state.capacity_ah, soc, std)


@kernel
def _uniform(own: Floats) -> float:
    own[_SEED] = int(own[_SEED]) * _MULTIPLIER % _MODULUS
    return float(own[_SEED] / _MODULUS)


@kernel
def _noise(own: Floats) -> float:
    """Of variance 1. It is uniform: summed over steps it is as good as normal, and far cheaper."""
    return (_uniform(own) - 0.5) * math.sqrt(12.0)


@kernel
def _filter(
    model: TabulatedModel, own: Floats, rows: Floats, capacity_ah: float, soc: Floats, std: Floats
) -> None:
    values, memory = np.empty(model.table.shape[2]), own[_MEMORY:]
    cloud = own[_CLOUD:_MEMORY].reshape(3, PARTICLES)
    s, v, weight = cloud[0], cloud[1], cloud[2]
    for k in range(len(rows)):
        moved, keep, q_ss, q_vv = two_state.transition(model, memory, rows[k], capacity_ah)
        lead, rest_v, noise = two_state.measurement(model, memory, rows[k], own[_MEAN] + moved, values)
        total = first = second = squares = 0.0
        for i in range(PARTICLES):
            s[i] = min(max(s[i] + moved + math.sqrt(q_ss) * _noise(own), 0.0), 1.0)
            v[i] = keep * v[i] + math.sqrt(q_vv) * _noise(own)
            if not math.isnan(rows[k, VOLTAGE_V]):
                error = rows[k, VOLTAGE_V] - rest_v - v[i] - open_circuit_v(model.table, s[i] + lead)
                # Student's t, so that one wild voltage cannot take every weight to zero.
                weight[i] /= (1 + error**2 / noise / 7) ** 4
            total += weight[i]
        for i in range(PARTICLES):
            weight[i] /= total
            first, second, squares = (
                first + weight[i] * s[i],
                second + weight[i] * s[i] ** 2,
                squares + weight[i] ** 2,
            )
        own[_MEAN] = soc[k] = first
        std[k] = math.sqrt(max(second - first**2, 1e-10))
        if 1 / squares < PARTICLES / 2:
            _resample(own, cloud, _ROUGHENING * std[k])


@kernel
def _resample(own: Floats, cloud: Floats, roughening: float) -> None:
    old, offset = cloud.copy(), _uniform(own)
    source, reached = 0, old[2, 0]
    for i in range(PARTICLES):
        while reached < (i + offset) / PARTICLES and source < PARTICLES - 1:
            source += 1
            reached += old[2, source]
        cloud[0, i], cloud[1, i] = old[0, source] + roughening * _noise(own), old[1, source]
        cloud[2, i] = 1 / PARTICLES
