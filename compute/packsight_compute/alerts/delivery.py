"""Send new alerts to webhooks and mailboxes, at least once, and retry those that fail."""

import base64
import hashlib
import hmac
import json
import re
import secrets
import smtplib
import ssl
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from email.message import EmailMessage
from functools import partial
from typing import Any
from urllib.parse import unquote, urlsplit

import httpx
import sqlalchemy as sa

from packsight_compute.alerts.alert import Alert
from packsight_compute.alerts.lifecycle import update_alert
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.schema import deliveries, destinations
from packsight_models.alert_rules.findings import Severity
from packsight_models.protocol.errors import InputError, NotFound
from packsight_models.protocol.timestamps import now_us

_TIMEOUT_S, _CLAIM_S, _AT_ONCE = 10, 60, 16
# The wait doubles from the first to the longest, which makes about three days in all.
_FIRST_WAIT_S, _LONGEST_WAIT_S, _ATTEMPTS = 2, 3600, 80
_MAILBOX = re.compile(r"mailto:[\w.+'-]+@[\w.-]+", re.ASCII)


def add_destination(store: Store, settings: Settings, target: str, severity: Severity) -> dict[str, Any]:
    """The signing secret is given this once."""
    if _MAILBOX.fullmatch(target):
        if not settings.smtp_url:
            raise InputError("E-mail needs the setting smtp_url. Set it first.")
    elif not _is_webhook(target):
        raise InputError("A destination is an http or https URL, or mailto: and one address.")
    values = {
        "target": target,
        "severity": severity.value,
        "secret": "whsec_" + base64.b64encode(secrets.token_bytes(32)).decode(),
    }
    with store.catalog.writing() as connection:
        return {
            "id": connection.scalar(sa.insert(destinations).values(values).returning(destinations.c.id))
        } | values


def list_destinations(store: Store) -> list[dict[str, Any]]:
    """With the number of deliveries that wait and that were given up, and the last error."""
    with store.catalog.reading() as connection:
        found = []
        for row in connection.execute(sa.select(destinations).order_by(destinations.c.id)).all():
            c, own = deliveries.c, deliveries.c.destination_id == row.id
            counts = Counter(connection.scalars(sa.select(c.state).where(own)))
            error = connection.scalar(
                sa.select(c.error).where(own, c.error.is_not(None)).order_by(c.id.desc()).limit(1)
            )
            found.append(
                {
                    "id": row.id,
                    "target": row.target,
                    "severity": row.severity,
                    "waiting": 0,
                    "failed": 0,
                    "error": error,
                }
                | counts
            )
    return found


def remove_destination(store: Store, destination_id: int) -> None:
    with store.catalog.writing() as connection:
        if not connection.execute(
            sa.delete(destinations).where(destinations.c.id == destination_id)
        ).rowcount:
            raise NotFound(f"There is no destination {destination_id}.")
        connection.execute(sa.delete(deliveries).where(deliveries.c.destination_id == destination_id))


def queue_notifications(store: Store) -> bool:
    """Address each new or worsened alert; and tell whether any delivery is due."""
    if store.alerts.news(1):
        with store.catalog.writing() as connection:
            targets = connection.execute(sa.select(destinations)).all()
            for alert in map(Alert.of, store.alerts.news(200)):
                payload = {"id": f"msg_{secrets.token_hex(12)}", "type": "alert", "alert": alert.to_json()}
                for target in (t for t in targets if Severity(t.severity).rank <= alert.severity.rank):
                    # The gravest are due longest ago, and so go first.
                    values = {
                        "payload": payload,
                        "state": "waiting",
                        "attempts": 0,
                        "due_us": -alert.severity.rank,
                    }
                    connection.execute(sa.insert(deliveries), values | {"destination_id": target.id})
                update_alert(store, alert.id or 0, lambda own: own.model_copy(update={"told": own.severity}))
    with store.catalog.reading() as connection:
        return connection.execute(_due().limit(1)).first() is not None


def deliver(store: Store, settings: Settings) -> None:
    with store.catalog.writing() as connection:
        due = connection.execute(_due().limit(_AT_ONCE)).all()
        claimed = sa.update(deliveries).where(deliveries.c.id.in_([row.id for row in due]))
        connection.execute(claimed.values(due_us=now_us() + _CLAIM_S * 10**6))
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        list(pool.map(partial(_attempt, store, settings), due))


def _due() -> sa.Select[Any]:
    both = sa.select(deliveries, destinations.c.target, destinations.c.secret).join(
        destinations, destinations.c.id == deliveries.c.destination_id
    )
    return both.where(deliveries.c.state == "waiting", deliveries.c.due_us <= now_us()).order_by(
        deliveries.c.due_us
    )


def _attempt(store: Store, settings: Settings, row: sa.Row[Any]) -> None:
    own = deliveries.c.id == row.id
    statement: sa.Executable = sa.delete(deliveries).where(own)
    try:
        if row.target.startswith("mailto:"):
            _mail(settings, row.target.removeprefix("mailto:"), row.payload["alert"])
        else:
            _post(row.target, row.secret, row.payload)
    except (OSError, ValueError, httpx.HTTPError) as error:
        wait_s, state = (
            min(_FIRST_WAIT_S * 2**row.attempts, _LONGEST_WAIT_S),
            "waiting" if row.attempts < _ATTEMPTS else "failed",
        )
        values = {
            "attempts": row.attempts + 1,
            "due_us": now_us() + wait_s * 10**6,
            "error": ascii(error)[:300],
        }
        statement = sa.update(deliveries).where(own).values(state=state, **values)
    with store.catalog.writing() as connection:
        connection.execute(statement)


def _post(url: str, secret: str, payload: dict[str, Any]) -> None:
    body, sent = json.dumps(payload).encode(), str(int(time.time()))
    signature = hmac.digest(
        base64.b64decode(secret.removeprefix("whsec_")),
        f"{payload['id']}.{sent}.".encode() + body,
        hashlib.sha256,
    )
    headers = {
        "content-type": "application/json",
        "webhook-id": payload["id"],
        "webhook-timestamp": sent,
        "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
    }
    with httpx.stream(
        "POST", url, content=body, headers=headers, timeout=_TIMEOUT_S, trust_env=False
    ) as response:
        if not response.is_success:
            raise OSError(f"It answered {response.status_code}.")


def _mail(settings: Settings, mailbox: str, alert: dict[str, Any]) -> None:
    message, server = EmailMessage(), urlsplit(settings.smtp_url or "")
    if not server.hostname:
        raise ValueError("The setting smtp_url is missing.")
    message["From"], message["To"] = settings.mail_from, mailbox
    message["Subject"] = "Packsight {severity}: {title}, on {vehicle}".format(**alert)
    link = f"\n\n{settings.public_url.rstrip('/')}/alerts?id={alert['id']}" if settings.public_url else ""
    message.set_content("{vehicle}, {time}: {message}\n\n{explanation}\n\n{action}".format(**alert) + link)
    connect: Any = (
        partial(smtplib.SMTP_SSL, context=ssl.create_default_context())
        if server.scheme == "smtps"
        else smtplib.SMTP
    )
    with connect(server.hostname, server.port or 0, timeout=_TIMEOUT_S) as client:
        if server.scheme == "smtp+starttls":
            client.starttls(context=ssl.create_default_context())
        if server.username:
            client.login(unquote(server.username), unquote(server.password or ""))
        client.send_message(message)


def _is_webhook(target: str) -> bool:
    try:
        url = httpx.URL(target)
        return url.scheme in ("http", "https") and bool(url.host) and len(target) < 2000
    except (httpx.InvalidURL, ValueError):
        return False
