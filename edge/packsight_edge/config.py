"""The agent's one config file."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from packsight_models.deployment.bundle import ONBOARD_ESTIMATORS
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import PackSpec, parse_chemistry

_LOOPBACK = ("127.0.0.1", "localhost", "::1")


@dataclass(frozen=True)
class Config:
    """Paths are taken from the file's own folder."""

    folder: Path
    server: str
    state: Path
    pack: PackSpec
    source: dict[str, Any]
    method: str | None = None
    """In place of the bundle's."""
    spool_mib: float = 200.0
    save_every_s: float = 10.0
    send_every_s: float = 60.0
    update_every_s: float = 900.0
    ca_file: str | None = None
    allow_http: bool = False

    def __post_init__(self) -> None:
        url = urlsplit(self.server)
        if not url.hostname or url.scheme not in ("https", "http"):
            raise ValueError("server is a URL, like https://packsight.example.org")
        if url.scheme == "http" and url.hostname not in _LOOPBACK and not self.allow_http:
            raise ValueError("plain http would show the token to the network; use https, or set allow_http")
        if self.method not in (None, *ONBOARD_ESTIMATORS):
            raise ValueError(f"method is one of {', '.join(ONBOARD_ESTIMATORS)}")
        if not min(self.spool_mib, self.save_every_s, self.send_every_s, self.update_every_s) > 0:
            raise ValueError("the spool's size and the intervals must be above 0")


def load_config(path: Path) -> Config:
    try:
        given = tomllib.loads(path.read_text())
        stated, folder = given.pop("pack"), path.absolute().parent
        pack = PackSpec(
            float(stated["rated_ah"]), parse_chemistry(stated["chemistry"]), int(stated["series"])
        )
        return Config(
            folder,
            given.pop("server").rstrip("/"),
            folder / given.pop("state"),
            pack,
            dict(given.pop("source")),
            **given,
        )
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Name the file with --config.") from error
    except (KeyError, ValueError, TypeError, AttributeError, InputError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is wrong: {cause}. docs/operators/agent.md has an example.") from error
