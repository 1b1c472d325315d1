"""Connect to a Dask scheduler, or start a cluster on this machine."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dask.config
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security

from packsight_compute.runtime.cluster_tls import own_cluster_security, scheduler_security
from packsight_compute.runtime.interrupts import interrupts_deferred
from packsight_compute.runtime.private_folder import runtime_folder
from packsight_compute.runtime.settings import Settings
from packsight_compute.runtime.worker_checks import checking_workers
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
    scheduler: str | None = None, *, processes: bool = False, cores: int = CPU_COUNT, root: Path = Path()
) -> Iterator[Client]:
    """Open a client of a scheduler, or of a cluster on loopback that lasts as long as the client.

    Args:
        scheduler: The address of a running scheduler, or None to start a cluster here.
        processes: Whether that cluster uses processes rather than threads. They are quicker, but each
            imports the main module again, so a user's script needs a `__main__` guard.
        cores: The number of threads or processes.
        root: The folder of the fleet whose settings say how to use the scheduler.

    Raises:
        InputError: No scheduler answers at the address, or its TLS settings are wrong.
        Unavailable: The scheduler has no workers, or one of another version.
    """
    if not scheduler:
        with _local_client(processes, cores) as client:
            yield client
        return
    settings = Settings.of(root)
    try:
        client = _connect(scheduler, scheduler_security(scheduler, settings, root))
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). "
            "Give its address as tcp://HOST:PORT or tls://HOST:PORT, or leave it out to work on this machine."
        ) from error
    with client, checking_workers(client, settings.worker_wait_s):
        yield client


@contextmanager
def serve_cluster(root: Path) -> Iterator[None]:
    """Run the service's cluster for the fleet in the folder `root`.

    A cluster runs whatever code it is sent, so this one accepts only clients that can read its keys.
    """
    security = own_cluster_security()
    connection_file = runtime_folder(root) / _CONNECTION_FILE
    with _local_client(processes=True, cores=CPU_COUNT, security=security) as client:
        keys = {name: getattr(security, name) for name in _CLIENT_KEY_NAMES}
        write_json(connection_file, {"address": client.scheduler_info()["address"], "keys": keys})
        try:
            yield
        finally:
            connection_file.unlink(missing_ok=True)


@contextmanager
def service_client(root: Path, scheduler: str | None) -> Iterator[Client]:
    """Open a client of `scheduler`, or else of the cluster that `serve_cluster` runs for this fleet.

    Raises:
        StorageError: No cluster answers, or it has no workers, or one of another version.
        InputError: The scheduler's TLS settings are wrong.
    """
    settings = Settings.of(root)
    try:
        if scheduler:
            client = _connect(scheduler, scheduler_security(scheduler, settings, root))
        else:
            client = _connect_to_served_cluster(root)
    except OSError as error:
        raise StorageError(
            f"No Dask cluster answers ({error}). Start `packsight run dask`, or check the scheduler."
        ) from error
    with client, checking_workers(client, settings.worker_wait_s):
        yield client


def _connect(address: str, security: Security) -> Client:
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
def _local_client(processes: bool, cores: int, security: Security | None = None) -> Iterator[Client]:
    """Start a cluster with a client. Dask prints tracebacks if Ctrl-C comes while it starts or stops."""
    stack = ExitStack()
    try:
        with interrupts_deferred():
            stack.enter_context(dask.config.set(_DASK_CONFIG))
            cluster = stack.enter_context(_local_cluster(processes, cores, security))
            client = stack.enter_context(Client(cluster, set_as_default=False))
        yield client
    finally:
        with interrupts_deferred():
            stack.close()


def _local_cluster(processes: bool, cores: int, security: Security | None) -> LocalCluster:
    return LocalCluster(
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
    )
