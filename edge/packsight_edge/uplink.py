"""The thread that talks to the server: it sends batches, fetches updates and reports the status."""

import logging
import random
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import httpx

from packsight_edge.bundle_history import BundleHistory
from packsight_edge.config import Config
from packsight_edge.server_client import BatchRefused, ServerClient
from packsight_edge.spool import Batch, Key, Spool
from packsight_edge.status import status
from packsight_edge.updates import fetch_bundle
from packsight_models.protocol.errors import InputError, PacksightError

log = logging.getLogger("packsight.edge")

_MAX_BACKOFF_S = 300.0

_MAX_REFUSED_WAIT_S = 3600.0
"""The longest wait before refused batches are sent again. It bounds the data that is spent on a bad one."""

_ROUNDS_PER_REPORT = 15
"""The status is sent once in this many rounds, and at once on a new alert or a change in a field below."""

_URGENT_STATUS_FIELDS = ("bundle", "refused", "update_problem", "source_problem", "input_warnings")


class Uplink(threading.Thread):
    """Runs a round with the server every `send_every_s`. No failure here stops the estimators.

    Args:
        config: The agent's settings.
        spool: Where the batches and the vehicle's identity are.
        offer_bundle: Called with each new bundle, once its signature has been verified.
    """

    def __init__(self, config: Config, spool: Spool, offer_bundle: Callable[[bytes], None]) -> None:
        super().__init__(daemon=True)
        self._config = config
        self._spool = spool
        self._offer_bundle = offer_bundle
        self._woken = threading.Event()
        self._finishing = threading.Event()
        self._client: ServerClient | None = None
        self._next_update_at = 0.0
        self._retry_refused_at = 0.0
        self._refused_wait_s = config.send_every_s
        self._quiet_rounds = 0
        self._reported_fields: list[Any] | None = None

    def wake(self) -> None:
        """Start the next round now."""
        self._woken.set()

    def finish(self) -> None:
        """Run one last round, and then end the thread."""
        self._finishing.set()
        self._woken.set()

    def run(self) -> None:
        failures = 0
        while True:
            is_last_round = self._finishing.is_set()
            try:
                self._run_round(is_last_round)
                failures = 0
            except (httpx.HTTPError, OSError, PacksightError) as error:
                failures += 1
                self._set_problem(Key.LINK_PROBLEM, f"{type(error).__name__}: {str(error)[:200]}")
            if is_last_round:
                return
            self._wait(_backoff_s(failures) if failures else self._config.send_every_s)

    def _wait(self, duration_s: float) -> None:
        if not self._finishing.is_set() and self._woken.wait(duration_s):
            self._woken.clear()

    def _run_round(self, is_last_round: bool) -> None:
        self._spool.seal()
        identity = self._spool.get(Key.IDENTITY)
        if not identity:
            self._set_problem(Key.LINK_PROBLEM, "It is not enrolled.")
            return
        # The vehicle may be enrolled again while the agent runs.
        if self._client is None or self._client.identity != identity:
            self._client = ServerClient(self._config, identity)
        try:
            self._send_batches(self._client)
        except httpx.HTTPError:
            # The status holds the alerts and is small, so it may get through where a batch does not.
            with suppress(httpx.HTTPError):
                self._report_status(self._client, force=False)
            raise
        if not is_last_round and time.monotonic() >= self._next_update_at:
            self._check_for_update(self._client)
        self._report_status(self._client, force=is_last_round)
        self._set_problem(Key.LINK_PROBLEM, None)

    def _send_batches(self, client: ServerClient) -> None:
        self._retry_refused_if_due()
        while batch := self._spool.next():
            self._send_batch(client, batch)
            # An alert must not wait behind a backlog, so its rows are sealed in between.
            if self._woken.is_set():
                self._woken.clear()
                self._spool.seal()

    def _retry_refused_if_due(self) -> None:
        """Offer refused batches again: urgent ones in every round, and others after a wait that doubles."""
        if not self._spool.usage()["refused_batches"]:
            self._retry_refused_at = 0.0
            self._refused_wait_s = self._config.send_every_s
        elif time.monotonic() < self._retry_refused_at:
            self._spool.retry_refused(only_urgent=True)
        else:
            self._spool.retry_refused()
            self._refused_wait_s = min(2 * self._refused_wait_s, _MAX_REFUSED_WAIT_S)
            self._retry_refused_at = time.monotonic() + self._refused_wait_s

    def _send_batch(self, client: ServerClient, batch: Batch) -> None:
        try:
            client.send(batch)
        except BatchRefused as refusal:
            # If the status is refused too, the fault is the link's: this raises, and the batch stays first.
            self._report_status(client, force=True)
            log.warning("The server refused a batch, which is kept and will be sent again: %s", refusal)
            self._spool.mark_refused(batch.id, str(refusal))
        else:
            self._spool.mark_sent(batch.id)

    def _check_for_update(self, client: ServerClient) -> None:
        try:
            content = fetch_bundle(client, self._spool.folder, BundleHistory(self._spool).known_hashes())
            if content:
                self._offer_bundle(content)
        except InputError as error:
            self._set_problem(Key.UPDATE_PROBLEM, str(error)[:300])
        else:
            self._set_problem(Key.UPDATE_PROBLEM, None)
        # The jitter keeps a depot's vehicles from all asking at once.
        self._next_update_at = time.monotonic() + self._config.update_every_s * random.uniform(0.8, 1.2)

    def _report_status(self, client: ServerClient, force: bool) -> None:
        current = status(self._spool)
        urgent_fields = [current.get(name) for name in _URGENT_STATUS_FIELDS]
        urgent_fields += [(alert["kind"], alert["severity"], alert["first_s"]) for alert in current["alerts"]]
        self._quiet_rounds += 1
        if force or urgent_fields != self._reported_fields or self._quiet_rounds >= _ROUNDS_PER_REPORT:
            # If the report arrives, the link has no problem any more.
            client.report(current | {"link_problem": None})
            self._reported_fields = urgent_fields
            self._quiet_rounds = 0

    def _set_problem(self, key: Key, problem: str | None) -> None:
        """Keep a problem for the status, and log it when it changes. None means that it is over."""
        try:
            if problem != self._spool.get(key):
                self._spool.put(key, problem)
                log.log(logging.WARNING if problem else logging.INFO, "%s: %s", key, problem or "over")
        except PacksightError as error:
            log.error("%s", error)


def _backoff_s(failures: int) -> float:
    """Return a wait that doubles with each failure, with jitter."""
    # The exponent is capped, so that a long outage cannot overflow it.
    return min(2.0 ** min(failures, 20), _MAX_BACKOFF_S) * random.uniform(0.25, 1)
