"""Connect to a Dask scheduler, or start a cluster on this machine."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask.config
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security

from packsight_compute.runtime.private_folder import runtime_folder
from packsight_ingest.files.whole_files import write_json
from packsight_models.protocol.errors import InputError, StorageError

# The times below were chosen by judgement.
_CONNECT_TIMEOUT_S = 10
_STARTUP_TIMEOUT_S = 30
_STARTUP_POLL_S = 0.2

_CONNECTION_FILE = "dask.json"
"""The file, in the private runtime folder, that holds the address and keys of the service's cluster."""

_CLIENT_KEY_NAMES = ("tls_ca_file", "tls_client_cert", "tls_client_key")
_MIB = 1024 * 1024

_DASK_CONFIG = {
    # By default Dask has workers hand every freed array back to the system, and fault its pages in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 256 * _MIB,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 32 * _MIB,
    # These feed Dask's own dashboard, which we do not serve.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}


@contextmanager
def dask_client(
    scheduler: str | None = None, *, processes: bool = False, cores: int = CPU_COUNT
) -> Iterator[Client]:
    """Open a client of a scheduler, or of a cluster on loopback that lasts as long as the client.

    Args:
        scheduler: The address of a running scheduler, or None to start a cluster here.
        processes: Whether that cluster uses processes rather than threads. They are quicker, but each
            imports the main module again, so a user's script needs a `__main__` guard.
        cores: The number of threads or processes.

    Raises:
        InputError: No scheduler answers at the address.
    """
    if not scheduler:
        with _local_cluster(processes, cores) as cluster, Client(cluster, set_as_default=False) as client:
            yield client
        return
    try:
        client = _connect(scheduler)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). "
            "Give its address as tcp://HOST:PORT, or leave it out to work on this machine."
        ) from error
    with client:
        yield client


@contextmanager
def serve_cluster(root: Path) -> Iterator[None]:
    """Run the service's cluster for the fleet in the folder `root`.

    A cluster runs whatever code it is sent, so this one accepts only clients that can read its keys.
    """
    security = Security.temporary()
    connection_file = runtime_folder(root) / _CONNECTION_FILE
    with _local_cluster(processes=True, cores=CPU_COUNT, security=security) as cluster:
        keys = {name: getattr(security, name) for name in _CLIENT_KEY_NAMES}
        write_json(connection_file, {"address": cluster.scheduler_address, "keys": keys})
        try:
            yield
        finally:
            connection_file.unlink(missing_ok=True)


@contextmanager
def service_client(root: Path, scheduler: str | None) -> Iterator[Client]:
    """Open a client of `scheduler`, or else of the cluster that `serve_cluster` runs for this fleet.

    Raises:
        StorageError: No cluster answers.
    """
    try:
        client = _connect(scheduler) if scheduler else _connect_to_served_cluster(root)
    except OSError as error:
        raise StorageError(
            "No Dask cluster answers. Start `packsight run dask`, or check the scheduler."
        ) from error
    with client:
        yield client


def _connect(address: str, security: Security | None = None) -> Client:
    return Client(address, security=security, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)


def _connect_to_served_cluster(root: Path) -> Client:
    connection_file = runtime_folder(root) / _CONNECTION_FILE
    # The service's processes start together, and the cluster is the slowest.
    deadline = time.monotonic() + _STARTUP_TIMEOUT_S
    while not connection_file.exists() and time.monotonic() < deadline:
        time.sleep(_STARTUP_POLL_S)
    connection = json.loads(connection_file.read_text())
    return _connect(connection["address"], Security(require_encryption=True, **connection["keys"]))


@contextmanager
def _local_cluster(processes: bool, cores: int, security: Security | None = None) -> Iterator[LocalCluster]:
    with (
        dask.config.set(_DASK_CONFIG),
        LocalCluster(
            n_workers=cores if processes else 1,
            threads_per_worker=1 if processes else cores,
            processes=processes,
            protocol="tls://" if security else "tcp://",
            security=security,
            preload=["packsight_compute.runtime.dask_worker"] if processes else [],
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster
