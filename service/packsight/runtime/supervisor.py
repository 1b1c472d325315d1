"""Start the service's processes, restart any that dies, and leave none behind."""

import fcntl
import logging
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

from packsight.runtime.processes import local_url_of
from packsight_compute.runtime.private_folder import runtime_folder
from packsight_compute.runtime.settings import Settings
from packsight_ingest.files.whole_files import write_json
from packsight_models.protocol.errors import InputError, PacksightError

log = logging.getLogger("packsight.supervisor")

# All of these were chosen by judgement.
_POLL_INTERVAL_S = 0.2
_GRACE_PERIOD_S = 8.0
"""The time that the processes get to stop by themselves before they are killed."""
_BASE_BACKOFF_S = 0.25
"""The wait before a restart is this, doubled for each failure in a row."""
_MAX_BACKOFF_S = 30.0
_STABLE_AFTER_S = 30.0
"""A process that ran this long before it died starts its count of failures again."""
_MAX_API_START_FAILURES = 3
"""If the API dies this often before it has ever answered, the supervisor gives up."""


class _Child:
    """One supervised process, which leads a process group of its own."""

    def __init__(self, name: str, command: Sequence[str], descriptors: Sequence[int] = ()) -> None:
        self.name = name
        self.process: subprocess.Popen[bytes] | None = None
        self.failures_in_a_row = 0
        self._command = command
        self._descriptors = descriptors
        self._started_s = 0.0
        self._next_start_s = 0.0

    def keep_running(self) -> bool:
        """Start the process if it is not running and its backoff is over. Return whether it was started."""
        now_s = time.monotonic()
        if self.process and self.process.poll() is not None:
            self._record_death(self.process.returncode, now_s)
        if self.process or now_s < self._next_start_s:
            return False
        self._started_s = now_s
        self.process = subprocess.Popen(
            self._command,
            # The child watches this pipe, and exits when it closes because the supervisor was killed.
            stdin=subprocess.PIPE,
            stdout=sys.stderr,
            pass_fds=self._descriptors,
            start_new_session=True,
        )
        return True

    def reap(self, deadline_s: float) -> None:
        """Wait for the process to exit until the deadline, and then kill whatever is left of its group."""
        if self.process is None:
            return
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(max(deadline_s - time.monotonic(), 0))
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.communicate()
        self.process = None

    def _record_death(self, exit_code: int, now_s: float) -> None:
        log.warning("A part died, and will be started again", extra={"child": self.name, "code": exit_code})
        self.reap(now_s)
        if now_s - self._started_s > _STABLE_AFTER_S:
            self.failures_in_a_row = 0
        self.failures_in_a_row += 1
        self._next_start_s = now_s + min(_BASE_BACKOFF_S * 2**self.failures_in_a_row, _MAX_BACKOFF_S)


def supervise(
    root: Path,
    settings: Settings,
    listener: socket.socket,
    on_ready: Callable[[], None],
    extra_commands: Mapping[str, Sequence[str]] | None = None,
) -> None:
    """Keep the service's processes running until SIGINT, SIGTERM or SIGHUP comes.

    Args:
        root: The fleet's folder, as an absolute path.
        settings: The fleet's settings. A broker or a Dask scheduler that they name is not started here.
        listener: The socket for the API. It is held here, so connections wait while the API restarts.
        on_ready: Called once, when the API first answers.
        extra_commands: Further processes to supervise from then on, by name.

    Raises:
        InputError: Another supervisor is running for this fleet.
        PacksightError: The API keeps dying before it answers.
    """
    folder = runtime_folder(root)
    api = _api_child(root, settings, listener)
    children = [api, *_background_children(root, settings)]
    stop_requested = _event_on_stop_signals()
    is_ready = False
    with _only_supervisor(folder, root):
        try:
            while not stop_requested.is_set():
                _keep_all_running(children, folder)
                if not is_ready and _is_answering(local_url_of(listener)):
                    is_ready = True
                    children += [_Child(name, command) for name, command in (extra_commands or {}).items()]
                    on_ready()
                if not is_ready and api.failures_in_a_row >= _MAX_API_START_FAILURES:
                    raise PacksightError("The API could not be started. The log above has the cause.")
                stop_requested.wait(_POLL_INTERVAL_S)
        finally:
            _stop_all(children)
            shutil.rmtree(folder, ignore_errors=True)


def _run_command(root: Path, part: str) -> list[str]:
    return [sys.executable, "-m", "packsight", "run", "--fleet", str(root), "--supervised", part]


def _api_child(root: Path, settings: Settings, listener: socket.socket) -> _Child:
    descriptor = listener.fileno()
    command = [*_run_command(root, "api"), "--host", settings.host, "--descriptor", str(descriptor)]
    return _Child("api", command, [descriptor])


def _background_children(root: Path, settings: Settings) -> list[_Child]:
    parts = []
    if not settings.broker_url:
        parts.append("broker")
    if not settings.scheduler:
        parts.append("dask")
    parts += ["worker", "beat"]
    if settings.watch_folder:
        parts.append("watch")
    if settings.mqtt_url:
        parts.append("mqtt")
    return [_Child(part, _run_command(root, part)) for part in parts]


def _event_on_stop_signals() -> threading.Event:
    event = threading.Event()
    for stop_signal in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop_signal, lambda *_: event.set())
    return event


@contextmanager
def _only_supervisor(folder: Path, root: Path) -> Iterator[None]:
    """Hold the fleet's lock file, which the system releases however this process ends."""
    with (folder / "lock").open("w") as lock_file:
        try:
            fcntl.flock(lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            raise InputError(f"Packsight is up for {root} already. Stop that one first.") from None
        yield


def _keep_all_running(children: list[_Child], folder: Path) -> None:
    """Start the children that are due, and keep their process ids in parts.json."""
    started = [child.keep_running() for child in children]
    if any(started):
        process_ids = {child.name: child.process.pid for child in children if child.process}
        write_json(folder / "parts.json", process_ids)


def _stop_all(children: list[_Child]) -> None:
    deadline_s = time.monotonic() + _GRACE_PERIOD_S
    # The broker goes last, so that the worker does not wait to reconnect to it.
    _stop([child for child in children if child.name != "broker"], deadline_s)
    _stop([child for child in children if child.name == "broker"], deadline_s)


def _stop(children: list[_Child], deadline_s: float) -> None:
    for child in children:
        if child.process:
            child.process.terminate()
    for child in children:
        child.reap(deadline_s)


def _is_answering(url: str) -> bool:
    try:
        return httpx.get(f"{url}/healthz", timeout=1, trust_env=False).is_success
    except httpx.HTTPError:
        return False
