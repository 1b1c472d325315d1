"""An alert goes out once for each severity, as a webhook or a mail that its receiver accepts."""

import email
import email.policy
import smtplib
import ssl
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from aiosmtpd.controller import Controller
from standardwebhooks import Webhook, WebhookVerificationError

from packsight_compute.alerts import delivery
from packsight_compute.alerts.lifecycle import raise_on_arrival
from packsight_compute.runtime.settings import Settings
from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Severity
from packsight_models.protocol.timestamps import now_us
from tests.servers import free_port, make_certificate


@pytest.fixture
def receiver():
    """Serve a webhook on loopback. Each request's headers and body are added to its `requests`."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            server.requests.append((dict(self.headers), body))
            self.send_response(server.status)
            for name, value in server.headers.items():
                self.send_header(name, value)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests = []
        server.status = 204
        server.headers = {}
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def raise_alert(store, severity, vehicle="bus"):
    finding = Finding(
        kind=AlertKind.THERMAL_EVENT,
        severity=severity,
        cell=7,
        first_s=1.7e9,
        last_s=1.7e9,
        message="It is at 80 °C.",
        evidence=AlertEvidence("Temperature, °C", [1.7e9], [80.0]),
    )
    raise_on_arrival(store, vehicle, [finding])


@pytest.mark.slow
def test_a_webhook_passes_the_standard_verifier_unless_its_body_is_changed(store, receiver):
    url = f"http://127.0.0.1:{receiver.server_port}/"
    destination = delivery.add_destination(store, Settings(), url, Severity.WARNING)
    raise_alert(store, Severity.CRITICAL)
    assert delivery.queue_notifications(store)
    delivery.deliver(store, Settings())

    ((headers, body),) = receiver.requests
    verifier = Webhook(destination["secret"])
    assert verifier.verify(body, headers)["alert"]["message"] == "It is at 80 °C."
    with pytest.raises(WebhookVerificationError):
        verifier.verify(body.replace(b"80", b"20"), headers)
    assert delivery.list_destinations(store)[0]["waiting"] == 0


def test_an_alert_is_queued_again_only_when_it_gets_worse(store):
    # Nothing is delivered here, so the address is never called.
    delivery.add_destination(store, Settings(), "http://127.0.0.1/", Severity.WARNING)
    waiting = []
    for severity in (Severity.WARNING, Severity.WARNING, Severity.CRITICAL):
        raise_alert(store, severity)
        delivery.queue_notifications(store)
        waiting.append(delivery.list_destinations(store)[0]["waiting"])
    assert waiting == [1, 1, 2]


def test_the_notified_severity_is_stored_under_its_released_key(store):
    raise_alert(store, Severity.WARNING)
    delivery.queue_notifications(store)
    (row,) = store.alerts.all()
    assert row.alert["told"] == "warning"
    assert not row.needs_notification


def deliver_after(store, monkeypatch, wait_s, settings=None):
    """Queue and attempt the deliveries as if so many seconds had passed."""
    monkeypatch.setattr(delivery, "now_us", lambda: now_us() + wait_s * 10**6)
    delivery.queue_notifications(store)
    delivery.deliver(store, settings or Settings())


@pytest.fixture
def destination(store, receiver):
    """Make the receiver a destination, with one alert to send."""
    delivery.add_destination(store, Settings(), f"http://127.0.0.1:{receiver.server_port}/", Severity.WARNING)
    raise_alert(store, Severity.CRITICAL)


@pytest.mark.slow
def test_a_webhook_that_is_gone_gets_nothing_more(store, receiver, destination, monkeypatch):
    receiver.status = 410
    deliver_after(store, monkeypatch, 0)
    raise_alert(store, Severity.CRITICAL, "van")
    deliver_after(store, monkeypatch, 7200)
    (listed,) = delivery.list_destinations(store)
    assert (len(receiver.requests), listed["waiting"], listed["failed"]) == (1, 0, 1)
    assert "410 Gone" in listed["error"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("header", "pause_s"),
    [("600", 600), ("a date", 600), ("9" * 400, 6 * 3600)],
    ids=["seconds", "date", "huge"],
)
def test_retry_after_holds_back_every_alert_to_that_webhook(
    store, receiver, destination, monkeypatch, header, pause_s
):
    receiver.status = 429
    receiver.headers["retry-after"] = (
        formatdate(time.time() + 600, usegmt=True) if header == "a date" else header
    )
    deliver_after(store, monkeypatch, 0)
    receiver.status = 204
    raise_alert(store, Severity.CRITICAL, "van")
    deliver_after(store, monkeypatch, pause_s - 60)
    assert len(receiver.requests) == 1
    deliver_after(store, monkeypatch, pause_s + 1)
    assert len(receiver.requests) == 3
    assert delivery.list_destinations(store)[0]["waiting"] == 0


@pytest.mark.slow
def test_a_retry_after_that_cannot_be_read_is_ignored(store, receiver, destination, monkeypatch):
    receiver.status = 503
    receiver.headers["retry-after"] = "soon"
    deliver_after(store, monkeypatch, 0)
    deliver_after(store, monkeypatch, 3)
    assert len(receiver.requests) == 2


@pytest.mark.slow
def test_mail_over_starttls_has_a_date_and_keeps_its_id_when_it_is_sent_again(store, tmp_path, monkeypatch):
    received = []

    class RefusesTheFirst:
        async def handle_DATA(self, server, session, envelope):
            assert envelope.content.isascii()
            received.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "451 Try again" if len(received) == 1 else "250 OK"

    certificate, key = make_certificate(tmp_path, "mail")
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(certificate, key)
    server = Controller(
        RefusesTheFirst(), "127.0.0.1", free_port(), tls_context=context, require_starttls=True
    )
    settings = Settings(
        smtp_url=f"smtp+starttls://127.0.0.1:{server.port}", mail_from="Fleet <a@example.org>"
    )
    delivery.add_destination(store, settings, "mailto:depot@example.org", Severity.WARNING)
    raise_alert(store, Severity.CRITICAL)
    server.start()
    try:
        deliver_after(store, monkeypatch, 0, settings)
        deliver_after(store, monkeypatch, 3, settings)
    finally:
        server.stop()

    first, second = received
    assert first["Message-ID"] == second["Message-ID"]
    assert first["Message-ID"].endswith("@example.org>")
    assert second["Date"].datetime.timestamp() == pytest.approx(time.time(), abs=600)
    assert "80 °C" in second.get_content()


@pytest.mark.parametrize(("scheme", "port"), [("smtp", 25), ("smtp+starttls", 587), ("smtps", 465)])
def test_each_kind_of_mail_server_has_its_usual_port(store, monkeypatch, scheme, port):
    addresses = []

    def note_address(_, host, port):
        addresses.append((host, port))
        raise ConnectionRefusedError

    monkeypatch.setattr(smtplib.SMTP, "connect", note_address)
    settings = Settings(smtp_url=f"{scheme}://mail.invalid")
    delivery.add_destination(store, settings, "mailto:depot@example.org", Severity.WARNING)
    raise_alert(store, Severity.CRITICAL)
    deliver_after(store, monkeypatch, 0, settings)
    assert addresses == [("mail.invalid", port)]
