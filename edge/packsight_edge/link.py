"""Talk to the server: enrol, send batches and report."""

import logging
import shutil
import ssl
import time
from typing import Any
from urllib.parse import quote

import httpx

from packsight_edge.config import Config
from packsight_edge.spool import Spool
from packsight_models.protocol.batches import BINARY_TYPE
from packsight_models.protocol.errors import InputError, PacksightError

log = logging.getLogger("packsight.edge")

_TIMEOUT_S = 30
_NEVER_TAKEN = (400, 409, 413, 422)


def enrol(config: Config, spool: Spool, code: str) -> str:
    """Trade the code for the vehicle's token and the root that it will trust. Gives the vehicle's id."""
    pack = {
        "rated_ah": config.pack.rated_ah,
        "chemistry": config.pack.chemistry,
        "series": config.pack.series,
    }
    try:
        with _client(config, code) as client:
            answer = client.post(f"{config.server}/api/v1/enrolment", json=pack)
        identity = answer.json()
    except (httpx.HTTPError, ValueError) as error:
        raise PacksightError(f"{config.server} does not answer ({error}). Try again.") from error
    if not answer.is_success:
        spent = "The code is wrong, used or too old. Make another with `packsight enrol`."
        raise InputError(spent if answer.status_code == 401 else str(identity.get("detail")))
    shutil.rmtree(spool.folder / "trusted", ignore_errors=True)
    spool.keep("identity", identity)
    return str(identity["vehicle"])


class ServerClient:
    """Its methods raise `httpx.HTTPError` where trying again later may help."""

    def __init__(self, config: Config, identity: dict[str, Any]) -> None:
        self.client, self.identity = _client(config, identity["token"]), identity
        self.url = f"{config.server}/api/v1/vehicles/{quote(identity['vehicle'], safe='')}"

    def send_next(self, spool: Spool) -> bool:
        """Whether there was a batch. It leaves the spool only once the server has it durably."""
        if (batch := spool.next()) is None:
            return False
        headers = {
            "content-type": BINARY_TYPE,
            "content-encoding": "gzip",
            "packsight-sent": f"{time.time():.0f}",
        }
        answer = self.client.put(f"{self.url}/batches/{batch[0]}", content=batch[1], headers=headers)
        if answer.status_code in _NEVER_TAKEN:
            log.warning("The server refused a batch, which is kept: %s", answer.text[:300])
            spool.refused(batch[0], answer.text[:300])
        elif b'"rows"' in answer.raise_for_status().content:
            spool.sent(batch[0])
        else:
            raise httpx.HTTPError("Something other than Packsight answered, such as a captive portal.")
        return True

    def report(self, status: dict[str, Any]) -> None:
        self.client.put(f"{self.url}/status", json=status).raise_for_status()


def _client(config: Config, secret: str) -> httpx.Client:
    verify = ssl.create_default_context(cafile=config.folder / config.ca_file if config.ca_file else None)
    return httpx.Client(
        headers={"authorization": f"Bearer {secret}"}, timeout=_TIMEOUT_S, verify=verify, trust_env=False
    )
