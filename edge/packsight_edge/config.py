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
    """The agent's settings. docs/operators/agent.md explains each, under the same name."""

    folder: Path
    """The config file's folder, which the paths in it are relative to."""
    server: str
    state: Path
    pack: PackSpec
    source: dict[str, Any]
    method: str | None = None
    """The SoC estimator, if it is not to be the bundle's."""
    spool_mib: float = 200.0
    save_every_s: float = 10.0
    send_every_s: float = 60.0
    update_every_s: float = 900.0
    source_timeout_s: float = 300.0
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
        intervals_s = (self.save_every_s, self.send_every_s, self.update_every_s, self.source_timeout_s)
        if not min(self.spool_mib, *intervals_s) > 0:
            raise ValueError("the spool's size and the intervals must be above 0")


def load_config(path: Path) -> Config:
    """Read a config file, or raise InputError with what is wrong in it."""
    folder = path.absolute().parent
    try:
        settings = tomllib.loads(path.read_text())
        pack = settings.pop("pack")
        return Config(
            folder=folder,
            pack=PackSpec(float(pack["rated_ah"]), parse_chemistry(pack["chemistry"]), int(pack["series"])),
            server=settings.pop("server").rstrip("/"),
            state=folder / settings.pop("state"),
            source=dict(settings.pop("source")),
            **settings,
        )
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Name the file with --config.") from error
    except (KeyError, ValueError, TypeError, AttributeError, InputError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is wrong: {cause}. docs/operators/agent.md has an example.") from error
