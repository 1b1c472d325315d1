"""Prepare each of our own Dask worker processes as it starts."""

import gc
import importlib

_ALLOCATIONS_PER_COLLECTION = 50_000
"""How many objects are made between garbage collections: far more than Python's default, by judgement."""


def dask_setup(worker: object) -> None:
    """Import the analysis and make garbage collection cheaper. Dask calls this function by its name."""
    importlib.import_module("packsight_compute.analysis.fleet_pipeline")
    # An analysis makes many small objects, and each collection would otherwise walk all that was imported.
    gc.freeze()
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
