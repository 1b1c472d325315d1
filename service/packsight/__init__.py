"""Battery health for electric fleets.

The names exported here, by `packsight.soc` and by `packsight.capacity` are the public Python API.
docs/reference/python.md is a guide to it.
"""

from typing import TYPE_CHECKING

from packsight_models.protocol.errors import InputError, PacksightError, StorageError

if TYPE_CHECKING:
    from packsight.fleet import Fleet, open_fleet

__all__ = ["Fleet", "InputError", "PacksightError", "StorageError", "open_fleet"]


def __getattr__(name: str) -> object:
    # These load on first use, so that `packsight --help` need not wait for zarr and polars.
    if name in ("Fleet", "open_fleet"):
        from packsight import fleet

        return getattr(fleet, name)
    raise AttributeError(f"module 'packsight' has no attribute {name!r}")
