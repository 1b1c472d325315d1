"""The agent's requests to the server: enrolling, sending a batch and reporting its status."""

import shutil
import ssl
import time
from typing import Any
from urllib.parse import quote

import httpx

from packsight_edge.config import Config
from packsight_edge.spool import Batch, Key, Spool
from packsight_models.protocol.batches import BINARY_TYPE
from packsight_models.protocol.errors import InputError, PacksightError

_TIMEOUT_S = 30

_MAX_REASON_LENGTH = 300

_BATCH_REFUSALS = (400, 409, 413, 422)
"""The HTTP statuses that may be about one batch. A proxy may also answer every request with one of them."""

TRUSTED_METADATA_FOLDER = "trusted"
"""Where, in the spool's folder, the verified update metadata is kept."""


class BatchRefused(Exception):
    """The server, or a proxy before it, would not take a batch. The message is its reason."""


def enrol(config: Config, spool: Spool, code: str) -> str:
    """Trade the code for the vehicle's token and the root that it will trust. Return the vehicle's id."""
    if not (code.isascii() and code.isprintable()):
        raise InputError("That is no enrolment code. Give only the line that `packsight enrol` printed.")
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

    def send(self, batch: Batch) -> None:
        """Send a batch, and return only once the server has stored it durably.

        Raises:
            BatchRefused: The fault may lie in this batch, so that others could still be taken.
        """
        headers = {
            "content-type": BINARY_TYPE,
            "content-encoding": "gzip",
            "packsight-sent": f"{time.time():.0f}",
        }
        response = self.http.put(
            f"{self.vehicle_url}/batches/{batch.id}", content=batch.body, headers=headers
        )
        if response.status_code in _BATCH_REFUSALS:
            raise BatchRefused(response.text[:_MAX_REASON_LENGTH])
        _require_success(response)
        is_receipt = b'"rows"' in response.content
        if not is_receipt:
            raise httpx.HTTPError("Something other than Packsight answered, such as a captive portal.")

    def report(self, status: dict[str, Any]) -> None:
        _require_success(self.http.put(f"{self.vehicle_url}/status", json=status))


def _require_success(response: httpx.Response) -> None:
    """Raise an error that quotes the answer, which says what to mend, unless it is one of success."""
    if not response.is_success:
        message = f"The server answered {response.status_code}: {response.text[:_MAX_REASON_LENGTH]}"
        raise httpx.HTTPStatusError(message, request=response.request, response=response)


def _http_client(config: Config, secret: str) -> httpx.Client:
    verify = ssl.create_default_context(cafile=config.folder / config.ca_file if config.ca_file else None)
    return httpx.Client(
        headers={"authorization": f"Bearer {secret}"}, timeout=_TIMEOUT_S, verify=verify, trust_env=False
    )
