"""A real Packsight service in processes of its own, for tests and benchmarks."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx

from packsight_compute.auth import tokens, users
from packsight_compute.auth.callers import Role
from packsight_compute.runtime.private_folder import runtime_folder
from packsight_ingest.store import Store


def eventually(check: Callable, within_s: float = 180):
    """The first true result. A server that is starting again is waited for."""
    deadline = time.monotonic() + within_s
    while True:
        try:
            if found := check():
                return found
        except (httpx.TransportError, OSError):
            pass
        if time.monotonic() > deadline:
            raise TimeoutError(f"{check} did not come true")
        time.sleep(0.1)


def token_for(store: Store, role: Role) -> str:
    users.set_role(store, f"the {role}", role)
    return tokens.issue(store, tokens.TokenKind.API, f"the {role}")["token"]


@dataclass
class Service:
    folder: Path
    process: subprocess.Popen
    link: str
    """What it printed."""
    api: httpx.Client
    """As an admin."""

    @property
    def url(self) -> str:
        return re.match(r"http://[^/]+", self.link)[0]

    @property
    def parts(self) -> dict[str, int]:
        return json.loads((runtime_folder(self.folder) / "parts.json").read_text())

    def ended(self, job: dict) -> dict:
        return eventually(lambda: (now := self.api.get(f"/jobs/{job['id']}").json()).get("ended") and now)

    def run(self, kind: str, **arguments) -> dict:
        return self.ended(self.api.post("/jobs", json={"kind": kind, **arguments}).json())


@contextmanager
def running(folder: Path, *command: str, **settings) -> Iterator[Service]:
    """`packsight up`, or another command that prints a URL."""
    environment = os.environ | {f"PACKSIGHT_{name.upper()}": str(value) for name, value in settings.items()}
    arguments = [sys.executable, "-m", "packsight", *(command or ["up"]), "--port", "0", "--fleet", folder]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            link = next(found[0] for line in process.stdout if (found := re.search(r"http://\S+", line)))
            with Store(folder) as store:
                headers = {"authorization": f"Bearer {token_for(store, Role.ADMIN)}"}
            with httpx.Client(headers=headers, trust_env=False, timeout=60) as api:
                service = Service(folder, process, link, api)
                api.base_url = f"{service.url}/api/v1"
                eventually(lambda: api.get("/me").is_success)
                yield service
        finally:
            process.terminate()
