"""Prune both dense layers of the thesis CNN by the fast recursive algorithm, with no retraining."""

import numpy as np
import torch
from torch import Tensor

from packsight_models.capacity.learned.thesis_cnn import ThesisCnn
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.fra import select_terms

MAX_FLOPS_SHARE = 0.19
_RIDGE = 1e-6


def prune(network: ThesisCnn, x: Tensor) -> ThesisCnn:
    """The network that follows this one best on the images `x`, among those within `MAX_FLOPS_SHARE`.

    FRA ranks each layer's inputs by what they add to its output, and least squares weighs those kept anew.
    """
    with torch.no_grad():
        flat = network.flattened(x)
        before = network.hidden(flat)
        target = network.out(before.relu()).double().numpy()
        inputs, sums = _with_ones(flat.double().numpy()), before.double().numpy()
    gram, budget = inputs.T @ inputs, MAX_FLOPS_SHARE * ThesisCnn().dense_flops / 2
    ranked = _ranked(_with_ones(np.maximum(sums, 0)), target, sums.shape[1])
    candidates = []
    for count in sorted({min(n, max(len(ranked), 1)) for n in (8, 12, 16, 20, 25, 32, 40, 50)}):
        neurons = ranked[:count] or [0]
        moment = inputs.T @ sums[:, neurons]
        terms = select_terms(gram, moment, int(budget / len(neurons)), (flat.shape[1],))
        terms = [*(terms[1:] or [0]), terms[0]]
        first = _solve(inputs[:, terms], sums[:, neurons])
        hidden = _with_ones(np.maximum(inputs[:, terms] @ first, 0))
        second = _solve(hidden, target)
        candidates.append((float(np.mean((hidden @ second - target) ** 2)), terms[:-1], first, second))
    _, kept, first, second = min(candidates, key=lambda candidate: candidate[0])

    pruned = ThesisCnn(len(kept), first.shape[1])
    dense = {
        "hidden.weight": first[:-1].T,
        "hidden.bias": first[-1],
        "out.weight": second[:-1].T,
        "out.bias": second[-1],
    }
    changed = {name: torch.from_numpy(values) for name, values in dense.items()} | {
        "kept": network.kept[kept]
    }
    pruned.load_state_dict(network.state_dict() | changed)
    return pruned.eval()


def _ranked(columns: Floats, target: Floats, most: int) -> list[int]:
    """The last column is the bias, which is always kept and is not listed."""
    return select_terms(columns.T @ columns, columns.T @ target, most + 1, (columns.shape[1] - 1,))[1:]


def _with_ones(columns: Floats) -> Floats:
    return np.column_stack([columns, np.ones(len(columns))])


def _solve(columns: Floats, target: Floats) -> Floats:
    gram = columns.T @ columns
    return np.linalg.solve(gram + _RIDGE * np.diag(np.diag(gram) + 1), columns.T @ target)
