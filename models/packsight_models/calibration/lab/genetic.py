"""A real-coded genetic algorithm: tournaments, blend crossover, mutation, and the best two kept."""

from collections.abc import Callable

import numpy as np

from packsight_models.numerics.arrays import Floats

_KEPT, _BLEND, _MUTATION_SHARE, _MUTATION_SIZE = 2, 0.4, 0.2, 0.1


def evolve(
    cost: Callable[[Floats], float], low: Floats, high: Floats, population: int, generations: int
) -> Floats:
    """The genes of least cost found within the bounds. It is seeded, so a fit can be repeated."""
    draw = np.random.default_rng(0)
    genes = draw.uniform(low, high, (population, len(low)))
    costs = np.array([cost(own) for own in genes])
    for generation in range(generations):
        order = np.argsort(costs)
        genes, costs = genes[order], costs[order]
        mother, father = genes[draw.integers(population, size=(3, 2, population - _KEPT)).min(axis=0)]
        children = mother + draw.uniform(-_BLEND, 1 + _BLEND, mother.shape) * (father - mother)
        size = _MUTATION_SIZE * (high - low) * (1 - generation / generations)
        children += (draw.random(mother.shape) < _MUTATION_SHARE) * draw.normal(0, size, mother.shape)
        genes[_KEPT:] = np.clip(children, low, high)
        costs[_KEPT:] = [cost(own) for own in genes[_KEPT:]]
    return np.asarray(genes[costs.argmin()])
