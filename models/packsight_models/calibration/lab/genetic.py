"""The `genetic` optimiser: a seeded evolutionary search, by SciPy's differential evolution."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from packsight_models.numerics.arrays import Floats


def evolve(
    cost: Callable[[Floats], float], low: Floats, high: Floats, population: int, generations: int
) -> Floats:
    """Search for the parameters of least cost. The search is seeded, so a fit can be repeated.

    Args:
        cost: The function to minimise. It is called at most `population` times `generations` times.
        low: Each parameter's lower bound.
        high: Each parameter's upper bound.
        population: The number of candidates in a generation, at least 5.
        generations: The number of generations, the first and random one included.
    """
    rng = np.random.default_rng(0)
    result = optimize.differential_evolution(
        cost,
        optimize.Bounds(low, high),
        init=rng.uniform(low, high, (population, len(low))),
        maxiter=generations - 1,
        # Most of a fit's cost is error that no parameter removes, so a relative tolerance would stop early.
        tol=0,
        # A final gradient descent would need a smooth cost, and many more evaluations.
        polish=False,
        rng=rng,
    )
    return np.asarray(result.x)
