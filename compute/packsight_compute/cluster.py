"""Connect to a Dask scheduler, or start one on this machine."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import dask.config
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from packsight_models.errors import InputError

_CONNECT_TIMEOUT_S = 10
# By default Dask has workers hand every freed array back to the system, and fault its pages in again.
_ALLOCATOR = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 256 << 20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 32 << 20,
}


@contextmanager
def dask_client(scheduler: str | None = None, *, processes: bool = False) -> Iterator[Client]:
    """A client of `scheduler`, or of a cluster on loopback with a thread or a process for each core.

    Processes are quicker, but each imports the main module again, which a user's script may not bear.
    """
    if scheduler:
        try:
            client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {scheduler} ({error}). "
                "Give its address as tcp://HOST:PORT, or leave it out to work on this machine."
            ) from error
        with client:
            yield client
        return
    with (
        dask.config.set(_ALLOCATOR),
        LocalCluster(
            n_workers=CPU_COUNT if processes else 1,
            threads_per_worker=1 if processes else CPU_COUNT,
            processes=processes,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
