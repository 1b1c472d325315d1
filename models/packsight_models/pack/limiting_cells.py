"""Which cells hold a pack back, and what mending them would give."""

from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats

WEAKEST_LISTED = 5
REPLACED = (1, 3)
# Any balancer leaves the cells about this far apart when full.
_USUAL_OFFSET = 0.01


@dataclass(frozen=True)
class PackLimits:
    """Gains are shares of the present capacity: a value and its 90% interval. Cells count from 1."""

    first_empty: int
    first_full: int
    by_rebalancing: Floats
    by_replacing: dict[int, Floats]
    """With that many of the smallest cells replaced by typical ones, and the pack rebalanced."""


def pack_limits(offset: Floats, shortfall: Floats, offset_std: Floats, shortfall_std: Floats) -> PackLimits:
    """A cell's SoC is z + offset + shortfall (z - 1/2) when the typical cell's is z."""
    draws = np.random.default_rng(0).standard_normal((2, 200, len(offset)))
    # Noise on every cell would always widen the extremes, so only those that might be one are drawn.
    draws[:, 0] = 0.0
    doubtful = (np.abs(offset) > offset_std) | (np.abs(shortfall) > shortfall_std)
    offsets, size = (
        offset + doubtful * offset_std * draws[0],
        1 / np.maximum(1 + shortfall + doubtful * shortfall_std * draws[1], 0.2),
    )
    empty, full = 0.5 - (0.5 + offsets) * size, 0.5 + (0.5 - offsets) * size
    now, sizes = np.maximum(full.min(axis=1) - empty.max(axis=1), 0.05), np.sort(size, axis=1)

    def gain(replaced: int) -> Floats:
        gains = np.maximum(np.minimum(sizes[:, replaced], 1.0) / now - 1, 0.0)
        low, high = np.quantile(gains, (0.05, 0.95))
        return np.array([gains[0], min(low, gains[0]), max(high, gains[0])])

    by_replacing = {count: gain(count) for count in REPLACED if count < len(offset) / 2}
    return PackLimits(int(empty[0].argmax()) + 1, int(full[0].argmin()) + 1, gain(0), by_replacing)


def weakest_first(offset: Floats, shortfall: Floats) -> list[int]:
    """By the share of capacity that a cell lacks, and the charge that it lacks when the others are full."""
    lacking = -(offset + shortfall / 2)
    worry = shortfall + np.maximum(lacking - _USUAL_OFFSET, 0) + 0.05 * lacking
    return [int(cell) + 1 for cell in np.argsort(-worry, kind="stable")[:WEAKEST_LISTED] if worry[cell] > 0]
