"""Send one alert, by signed webhook or by e-mail."""

import json
import smtplib
import ssl
from datetime import UTC, datetime
from email.message import EmailMessage
from email.utils import format_datetime, parseaddr, parsedate_to_datetime
from typing import Any
from urllib.parse import unquote, urlsplit

import httpx
from standardwebhooks import Webhook

from packsight_compute.runtime.settings import Settings

_TIMEOUT_S = 10
"""Chosen by judgement, well inside a delivery's lease."""

_DEFAULT_SMTP_PORTS = {"smtp": 25, "smtp+starttls": 587, "smtps": 465}
"""The ports for relaying, for submission (RFC 6409) and for submission over TLS (RFC 8314)."""


class WebhookRefused(OSError):
    """A webhook's receiver answered with anything but success."""

    def __init__(self, response: httpx.Response) -> None:
        super().__init__(f"It answered {response.status_code}.")
        self.is_gone = response.status_code == httpx.codes.GONE
        self.retry_after_s = _parse_retry_after_s(response.headers.get("retry-after", ""))


def post_webhook(url: str, secret: str, payload: dict[str, Any]) -> None:
    """Post a payload as JSON, signed as Standard Webhooks describes, with its `id` as the message's id.

    Raises:
        WebhookRefused: The receiver answered with anything but success.
        httpx.HTTPError: The receiver cannot be reached.
    """
    body = json.dumps(payload)
    sent_at = datetime.now(UTC).replace(microsecond=0)
    headers = {
        "content-type": "application/json",
        "webhook-id": payload["id"],
        "webhook-timestamp": str(int(sent_at.timestamp())),
        "webhook-signature": Webhook(secret).sign(payload["id"], sent_at, body),
    }
    # The response is streamed so that its body, which could be of any size, is never read.
    with httpx.stream(
        "POST", url, content=body.encode(), headers=headers, timeout=_TIMEOUT_S, trust_env=False
    ) as response:
        if not response.is_success:
            raise WebhookRefused(response)


def send_mail(settings: Settings, mailbox: str, alert: dict[str, Any], message_id: str) -> None:
    """Mail an alert, given as `Alert.to_json` returns it, through the server that `smtp_url` names.

    `message_id` must be the same in each attempt, so that the mailbox can drop a repeat.

    Raises:
        ValueError: The setting is missing.
        OSError: The server cannot be reached, or refuses the message.
    """
    server = urlsplit(settings.smtp_url or "")
    if not server.hostname:
        raise ValueError("The setting smtp_url is missing.")
    message = _compose_mail(settings, mailbox, alert, message_id)
    port = server.port or _DEFAULT_SMTP_PORTS[server.scheme]
    with _connect(server.scheme, server.hostname, port) as client:
        if server.scheme == "smtp+starttls":
            client.starttls(context=ssl.create_default_context())
        if server.username:
            client.login(unquote(server.username), unquote(server.password or ""))
        client.send_message(message)


def _connect(scheme: str, host: str, port: int) -> smtplib.SMTP:
    if scheme == "smtps":
        return smtplib.SMTP_SSL(host, port, timeout=_TIMEOUT_S, context=ssl.create_default_context())
    return smtplib.SMTP(host, port, timeout=_TIMEOUT_S)


def _compose_mail(settings: Settings, mailbox: str, alert: dict[str, Any], message_id: str) -> EmailMessage:
    text = "{vehicle}, {time}: {message}\n\n{explanation}\n\n{action}".format(**alert)
    if settings.public_url:
        text += f"\n\n{settings.public_url.rstrip('/')}/alerts?id={alert['id']}"
    message = EmailMessage()
    message["From"] = settings.mail_from
    message["To"] = mailbox
    message["Subject"] = "Packsight {severity}: {title}, on {vehicle}".format(**alert)
    message["Date"] = format_datetime(datetime.now(UTC))
    sender_domain = parseaddr(settings.mail_from)[1].partition("@")[2] or "localhost"
    message["Message-ID"] = f"<{message_id}@{sender_domain}>"
    # This stops out-of-office replies (RFC 3834).
    message["Auto-Submitted"] = "auto-generated"
    # Not every mail server takes 8-bit text, and an alert may hold a degree sign.
    message.set_content(text, cte="quoted-printable")
    return message


def _parse_retry_after_s(header: str) -> float:
    """Read a Retry-After header, which is a number of seconds or a date. Anything else counts as 0."""
    if header.isascii() and header.isdecimal():
        return float(header)
    try:
        retry_at = parsedate_to_datetime(header)
        return max((retry_at.replace(tzinfo=retry_at.tzinfo or UTC) - datetime.now(UTC)).total_seconds(), 0.0)
    except (ValueError, OverflowError):
        return 0.0
