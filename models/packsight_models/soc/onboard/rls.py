"""Identify one RC pair online by forgetting-factor recursive least squares (Shu et al., eq. 7 to 14).

The current is positive when charging, so `a3` is +R0 here where the paper has -R0.
"""

import math
from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel

FORGETTING = 0.998
# The state: the parameters, their covariance, their running mean, and what the next step needs.
_THETA, _P, _MEAN = 0, 4, 20
_UPDATES, _LAST_V, _LAST_A, _INTERVAL_S, _FLAT_S = range(24, 29)
SIZE = 29
_FLAT_C_RATE, _PAUSES_AFTER_S = 0.02, 30.0
_FIRST_VARIANCE = (100.0, 10.0, 1.0, 1.0)


@dataclass(frozen=True)
class Identified:
    """The circuit after each sample."""

    r0_ohm: Floats
    r1_ohm: Floats
    tau_s: Floats
    ocv_v: Floats


def first_state(ocv_v: float, r0_ohm: float, r1_ohm: float, tau_s: float) -> Floats:
    state, keep = np.zeros(SIZE), math.exp(-1 / tau_s)
    theta = (1 - keep) * ocv_v, keep, r0_ohm + (1 - keep) * r1_ohm, -keep * r0_ohm
    state[_THETA:_P] = state[_MEAN:_UPDATES] = theta
    state[_P:_MEAN], state[_INTERVAL_S] = np.diag(_FIRST_VARIANCE).ravel(), 1.0
    return state


def identify(time_s: Floats, current_a: Floats, voltage_v: Floats, capacity_ah: float) -> Identified:
    state = first_state(3.7, 0.05 / capacity_ah, 0.03 / capacity_ah, 20.0)
    step_s = np.diff(time_s, prepend=time_s[:1]).astype(float)
    return Identified(
        *_identify(state, step_s, current_a.astype(float), voltage_v.astype(float), capacity_ah).T
    )


@kernel
def _identify(
    state: Floats, step_s: Floats, current_a: Floats, voltage_v: Floats, capacity_ah: float
) -> Floats:
    found = np.empty((len(step_s), 4))
    for k in range(len(step_s)):
        update(state, step_s[k], current_a[k], voltage_v[k], capacity_ah)
        found[k, 0], found[k, 1], found[k, 2], found[k, 3] = circuit(state)
    return found


@kernel
def update(state: Floats, step_s: float, current_a: float, voltage_v: float, capacity_ah: float) -> None:
    """Under a flat current the identification pauses, and the parameters' running mean stands in (eq. 14)."""
    phi = (1.0, state[_LAST_V], current_a, state[_LAST_A])
    follows = step_s > 0 and state[_LAST_V] > 0 and not math.isnan(voltage_v)
    flat = abs(current_a - state[_LAST_A]) < _FLAT_C_RATE * capacity_ah
    state[_FLAT_S] = state[_FLAT_S] + step_s if flat else 0.0
    state[_LAST_V], state[_LAST_A] = 0.0 if math.isnan(voltage_v) else voltage_v, current_a
    if state[_FLAT_S] > _PAUSES_AFTER_S:
        for i in range(4):
            state[_THETA + i] = state[_MEAN + i]
        return
    if not follows:
        return
    state[_UPDATES] += 1
    # The parameters hold for one sampling interval, which is taken as the recent mean.
    state[_INTERVAL_S] += (step_s - state[_INTERVAL_S]) / min(state[_UPDATES], 20.0)
    p = state[_P:_MEAN]
    spread = (_row(p, 0, phi), _row(p, 1, phi), _row(p, 2, phi), _row(p, 3, phi))
    variance, error = FORGETTING, voltage_v
    for i in range(4):
        variance, error = variance + phi[i] * spread[i], error - phi[i] * state[_THETA + i]
    # Forgetting stops once the covariance is back at its first size, or it would grow without bound.
    forgetting = FORGETTING if p[0] + p[5] + p[10] + p[15] < 2 * _FIRST_VARIANCE[0] else 1.0
    span = (1 - FORGETTING ** state[_UPDATES]) / (1 - FORGETTING)
    for i in range(4):
        state[_THETA + i] += spread[i] / variance * error
        state[_MEAN + i] += (state[_THETA + i] - state[_MEAN + i]) / span
        for j in range(i + 1):
            p[4 * i + j] = p[4 * j + i] = (p[4 * i + j] - spread[i] * spread[j] / variance) / forgetting


@kernel
def _row(p: Floats, i: int, phi: tuple[float, float, float, float]) -> float:
    total: float = p[4 * i] * phi[0] + p[4 * i + 1] * phi[1] + p[4 * i + 2] * phi[2] + p[4 * i + 3] * phi[3]
    return total


@kernel
def circuit(state: Floats) -> tuple[float, float, float, float]:
    """R0, R1, the time constant and the OCV, as eq. 10, but for a current that ends at its sample."""
    keep = min(max(state[_THETA + 1], 0.02), 0.998)
    at_once = max(state[_THETA + 2], 0.0)
    r0_ohm = min(max(-state[_THETA + 3] / keep, 0.0), at_once)
    return (
        r0_ohm,
        (at_once - r0_ohm) / (1 - keep),
        -state[_INTERVAL_S] / math.log(keep),
        state[_THETA] / (1 - keep),
    )
