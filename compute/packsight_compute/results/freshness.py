"""Make the keys that tell whether a stored result still follows from the fleet's data.

A result's key is three digests joined by colons:

1. what invalidates the result when it changes: removed or overwritten rows, and the nameplate;
2. what leaves it valid but behind: new rows, the operator's records, and `MODEL_VERSION`;
3. the pack type's models and settings.

Digests are taken of reprs. Renaming or reordering a field of anything that is digested (`PackSpec`,
`Layout`, `Block`, `PackSettings`, `WorkshopTest`) therefore changes the keys of every existing fleet.
tests/compute/test_stored_keys.py guards against that.
"""

import hashlib
from functools import lru_cache
from typing import Any

from packsight_ingest.store import StoredResult, Vehicle

MODEL_VERSION = 4
"""Raise this when a change alters results. Stored ones stand until the next analysis replaces them."""

_KEY_VERSION = 1
_DIGEST_LENGTH = 24


def digest(*parts: object) -> str:
    """Return a short hexadecimal hash of the parts' reprs."""
    return hashlib.sha256(repr((_KEY_VERSION, parts)).encode()).hexdigest()[:_DIGEST_LENGTH]


# The fleet page checks every vehicle's result at each visit.
_cached_digest = lru_cache(maxsize=65_536)(digest)


def result_key(vehicle: Vehicle, version_ids: list[int], settings: dict[str, Any]) -> str:
    """Return the key under which a result is stored. An analysis skips a vehicle whose key is unchanged.

    Args:
        vehicle: The vehicle as it is now.
        version_ids: The registry's ids of the pack type's profile and models.
        settings: The pack type's `PackSettings.per_vehicle`.
    """
    return f"{_vehicle_key(vehicle)}:{digest(version_ids, settings)}"


def is_current(vehicle: Vehicle, result: StoredResult) -> bool:
    """Return whether the result was worked out from all of the vehicle's present data and nameplate."""
    return result.key.startswith(_vehicle_key(vehicle))


def is_still_valid(vehicle: Vehicle, result: StoredResult) -> bool:
    """Return whether all that the result was worked out from still stands, though more may have come."""
    return result.key.startswith(_validity_key(vehicle))


def _vehicle_key(vehicle: Vehicle) -> str:
    return f"{_validity_key(vehicle)}:{digest(vehicle.data_version, vehicle.records, MODEL_VERSION)}"


def _validity_key(vehicle: Vehicle) -> str:
    return _cached_digest(vehicle.loss_version, vehicle.spec, vehicle.simulated)
