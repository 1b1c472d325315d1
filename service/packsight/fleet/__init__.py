"""Work with a fleet from Python: import telemetry, analyse it and read the results.

`Fleet` takes its methods from one module for each subject. They import packsight_compute when they are
called, so that a script that only exports files does not wait for Dask and numba.
"""

from pathlib import Path

from packsight.fleet.common import Instant, Progress
from packsight.fleet.pack_types import PackTypeMethods
from packsight.fleet.results import ResultMethods
from packsight.fleet.telemetry import TelemetryMethods
from packsight.fleet.vehicles import VehicleMethods
from packsight_ingest.store import Store

__all__ = ["Fleet", "Instant", "Progress", "open_fleet"]


def open_fleet(path: Path | str, *, create: bool = False) -> "Fleet":
    """Open the fleet in a folder.

    Args:
        path: The fleet's folder.
        create: Whether to make an empty fleet if the folder holds none.

    Returns:
        The fleet. Use it in a `with` block, or call `close` when you have finished.

    Raises:
        InputError: The folder holds no fleet and `create` is false.
        StorageError: The fleet cannot be read.
    """
    return Fleet(Store(path, create=create))


class Fleet(VehicleMethods, TelemetryMethods, PackTypeMethods, ResultMethods):
    """A fleet's telemetry, settings and results. Get one from `open_fleet`.

    A time is ISO 8601 text, a `datetime` or a `numpy.datetime64`, and is in UTC unless it names a zone.
    A range includes its `start` but not its `end`. SoC and SoH are fractions, current is positive when
    charging, and cells count from 1. Any method raises `StorageError` if the fleet cannot be read or written.
    """

    def __enter__(self) -> "Fleet":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections to the fleet's catalog."""
        self._store.close()
