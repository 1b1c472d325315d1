"""Time a piece of work."""

import timeit
from collections.abc import Callable


def best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The quickest of some runs, which leaves out compiling and other programs' noise."""
    return min(timeit.repeat(work, number=1, repeat=repeats))
