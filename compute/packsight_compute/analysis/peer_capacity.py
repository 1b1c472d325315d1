"""Compare each pack's capacity with the median of its pack type (docs/methods/pack-type-scale.md)."""

import math
from collections.abc import Mapping

import numpy as np

from packsight_compute.results.schema import Estimate, VehicleSummary
from packsight_models.capacity.pack_type_scale import PEER_SLOPE_STD
from packsight_models.numerics.statistics import Z_90

_MIN_PACKS = 3
"""A median of fewer packs says little. Chosen by judgement."""

_UNFITTED_LINE_FACTOR = 2.0
"""An index's error is that about a line fitted to its own type. The prior line fits worse by this factor.

Without it, the intervals held the truth for only seven of the development cell's ten vehicles.
"""


def compare_with_peers(summaries: Mapping[str, VehicleSummary]) -> dict[str, Estimate]:
    """Return each pack's capacity over its type's median, by vehicle id, where that can be told.

    Known capacities are compared with each other. The other packs are compared by their peer index.
    """
    capacities = {name: each.capacity_ah for name, each in summaries.items() if each.capacity_ah}
    indices = {name: each.peer_index for name, each in summaries.items() if each.peer_index}
    ratios: dict[str, Estimate] = {}
    if len(indices) >= _MIN_PACKS:
        median_index = float(np.median([index.value for index in indices.values()]))
        ratios |= {name: _ratio_from_index(index, median_index) for name, index in indices.items()}
    # The median of a few known capacities would not be the type's.
    if len(capacities) >= max(_MIN_PACKS, len(indices) / 2):
        median_ah = float(np.median([capacity.value for capacity in capacities.values()]))
        ratios |= {name: capacity.over(median_ah) for name, capacity in capacities.items()}
    return ratios


def _ratio_from_index(index: Estimate, median_index: float) -> Estimate:
    log_ratio = index.value - median_index
    index_half_width = _UNFITTED_LINE_FACTOR * (index.high - index.value)
    half_width = math.hypot(index_half_width, Z_90 * PEER_SLOPE_STD * log_ratio)
    return Estimate(
        value=math.exp(log_ratio), low=math.exp(log_ratio - half_width), high=math.exp(log_ratio + half_width)
    )
