"""What one method's estimates say of a pack at one time, so that methods and packs can be compared."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from packsight_models.capacity.evidence import CapacityEvidence, CapacityMethod
from packsight_models.capacity.peer_index import PeerIndex
from packsight_models.numerics.regression import local_line
from packsight_models.protocol.timestamps import DAY_S

# These were chosen by judgement.
_MEMORY_S = 10 * DAY_S
"""An estimate's weight falls by the factor e over this time."""

_FADE_STD = 0.03
"""The prior of the relative change in capacity over `_MEMORY_S`. It allows for a cell on a test bench."""

MAX_DISTANCE_S = 45 * DAY_S
"""Estimates from further away than this say nothing of the time asked for."""

_GOOD_CHARGE_PERCENTILE = 25
_HABIT_SHARE = 0.5
"""A vehicle charges alike each day, and so repeats this share of the error of a charge at that percentile."""


class Level(NamedTuple):
    """The logarithm of a capacity in Ah, or a peer index, with its standard deviation."""

    value: float
    std: float


def habit_std(stds: Sequence[float]) -> float:
    """Return the error that a vehicle repeats, from the errors of its single charges."""
    return _HABIT_SHARE * float(np.percentile(stds, _GOOD_CHARGE_PERCENTILE)) if stds else 0.0


def capacity_level(
    evidence: Sequence[CapacityEvidence], methods: Sequence[CapacityMethod], time_s: float
) -> Level | None:
    """Return the log capacity that these methods give at a time, or None if they gave none near it."""
    points = [
        (item.time_s, np.log(item.capacity_ah), item.relative_std)
        for item in evidence
        if item.method in methods
    ]
    return _level(points, time_s)


def index_level(indices: Sequence[PeerIndex], time_s: float) -> Level | None:
    """Return the peer index at a time, or None if no charge lies near it."""
    level = _level([(index.time_s, index.value, index.std) for index in indices], time_s)
    if level is None:
        return None
    near_stds = [index.std for index in indices if abs(index.time_s - time_s) <= MAX_DISTANCE_S]
    return Level(level.value, math.hypot(level.std, habit_std(near_stds)))


def latest_index_level(indices: Sequence[PeerIndex]) -> Level | None:
    """Return the peer index at the last of these charges, which are in time order; None if there are none."""
    return index_level(indices, indices[-1].time_s) if indices else None


def _level(points: list[tuple[float, float, float]], time_s: float) -> Level | None:
    near = [point for point in points if abs(point[0] - time_s) <= MAX_DISTANCE_S]
    if not near:
        return None
    times_s, values, stds = np.array(near).T
    return Level(*local_line((times_s - time_s) / _MEMORY_S, values, stds, _FADE_STD))
