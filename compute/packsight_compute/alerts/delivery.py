"""Send new alerts to webhooks and mailboxes, at least once, and retry those that fail."""

import base64
import logging
import re
import secrets
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import httpx

from packsight_compute.alerts.alert import Alert
from packsight_compute.alerts.lifecycle import update_alert
from packsight_compute.alerts.transports import WebhookRefused, post_webhook, send_mail
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.deliveries import DestinationRow, DueDelivery
from packsight_models.alert_rules.findings import Severity
from packsight_models.protocol.errors import InputError, NotFound
from packsight_models.protocol.timestamps import now_us

log = logging.getLogger("packsight.alerts")

# These limits were chosen by judgement.
_MAX_ALERTS_PER_TRANSACTION = 200
_MAX_PARALLEL_DELIVERIES = 16
_LEASE_S = 60
"""How long a delivery is left to the worker that took it, before another may try."""
_FIRST_RETRY_WAIT_S = 2
_MAX_RETRY_WAIT_S = 3600
_MAX_RETRIES = 80
"""The wait doubles from the first to the longest, so these retries take about three days."""
_MAX_RETRY_AFTER_S = 6 * 3600
"""A longer Retry-After is cut to this, so that one wrong header cannot hold alerts back for days."""
_MAX_ERROR_LENGTH = 300
_MAX_URL_LENGTH = 1999

_GONE_ERROR = "It answered 410 Gone, so nothing more is sent. Remove this destination, or add it again."

_MAILBOX = re.compile(r"mailto:[\w.+'-]+@[\w.-]+", re.ASCII)


def add_destination(store: Store, settings: Settings, target: str, severity: Severity) -> dict[str, Any]:
    """Add a place to which alerts are sent.

    Args:
        store: The fleet.
        settings: The service's settings, which must name a mail server for a mailbox.
        target: A webhook's URL, or `mailto:` and one address.
        severity: The lowest severity that is sent there.

    Returns:
        Its `id`, `target`, `severity` and signing `secret`. The secret is never shown again.

    Raises:
        InputError: Nothing can be sent to the target.
    """
    if _MAILBOX.fullmatch(target):
        if not settings.smtp_url:
            raise InputError("E-mail needs the setting smtp_url. Set it first.")
    elif not _is_webhook_url(target):
        raise InputError("A destination is an http or https URL, or mailto: and one address.")
    secret = "whsec_" + base64.b64encode(secrets.token_bytes(32)).decode()
    destination = store.deliveries.add_destination(target=target, secret=secret, severity=severity.value)
    return _to_json(destination) | {"secret": secret}


def list_destinations(store: Store) -> list[dict[str, Any]]:
    """Return each destination with its numbers of `waiting` and `failed` deliveries, and its last `error`."""
    return [
        _to_json(status.destination)
        | {
            "waiting": status.waiting,
            "failed": status.failed,
            "error": _GONE_ERROR if status.is_gone else status.last_error,
        }
        for status in store.deliveries.destination_statuses()
    ]


def remove_destination(store: Store, destination_id: int) -> None:
    """Remove a destination with its deliveries, or raise `NotFound`."""
    if not store.deliveries.delete_destination(destination_id):
        raise NotFound(f"There is no destination {destination_id}.")


def queue_notifications(store: Store) -> bool:
    """Queue the deliveries of each new or worsened alert, and tell whether any delivery is due."""
    # This is called twice a second, so it takes the write lock only if there is work.
    if store.alerts.needing_notification(limit=1):
        with store.catalog.writing():
            destinations = store.deliveries.active_destinations()
            for row in store.alerts.needing_notification(_MAX_ALERTS_PER_TRANSACTION):
                _queue_alert(store, Alert.from_row(row), destinations)
    return bool(store.deliveries.due(now_us(), limit=1))


def deliver(store: Store, settings: Settings) -> None:
    """Lease the deliveries that have been due longest, and attempt them in parallel."""
    with store.catalog.writing():
        due = store.deliveries.due(now_us(), _MAX_PARALLEL_DELIVERIES)
        store.deliveries.postpone([delivery.id for delivery in due], due_us=now_us() + _LEASE_S * 10**6)
    with ThreadPoolExecutor(_MAX_PARALLEL_DELIVERIES) as pool:
        list(pool.map(partial(_attempt, store, settings), due))


def _queue_alert(store: Store, alert: Alert, destinations: list[DestinationRow]) -> None:
    payload = {"id": f"msg_{secrets.token_hex(12)}", "type": "alert", "alert": alert.to_json()}
    # A time just before 1970 is due at once, and sorts the most severe alerts first.
    due_us = -alert.severity.rank
    for destination in destinations:
        if alert.severity.rank >= Severity(destination.severity).rank:
            store.deliveries.add(destination.id, payload, due_us)
    assert alert.id is not None
    update_alert(store, alert.id, _marked_as_notified)


def _marked_as_notified(alert: Alert) -> Alert:
    return alert.model_copy(update={"notified_severity": alert.severity})


def _attempt(store: Store, settings: Settings, delivery: DueDelivery) -> None:
    try:
        if delivery.target.startswith("mailto:"):
            message_id = f"{delivery.payload['id']}.{delivery.destination_id}"
            send_mail(
                settings, delivery.target.removeprefix("mailto:"), delivery.payload["alert"], message_id
            )
        else:
            post_webhook(delivery.target, delivery.secret, delivery.payload)
    except WebhookRefused as refusal:
        with store.catalog.writing():
            _record_failure(store, delivery, refusal)
            _heed_refusal(store, delivery.destination_id, refusal)
    except (OSError, ValueError, httpx.HTTPError) as error:
        _record_failure(store, delivery, error)
    else:
        store.deliveries.delete(delivery.id)


def _record_failure(store: Store, delivery: DueDelivery, error: Exception) -> None:
    wait_s = min(_FIRST_RETRY_WAIT_S * 2**delivery.attempts, _MAX_RETRY_WAIT_S)
    store.deliveries.record_failure(
        delivery,
        error=ascii(error)[:_MAX_ERROR_LENGTH],
        retry_us=now_us() + wait_s * 10**6,
        give_up=delivery.attempts >= _MAX_RETRIES,
    )


def _heed_refusal(store: Store, destination_id: int, refusal: WebhookRefused) -> None:
    """Stop or pause all deliveries to a receiver that asks for it, as Standard Webhooks describes."""
    if refusal.is_gone:
        store.deliveries.mark_gone(destination_id, now_us())
        log.error("A webhook is gone, and gets no more alerts", extra={"destination": destination_id})
    elif refusal.retry_after_s:
        pause_s = min(refusal.retry_after_s, _MAX_RETRY_AFTER_S)
        store.deliveries.pause_destination(destination_id, until_us=now_us() + round(pause_s * 1e6))


def _is_webhook_url(target: str) -> bool:
    try:
        url = httpx.URL(target)
        return url.scheme in ("http", "https") and bool(url.host) and len(target) <= _MAX_URL_LENGTH
    except (httpx.InvalidURL, ValueError):
        return False


def _to_json(destination: DestinationRow) -> dict[str, Any]:
    return {"id": destination.id, "target": destination.target, "severity": destination.severity}
