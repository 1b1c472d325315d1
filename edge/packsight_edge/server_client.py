"""The agent's requests to the server: enrolling, sending a batch and reporting its status."""

import logging
import shutil
import ssl
import time
from typing import Any
from urllib.parse import quote

import httpx

from packsight_edge.config import Config
from packsight_edge.spool import Key, Spool
from packsight_models.protocol.batches import BINARY_TYPE
from packsight_models.protocol.errors import InputError, PacksightError

log = logging.getLogger("packsight.edge")

_TIMEOUT_S = 30

_PERMANENT_REFUSALS = (400, 409, 413, 422)
"""The HTTP statuses after which sending the same batch again would not help."""

TRUSTED_METADATA_FOLDER = "trusted"
"""Where, in the spool's folder, the verified update metadata is kept."""


def enrol(config: Config, spool: Spool, code: str) -> str:
    """Trade the code for the vehicle's token and the root that it will trust. Return the vehicle's id."""
    pack = {
        "rated_ah": config.pack.rated_ah,
        "chemistry": config.pack.chemistry,
        "series": config.pack.series,
    }
    try:
        with _http_client(config, code) as client:
            response = client.post(f"{config.server}/api/v1/enrolment", json=pack)
        identity = response.json()
    except (httpx.HTTPError, ValueError) as error:
        raise PacksightError(f"{config.server} does not answer ({error}). Try again.") from error
    if not response.is_success:
        bad_code = "The code is wrong, used or too old. Make another with `packsight enrol`."
        raise InputError(bad_code if response.status_code == 401 else str(identity.get("detail")))
    # Metadata that was verified against an earlier root must not outlive it.
    shutil.rmtree(spool.folder / TRUSTED_METADATA_FOLDER, ignore_errors=True)
    spool.put(Key.IDENTITY, identity)
    return str(identity["vehicle"])


class ServerClient:
    """An enrolled vehicle's connection. Its methods raise `httpx.HTTPError` where a later try may succeed."""

    def __init__(self, config: Config, identity: dict[str, Any]) -> None:
        self.identity = identity
        self.http = _http_client(config, identity["token"])
        self.vehicle_url = f"{config.server}/api/v1/vehicles/{quote(identity['vehicle'], safe='')}"

    def send_next(self, spool: Spool) -> bool:
        """Send the spool's next batch, and return whether there was one.

        The batch leaves the spool only once the server has stored it durably.
        """
        batch = spool.next()
        if batch is None:
            return False
        headers = {
            "content-type": BINARY_TYPE,
            "content-encoding": "gzip",
            "packsight-sent": f"{time.time():.0f}",
        }
        response = self.http.put(
            f"{self.vehicle_url}/batches/{batch.id}", content=batch.body, headers=headers
        )
        if response.status_code in _PERMANENT_REFUSALS:
            reason = response.text[:300]
            log.warning("The server refused a batch, which is kept: %s", reason)
            spool.mark_refused(batch.id, reason)
            return True
        response.raise_for_status()
        is_receipt = b'"rows"' in response.content
        if not is_receipt:
            raise httpx.HTTPError("Something other than Packsight answered, such as a captive portal.")
        spool.mark_sent(batch.id)
        return True

    def report(self, status: dict[str, Any]) -> None:
        self.http.put(f"{self.vehicle_url}/status", json=status).raise_for_status()


def _http_client(config: Config, secret: str) -> httpx.Client:
    verify = ssl.create_default_context(cafile=config.folder / config.ca_file if config.ca_file else None)
    return httpx.Client(
        headers={"authorization": f"Bearer {secret}"}, timeout=_TIMEOUT_S, verify=verify, trust_env=False
    )
