"""Find the cells that limit a pack's capacity, and what rebalancing or replacing them would give back."""

from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats

# These constants were chosen by judgement.
WEAKEST_LISTED = 5
"""How many of a pack's weakest cells a report lists."""

_REPLACEMENT_COUNTS = (1, 3)
"""The numbers of cells whose replacement is worked out."""

_DRAW_COUNT = 200

_MIN_INVERSE_CAPACITY = 0.2
_MIN_USABLE_SOC = 0.05
"""These two floors keep a wild estimate from dividing by zero."""

_USUAL_IMBALANCE = 0.01
"""Any balancer leaves the cells about this far apart in SoC when the pack is full."""

_TIE_BREAK_WEIGHT = 0.05
"""A small weight on any imbalance, which orders cells whose imbalance is within the usual."""


@dataclass(frozen=True)
class PackLimits:
    """The limiting cells, counted from 1, and the gains from mending them.

    Each gain is a fraction of the present capacity, as an array of the value and its 90% interval.
    """

    first_empty: int
    first_full: int
    by_rebalancing: Floats
    by_replacing: dict[int, Floats]
    """The gain with that many of the smallest cells replaced by median ones, and the pack rebalanced."""


def relative_capacity(capacity_deficit: Floats) -> Floats:
    """Return each cell's capacity over the median cell's."""
    return np.asarray(1 / np.maximum(1 + capacity_deficit, _MIN_INVERSE_CAPACITY))


def pack_limits(
    soc_offset: Floats, capacity_deficit: Floats, soc_offset_std: Floats, capacity_deficit_std: Floats
) -> PackLimits:
    """Find the limiting cells and the gains from mending them (docs/methods/cells.md, eq. 6 to 7).

    Args:
        soc_offset: Each cell's SoC less the median cell's, when that is half full.
        capacity_deficit: The median cell's capacity over each cell's, less 1.
        soc_offset_std: The standard deviation of each offset.
        capacity_deficit_std: The standard deviation of each deficit.
    """
    cell_count = len(soc_offset)
    normal = np.random.default_rng(0).standard_normal((2, _DRAW_COUNT, cell_count))
    # The first draw is the estimate itself.
    normal[:, 0] = 0.0
    # Noise on every cell would always widen the extremes, so cells that may well be typical are held still.
    atypical = (np.abs(soc_offset) > soc_offset_std) | (np.abs(capacity_deficit) > capacity_deficit_std)
    offset_normal, deficit_normal = np.where(atypical, normal, 0.0)
    offsets = soc_offset + soc_offset_std * offset_normal
    capacities = relative_capacity(capacity_deficit + capacity_deficit_std * deficit_normal)

    # The median cell's SoC at which each cell is empty, and full; shaped (draws, cells).
    empty_soc = 0.5 - (0.5 + offsets) * capacities
    full_soc = 0.5 + (0.5 - offsets) * capacities
    usable_soc = np.maximum(full_soc.min(axis=1) - empty_soc.max(axis=1), _MIN_USABLE_SOC)

    smallest_first = np.sort(capacities, axis=1)
    return PackLimits(
        first_empty=int(empty_soc[0].argmax()) + 1,
        first_full=int(full_soc[0].argmin()) + 1,
        by_rebalancing=_gain(smallest_first[:, 0], usable_soc),
        by_replacing={
            count: _gain(smallest_first[:, count], usable_soc)
            for count in _REPLACEMENT_COUNTS
            if count < cell_count / 2
        },
    )


def _gain(smallest_remaining_capacity: Floats, usable_soc: Floats) -> Floats:
    """Return the gain of a balanced pack over the present one, and its 90% interval over the draws."""
    gains = np.maximum(np.minimum(smallest_remaining_capacity, 1.0) / usable_soc - 1, 0.0)
    estimate = gains[0]
    low, high = np.quantile(gains, (0.05, 0.95))
    return np.array([estimate, min(low, estimate), max(high, estimate)])


def weakest_first(soc_offset: Floats, capacity_deficit: Floats) -> list[int]:
    """List the weakest cells, counted from 1, by the capacity and the charge at full that they lack.

    The arguments are those of `pack_limits`.
    """
    missing_soc_at_full = -(soc_offset + capacity_deficit / 2)
    unusual_imbalance = np.maximum(missing_soc_at_full - _USUAL_IMBALANCE, 0)
    weakness = capacity_deficit + unusual_imbalance + _TIE_BREAK_WEIGHT * missing_soc_at_full
    weakest = np.argsort(-weakness, kind="stable")[:WEAKEST_LISTED]
    return [int(cell) + 1 for cell in weakest if weakness[cell] > 0]
