"""What each of our own Dask worker processes does as it starts."""

import gc
import importlib


def dask_setup(worker: object) -> None:
    importlib.import_module("packsight_compute.analysis.fleet_pipeline")
    # An analysis makes many small objects, and each collection would walk all that was imported.
    gc.freeze()
    gc.set_threshold(50_000)
