"""Run a real Packsight service in processes of its own, for tests and benchmarks."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx

from packsight_compute.auth import tokens, users
from packsight_compute.auth.callers import Role
from packsight_compute.runtime.private_folder import runtime_folder
from packsight_ingest.store import Store

_POLL_INTERVAL_S = 0.1


def eventually(check: Callable, within_s: float = 180):
    """Call `check` until its result is true, and return that result.

    Connection errors count as false, so that a server that is restarting is waited for.

    Raises:
        TimeoutError: No result was true within `within_s` seconds.
    """
    deadline_s = time.monotonic() + within_s
    while True:
        with suppress(httpx.TransportError, OSError):
            result = check()
            if result:
                return result
        if time.monotonic() > deadline_s:
            raise TimeoutError(f"{check} did not come true")
        time.sleep(_POLL_INTERVAL_S)


def token_for(store: Store, role: Role) -> str:
    """Add a user named after the role, such as "the admin", and return an API token of theirs."""
    name = f"the {role}"
    users.set_role(store, name, role)
    return tokens.issue(store, tokens.TokenKind.API, name)["token"]


@dataclass
class Service:
    """A running service."""

    folder: Path
    process: subprocess.Popen
    link: str
    """The link that the service printed when it started."""
    api: httpx.Client
    """A client for the routes under /api/v1, with an admin's token."""

    @property
    def url(self) -> str:
        """Return the service's address, with no path."""
        return re.match(r"http://[^/]+", self.link)[0]

    @property
    def parts(self) -> dict[str, int]:
        """Return the process id of each supervised part, by its name."""
        return json.loads((runtime_folder(self.folder) / "parts.json").read_text())

    def ended(self, job: dict) -> dict:
        """Wait for a job to end, and return it as it then is."""

        def job_if_ended() -> dict | None:
            latest = self.api.get(f"/jobs/{job['id']}").json()
            return latest if latest.get("ended") else None

        return eventually(job_if_ended)

    def run(self, kind: str, **arguments) -> dict:
        """Start a job, and return it once it has ended."""
        job = self.api.post("/jobs", json={"kind": kind, **arguments}).json()
        return self.ended(job)


@contextmanager
def running(folder: Path, *command: str, **settings) -> Iterator[Service]:
    """Run the service on a free port for the length of a `with` block.

    Args:
        folder: The fleet's folder.
        command: The arguments of a `packsight` command that prints a URL. The default is `up`.
        settings: Settings for the service, by their names in packsight.toml.
    """
    environment = os.environ | {f"PACKSIGHT_{name.upper()}": str(value) for name, value in settings.items()}
    arguments = [sys.executable, "-m", "packsight", *(command or ["up"]), "--port", "0", "--fleet", folder]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            link = _wait_for_link(process)
            with Store(folder) as store:
                headers = {"authorization": f"Bearer {token_for(store, Role.ADMIN)}"}
            with httpx.Client(headers=headers, trust_env=False, timeout=60) as api:
                service = Service(folder=folder, process=process, link=link, api=api)
                api.base_url = f"{service.url}/api/v1"
                eventually(lambda: api.get("/me").is_success)
                yield service
        finally:
            process.terminate()


def _wait_for_link(process: subprocess.Popen) -> str:
    for line in process.stdout:
        link = re.search(r"http://\S+", line)
        if link:
            return link[0]
    raise RuntimeError(f"The service exited with code {process.wait()} before it printed its address.")
