"""Run the trained models, without the libraries that trained them."""

import math
from collections.abc import Mapping

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel

GRU_TICK_S = 10.0
"""The recurrent network steps at this interval, whatever the samples' is."""
_MOST_TICKS = 6
_BATCH = 2000


def read_directly(kind: str, weights: Mapping[str, Floats], x: Floats) -> Floats:
    """The SoC by a model that has no state, for standardised features."""
    read = {"dense": _dense, "svr": _svr, "anfis": _anfis}[kind]
    return np.concatenate([read(weights, x[k : k + _BATCH]) for k in range(0, len(x), _BATCH)])


def _dense(w: Mapping[str, Floats], x: Floats) -> Floats:
    return np.asarray(np.tanh(np.tanh(x @ w["w1"] + w["b1"]) @ w["w2"] + w["b2"]) @ w["w3"] + w["b3"])


def _svr(w: Mapping[str, Floats], x: Floats) -> Floats:
    distance = (x**2).sum(axis=1)[:, None] + (w["support"] ** 2).sum(axis=1) - 2 * x @ w["support"].T
    return np.asarray(np.exp(-w["gamma"] * distance) @ w["dual"] + w["bias"])


def rule_strengths(w: Mapping[str, Floats], x: Floats) -> Floats:
    """ANFIS's layers 1 to 3: Gaussian memberships, their product for each rule, and its share of the sum."""
    log_strength = np.zeros((len(x), 1))
    for feature, centres, log_widths in zip(w["premise"], w["centres"], w["log_widths"], strict=True):
        membership = -(((x[:, int(feature), None] - centres) / np.exp(log_widths)) ** 2) / 2
        log_strength = (log_strength[:, :, None] + membership[:, None, :]).reshape(len(x), -1)
    strength = np.exp(log_strength - log_strength.max(axis=1, keepdims=True))
    return np.asarray(strength / strength.sum(axis=1, keepdims=True))


def _anfis(w: Mapping[str, Floats], x: Floats) -> Floats:
    return np.asarray((rule_strengths(w, x) * (x @ w["slopes"].T + w["levels"])).sum(axis=1))


def read_recurrently(w: Mapping[str, Floats], own: Floats, x: Floats, step_s: Floats) -> Floats:
    """`own` holds the time until the next tick, and then the GRU's state."""
    hidden = _gru(w["w_in"], w["b_in"], w["w_back"], w["b_back"], own, x, step_s)
    return np.asarray(hidden @ w["w_out"] + w["b_out"])


@kernel
def _gru(
    w_in: Floats, b_in: Floats, w_back: Floats, b_back: Floats, own: Floats, x: Floats, step_s: Floats
) -> Floats:
    state = own[1:]
    n = len(state)
    hidden, fed, back = np.empty((len(x), n)), np.empty(3 * n), np.empty(3 * n)
    for k in range(len(x)):
        own[0] -= min(step_s[k], _MOST_TICKS * GRU_TICK_S)
        while own[0] <= 0:
            own[0] += GRU_TICK_S
            for i in range(3 * n):
                fed[i], back[i] = b_in[i], b_back[i]
                for j in range(x.shape[1]):
                    fed[i] += w_in[i, j] * x[k, j]
                for j in range(n):
                    back[i] += w_back[i, j] * state[j]
            for i in range(n):
                reset, keep = (
                    1 / (1 + math.exp(-fed[i] - back[i])),
                    1 / (1 + math.exp(-fed[n + i] - back[n + i])),
                )
                state[i] = keep * state[i] + (1 - keep) * math.tanh(fed[2 * n + i] + reset * back[2 * n + i])
        for i in range(n):
            hidden[k, i] = state[i]
    return hidden
