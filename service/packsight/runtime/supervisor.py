"""Start the service's parts, start again any that dies, and leave none behind."""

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
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import httpx

from packsight.runtime.processes import url_of
from packsight_compute.runtime.private_folder import runtime_folder
from packsight_compute.runtime.settings import Settings
from packsight_ingest.files.whole_files import write_json
from packsight_models.protocol.errors import InputError, PacksightError

log = logging.getLogger("packsight.supervisor")

_POLL_S, _GRACE_S, _STEADY_S, _LONGEST_WAIT_S = 0.2, 8.0, 30.0, 30.0
_FIRST_TRIES = 3


class _Child:
    def __init__(self, name: str, command: Sequence[str], descriptors: Sequence[int] = ()) -> None:
        self.name, self._command, self._descriptors = name, command, descriptors
        self.process: subprocess.Popen[bytes] | None = None
        self.failures, self._began, self._not_before = 0, 0.0, 0.0

    def keep_running(self) -> bool:
        """Whether it had to be started."""
        now = time.monotonic()
        if self.process and (code := self.process.poll()) is not None:
            log.warning("A part died, and will be started again", extra={"child": self.name, "code": code})
            self.stop(now)
            self.failures = 1 if now - self._began > _STEADY_S else self.failures + 1
            self._not_before = now + min(0.25 * 2**self.failures, _LONGEST_WAIT_S)
        if self.process or now < self._not_before:
            return False
        self._began = now
        self.process = subprocess.Popen(
            self._command,
            stdin=subprocess.PIPE,
            stdout=sys.stderr,
            pass_fds=self._descriptors,
            start_new_session=True,
        )
        return True

    def stop(self, deadline: float) -> None:
        """Wait for it until `deadline`, and then end whatever is left of its group."""
        if process := self.process:
            with suppress(subprocess.TimeoutExpired):
                process.wait(max(deadline - time.monotonic(), 0))
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.communicate()
            self.process = None


def supervise(
    root: Path,
    settings: Settings,
    listener: socket.socket,
    ready: Callable[[], None],
    others: Mapping[str, Sequence[str]] | None = None,
) -> None:
    """Until a signal comes. Once the API answers, `ready` is called and the `others` are started too."""
    folder, stopping = runtime_folder(root), threading.Event()
    run = [sys.executable, "-m", "packsight", "run", "--fleet", str(root), "--supervised"]
    names = [*["broker"] * (not settings.broker_url), *["dask"] * (not settings.scheduler), "worker", "beat"]
    api = _Child(
        "api",
        [*run, "api", "--host", settings.host, "--descriptor", str(listener.fileno())],
        [listener.fileno()],
    )
    children = [api, *(_Child(name, [*run, name]) for name in names)]
    own_url = url_of(listener, settings.model_copy(update={"public_url": None}))
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: stopping.set())
    with (folder / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            raise InputError(f"Packsight is up for {root} already. Stop that one first.") from None
        try:
            announced = False
            while not stopping.is_set():
                if sum(child.keep_running() for child in children):
                    write_json(folder / "parts.json", {c.name: c.process.pid for c in children if c.process})
                if not announced and (announced := _answers(own_url)):
                    children += [_Child(name, command) for name, command in (others or {}).items()]
                    ready()
                if not announced and api.failures >= _FIRST_TRIES:
                    raise PacksightError("The API could not be started. The log above has the cause.")
                stopping.wait(_POLL_S)
        finally:
            deadline = time.monotonic() + _GRACE_S
            # The broker goes last, so that the worker need not wait for it.
            for group in ([c for c in children if c.name != "broker"], children):
                for child in group:
                    if child.process:
                        child.process.terminate()
                for child in group:
                    child.stop(deadline)
            shutil.rmtree(folder, ignore_errors=True)


def _answers(url: str) -> bool:
    try:
        return httpx.get(f"{url}/healthz", timeout=1, trust_env=False).is_success
    except httpx.HTTPError:
        return False
