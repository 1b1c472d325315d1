"""Prune both dense layers of the thesis CNN by the fast recursive algorithm (FRA), with no retraining."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from packsight_models.capacity.learned.thesis_cnn import ThesisCnn
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.fra import select_terms

MAX_FLOPS_SHARE = 0.19
"""The share of the full network's dense operations that is left. Li's thesis reports removing 81%."""
_NEURON_COUNTS = (8, 12, 16, 20, 25, 32, 40, 50)
"""The widths of the hidden layer that are tried. Fewer neurons leave room for more inputs."""
_RIDGE = 1e-6
"""Keeps the least squares solvable when a column is all zeros."""


class _Activations(NamedTuple):
    """What the unpruned dense layers take and give, with a row for each image."""

    inputs: Floats
    """With a last column of ones, for the bias."""
    input_gram: Floats
    hidden_sums: Floats
    """The hidden layer before its ReLU."""
    output: Floats


class _PrunedLayers(NamedTuple):
    """Each matrix of weights is shaped (inputs, outputs), and has the bias as its last row."""

    kept_inputs: list[int]
    hidden_weights: Floats
    output_weights: Floats
    mean_squared_error: float


def prune(network: ThesisCnn, images: Tensor) -> ThesisCnn:
    """Return the network within `MAX_FLOPS_SHARE` that follows this one best on the images.

    FRA ranks each layer's inputs by what they add to its output, and least squares weighs those kept anew.
    """
    activations = _record_activations(network, images)
    # The budget is set by the full architecture, since `network` may have been pruned before.
    max_weights = MAX_FLOPS_SHARE * ThesisCnn().dense_flops / 2
    ranked_neurons = _rank_neurons(activations)
    neuron_counts = sorted({min(count, len(ranked_neurons)) for count in _NEURON_COUNTS})
    candidates = [_refit(activations, ranked_neurons[:count], max_weights) for count in neuron_counts]
    best = min(candidates, key=lambda candidate: candidate.mean_squared_error)
    return _with_layers(network, best)


def _record_activations(network: ThesisCnn, images: Tensor) -> _Activations:
    with torch.no_grad():
        dense_inputs = network.dense_inputs(images)
        hidden_sums = network.hidden(dense_inputs)
        output = network.out(hidden_sums.relu())
    inputs = _with_ones(dense_inputs.double().numpy())
    return _Activations(inputs, inputs.T @ inputs, hidden_sums.double().numpy(), output.double().numpy())


def _rank_neurons(activations: _Activations) -> list[int]:
    """Order the hidden neurons by what each adds to the output, leaving out those that add nothing."""
    hidden = _with_ones(np.maximum(activations.hidden_sums, 0))
    return _select_besides_bias(hidden.T @ hidden, hidden.T @ activations.output, hidden.shape[1])


def _refit(activations: _Activations, neurons: list[int], max_weights: float) -> _PrunedLayers:
    """Keep these neurons and as many inputs as the budget allows, and fit both layers by least squares."""
    hidden_sums = activations.hidden_sums[:, neurons]
    max_columns = int(max_weights / len(neurons))
    kept_inputs = _select_besides_bias(
        activations.input_gram, activations.inputs.T @ hidden_sums, max_columns
    )
    bias_column = activations.inputs.shape[1] - 1
    inputs = activations.inputs[:, [*kept_inputs, bias_column]]

    hidden_weights = _least_squares(inputs, hidden_sums)
    hidden = _with_ones(np.maximum(inputs @ hidden_weights, 0))
    output_weights = _least_squares(hidden, activations.output)
    error = float(np.mean((hidden @ output_weights - activations.output) ** 2))
    return _PrunedLayers(kept_inputs, hidden_weights, output_weights, error)


def _select_besides_bias(gram: Floats, moment: Floats, max_columns: int) -> list[int]:
    """Choose columns by FRA. The last column is the bias, which is taken and counted, but not listed."""
    bias_column = len(gram) - 1
    chosen = select_terms(gram, moment, max_columns, (bias_column,))[1:]
    # A layer needs one input even if none is of any use.
    return chosen or [0]


def _with_layers(network: ThesisCnn, layers: _PrunedLayers) -> ThesisCnn:
    """Return a copy of the network that has these dense layers."""
    state = network.state_dict()
    state["kept"] = network.kept[layers.kept_inputs]
    state["hidden.weight"] = torch.from_numpy(layers.hidden_weights[:-1].T)
    state["hidden.bias"] = torch.from_numpy(layers.hidden_weights[-1])
    state["out.weight"] = torch.from_numpy(layers.output_weights[:-1].T)
    state["out.bias"] = torch.from_numpy(layers.output_weights[-1])
    pruned = ThesisCnn(flattened_width=len(layers.kept_inputs), hidden_width=layers.hidden_weights.shape[1])
    pruned.load_state_dict(state)
    return pruned.eval()


def _with_ones(columns: Floats) -> Floats:
    return np.column_stack([columns, np.ones(len(columns))])


def _least_squares(columns: Floats, target: Floats) -> Floats:
    gram = columns.T @ columns
    return np.linalg.solve(gram + _RIDGE * np.diag(np.diag(gram) + 1), columns.T @ target)
