"""Connect to a Dask scheduler, or start one on this machine."""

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

_CONNECT_TIMEOUT_S, _STARTING_S = 10, 30
_CARD = "dask.json"
# By default Dask has workers hand every freed array back to the system, and fault its pages in again.
_CONFIG = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 256 << 20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 32 << 20,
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
    with _local_cluster(processes, cores) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@contextmanager
def serve_cluster(root: Path) -> Iterator[None]:
    """The service's cluster. It runs whatever it is sent, so it takes only those who can read its key."""
    security, card = Security.temporary(), runtime_folder(root) / _CARD
    with _local_cluster(True, CPU_COUNT, security) as cluster:
        keys = {
            name: getattr(security, name) for name in ("tls_ca_file", "tls_client_cert", "tls_client_key")
        }
        write_json(card, {"address": cluster.scheduler_address, "keys": keys})
        try:
            yield
        finally:
            card.unlink(missing_ok=True)


@contextmanager
def service_client(root: Path, scheduler: str | None) -> Iterator[Client]:
    """A client of `scheduler`, or else of the cluster that `serve_cluster` runs."""
    try:
        if scheduler:
            client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        else:
            # The service's parts start together, and the cluster is the slowest.
            path, deadline = runtime_folder(root) / _CARD, time.monotonic() + _STARTING_S
            while not path.exists() and time.monotonic() < deadline:
                time.sleep(0.2)
            card = json.loads(path.read_text())
            security = Security(require_encryption=True, **card["keys"])
            client = Client(
                card["address"], security=security, timeout=_CONNECT_TIMEOUT_S, set_as_default=False
            )
    except OSError as error:
        raise StorageError(
            "No Dask cluster answers. Start `packsight run dask`, or check the scheduler."
        ) from error
    with client:
        yield client


@contextmanager
def _local_cluster(processes: bool, cores: int, security: Security | None = None) -> Iterator[LocalCluster]:
    with (
        dask.config.set(_CONFIG),
        LocalCluster(
            n_workers=cores if processes else 1,
            threads_per_worker=1 if processes else cores,
            processes=processes,
            protocol="tls://" if security else "tcp://",
            security=security,
            preload=["packsight_compute.runtime.dask_worker"] * processes,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster
