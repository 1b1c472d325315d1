"""Run the trained SoC models in NumPy, without the libraries that trained them."""

import math
from collections.abc import Mapping

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper

GRU_TICK_S = 10.0
"""The recurrent network steps at this interval, whatever the samples' is. Chosen by judgement."""
_MAX_TICKS_PER_ROW = 6
"""Bounds the work on a long interval."""
_BATCH_ROWS = 2000
"""Rows are predicted in batches of this many, to bound memory."""

# Where each value lies in the recurrent network's state. This layout is a stored format.
_UNTIL_TICK_S = 0
_HIDDEN = 1


def predict_stateless(kind: str, weights: Mapping[str, Floats], features: Floats) -> Floats:
    """Return the SoC for each row of standardised features, by a "dense", "svr" or "anfis" model."""
    predict = {"dense": _predict_dense, "svr": _predict_svr, "anfis": _predict_anfis}[kind]
    starts = range(0, len(features), _BATCH_ROWS)
    return np.concatenate([predict(weights, features[start : start + _BATCH_ROWS]) for start in starts])


def _predict_dense(weights: Mapping[str, Floats], features: Floats) -> Floats:
    first_layer = np.tanh(features @ weights["w1"] + weights["b1"])
    second_layer = np.tanh(first_layer @ weights["w2"] + weights["b2"])
    return np.asarray(second_layer @ weights["w3"] + weights["b3"])


def _predict_svr(weights: Mapping[str, Floats], features: Floats) -> Floats:
    support = weights["support"]
    squared_norms = (features**2).sum(axis=1)[:, None] + (support**2).sum(axis=1)
    squared_distance = squared_norms - 2 * features @ support.T
    return np.asarray(np.exp(-weights["gamma"] * squared_distance) @ weights["dual"] + weights["bias"])


def _predict_anfis(weights: Mapping[str, Floats], features: Floats) -> Floats:
    rule_outputs = features @ weights["slopes"].T + weights["levels"]
    return np.asarray((rule_strengths(weights, features) * rule_outputs).sum(axis=1))


def rule_strengths(weights: Mapping[str, Floats], features: Floats) -> Floats:
    """Return each ANFIS rule's share of each row, shaped (rows, rules).

    These are ANFIS's layers 1 to 3: Gaussian memberships, their product for each rule, and normalisation.
    """
    log_strength = np.zeros((len(features), 1))
    premises = zip(weights["premise"], weights["centres"], weights["log_widths"], strict=True)
    for column, centres, log_widths in premises:
        log_membership = -(((features[:, int(column), None] - centres) / np.exp(log_widths)) ** 2) / 2
        # Combine every rule so far with every membership of this premise.
        log_strength = (log_strength[:, :, None] + log_membership[:, None, :]).reshape(len(features), -1)
    strength = np.exp(log_strength - log_strength.max(axis=1, keepdims=True))
    return np.asarray(strength / strength.sum(axis=1, keepdims=True))


def initial_gru_state(weights: Mapping[str, Floats]) -> Floats:
    """Return the state of a recurrent network that has seen nothing."""
    return np.zeros(_HIDDEN + len(weights["w_out"]))


def predict_gru(weights: Mapping[str, Floats], state: Floats, features: Floats, step_s: Floats) -> Floats:
    """Return the SoC for each row of standardised features by the recurrent network, advancing `state`."""
    hidden = _run_gru(
        weights["w_in"], weights["b_in"], weights["w_back"], weights["b_back"], state, features, step_s
    )
    return np.asarray(hidden @ weights["w_out"] + weights["b_out"])


@kernel
def _run_gru(
    input_weights: Floats,
    input_bias: Floats,
    hidden_weights: Floats,
    hidden_bias: Floats,
    state: Floats,
    features: Floats,
    step_s: Floats,
) -> Floats:
    """Return the GRU's hidden state after each row (docs/methods/soc-learned.md, eq. 2 to 3).

    The weights are in torch's order: those of the reset gate, the update gate and the candidate.
    """
    hidden = state[_HIDDEN:]
    size = len(hidden)
    hidden_by_row = np.empty((len(features), size))
    from_input = np.empty(3 * size)
    from_hidden = np.empty(3 * size)
    for k in range(len(features)):
        state[_UNTIL_TICK_S] -= min(step_s[k], _MAX_TICKS_PER_ROW * GRU_TICK_S)
        while state[_UNTIL_TICK_S] <= 0:
            state[_UNTIL_TICK_S] += GRU_TICK_S
            _affine(input_weights, features[k], input_bias, from_input)
            _affine(hidden_weights, hidden, hidden_bias, from_hidden)
            for i in range(size):
                reset_gate = _sigmoid(from_input[i] + from_hidden[i])
                update_gate = _sigmoid(from_input[size + i] + from_hidden[size + i])
                candidate = math.tanh(from_input[2 * size + i] + reset_gate * from_hidden[2 * size + i])
                hidden[i] = update_gate * hidden[i] + (1 - update_gate) * candidate
        for i in range(size):
            hidden_by_row[k, i] = hidden[i]
    return hidden_by_row


@kernel_helper
def _affine(matrix: Floats, vector: Floats, bias: Floats, out: Floats) -> None:
    """Fill `out` with `matrix @ vector + bias`, without making an array."""
    for i in range(len(out)):
        total = bias[i]
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        out[i] = total


@kernel_helper
def _sigmoid(value: float) -> float:
    return 1 / (1 + math.exp(-value))
