"""Keys that tell whether a stored result still follows from the fleet's data."""

import hashlib
from functools import lru_cache

from packsight_ingest.store import StoredResult, Vehicle

MODEL_VERSION = 2
"""Raise this when a change alters results: stored ones stand until the next analysis replaces them."""
_KEY_VERSION = 1


def digest(*parts: object) -> str:
    return hashlib.sha256(repr((_KEY_VERSION, parts)).encode()).hexdigest()[:24]


def inputs_key(vehicle: Vehicle) -> str:
    return f"{_grounds(vehicle)}:{digest(vehicle.data_version, vehicle.records, MODEL_VERSION)}"


def is_current(vehicle: Vehicle, result: StoredResult) -> bool:
    """Whether the result was worked out from all of the vehicle's present data and nameplate."""
    return result.key.startswith(inputs_key(vehicle))


def is_still_valid(vehicle: Vehicle, result: StoredResult) -> bool:
    """Whether all that it was worked out from still stands, though more may have come."""
    return result.key.startswith(_grounds(vehicle))


def _grounds(vehicle: Vehicle) -> str:
    return _remembered(vehicle.loss_version, vehicle.spec, vehicle.simulated)


# The fleet page asks this of every vehicle at each visit.
_remembered = lru_cache(maxsize=1 << 16)(digest)
