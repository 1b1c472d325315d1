"""Give up work on a Dask cluster that has no workers, or has one that runs another version of Packsight."""

import hashlib
import importlib.metadata
import importlib.resources
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from distributed import Client

from packsight_models.protocol.errors import Unavailable

_CHECK_INTERVAL_S = 1.0
"""Chosen by judgement."""

_PACKAGES_ON_WORKERS = ("packsight_models", "packsight_ingest", "packsight_compute")
_DIGEST_LENGTH = 8


@cache
def installed_version() -> str:
    """Return Packsight's version with a digest of its code, since two builds may share a version number."""
    digest = hashlib.sha256()
    for package in _PACKAGES_ON_WORKERS:
        folder = Path(str(importlib.resources.files(package)))
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.read_bytes())
    return f"{importlib.metadata.version('packsight')} (build {digest.hexdigest()[:_DIGEST_LENGTH]})"


@contextmanager
def checking_workers(client: Client, wait_s: float) -> Iterator[None]:
    """Check a cluster's workers before a `with` block, and in the background while it runs.

    Dask would wait for a worker without end. So a fault closes the client, which ends every wait for a task.

    Args:
        client: The cluster's client.
        wait_s: How long the cluster may be without workers, as while they start or restart.

    Raises:
        Unavailable: There was no worker for `wait_s`, or a worker runs another version.
    """
    monitor = _WorkerMonitor(client, wait_s)
    while not monitor.check():
        time.sleep(_CHECK_INTERVAL_S)
    threading.Thread(target=monitor.run, daemon=True).start()
    try:
        yield
    except Exception:
        # After a fault, the block's own error says only that the client was closed.
        if monitor.fault is None:
            raise
    finally:
        monitor.stopped.set()
    if monitor.fault:
        raise monitor.fault


class _WorkerMonitor:
    """Watches one cluster's workers, and keeps the first fault that it finds."""

    def __init__(self, client: Client, wait_s: float) -> None:
        self.stopped = threading.Event()
        self.fault: Unavailable | None = None
        self._client = client
        self._wait_s = wait_s
        self._accepted_workers: set[str] = set()
        self._had_workers_s = time.monotonic()

    def run(self) -> None:
        """Check until `stopped` is set or a fault is found."""
        while not self.stopped.wait(_CHECK_INTERVAL_S):
            try:
                self.check()
            except Unavailable as fault:
                self.fault = fault
                self._client.close()
                return
            except Exception:
                # The client was closed or has lost its scheduler, which its user finds out first hand.
                if self._client.status != "running":
                    return

    def check(self) -> bool:
        """Check the workers that are new, and tell whether the cluster has any that was accepted."""
        workers = set(self._client.nthreads())
        self._accepted_workers &= workers
        self._check_versions(workers - self._accepted_workers)
        if self._accepted_workers:
            self._had_workers_s = time.monotonic()
        elif time.monotonic() - self._had_workers_s > self._wait_s:
            raise Unavailable(
                f"The Dask cluster has had no workers for {self._wait_s:g} s. Start some with `dask worker`, "
                "or raise the setting worker_wait_s if they are slow to start."
            )
        return bool(self._accepted_workers)

    def _check_versions(self, workers: set[str]) -> None:
        if not workers:
            return
        answers = self._client.run(installed_version, workers=sorted(workers), on_error="return")
        for worker, answer in answers.items():
            if answer == installed_version():
                self._accepted_workers.add(worker)
            elif not isinstance(answer, OSError):
                # An OSError means that the worker has just left. Any other means that it lacks this module.
                theirs = f"Packsight {answer}" if isinstance(answer, str) else "an older Packsight or none"
                raise Unavailable(
                    f"The Dask worker {worker} runs {theirs}, and this is {installed_version()}. "
                    "Install the same version on every worker, and restart them."
                )
