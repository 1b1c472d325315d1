"""Send one alert, by signed webhook or by e-mail."""

import json
import smtplib
import ssl
from datetime import UTC, datetime
from email.message import EmailMessage
from typing import Any
from urllib.parse import unquote, urlsplit

import httpx
from standardwebhooks import Webhook

from packsight_compute.runtime.settings import Settings

_TIMEOUT_S = 10
"""Chosen by judgement, well inside a delivery's lease."""


def post_webhook(url: str, secret: str, payload: dict[str, Any]) -> None:
    """Post a payload as JSON, signed as Standard Webhooks describes, with its `id` as the message's id.

    Raises:
        OSError: The receiver answered with anything but success.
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
            raise OSError(f"It answered {response.status_code}.")


def send_mail(settings: Settings, mailbox: str, alert: dict[str, Any]) -> None:
    """Mail an alert, given as `Alert.to_json` returns it, through the server that `smtp_url` names.

    Raises:
        ValueError: The setting is missing.
        OSError: The server cannot be reached, or refuses the message.
    """
    server = urlsplit(settings.smtp_url or "")
    if not server.hostname:
        raise ValueError("The setting smtp_url is missing.")
    message = _compose_mail(settings, mailbox, alert)
    with _connect(server.scheme, server.hostname, server.port or 0) as client:
        if server.scheme == "smtp+starttls":
            client.starttls(context=ssl.create_default_context())
        if server.username:
            client.login(unquote(server.username), unquote(server.password or ""))
        client.send_message(message)


def _connect(scheme: str, host: str, port: int) -> smtplib.SMTP:
    if scheme == "smtps":
        return smtplib.SMTP_SSL(host, port, timeout=_TIMEOUT_S, context=ssl.create_default_context())
    return smtplib.SMTP(host, port, timeout=_TIMEOUT_S)


def _compose_mail(settings: Settings, mailbox: str, alert: dict[str, Any]) -> EmailMessage:
    text = "{vehicle}, {time}: {message}\n\n{explanation}\n\n{action}".format(**alert)
    if settings.public_url:
        text += f"\n\n{settings.public_url.rstrip('/')}/alerts?id={alert['id']}"
    message = EmailMessage()
    message["From"] = settings.mail_from
    message["To"] = mailbox
    message["Subject"] = "Packsight {severity}: {title}, on {vehicle}".format(**alert)
    message.set_content(text)
    return message
