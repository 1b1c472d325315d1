"""An alert goes out once for each severity, as a webhook that the Standard Webhooks library accepts."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from packsight_compute.alerts import delivery
from packsight_compute.alerts.lifecycle import raise_on_arrival
from packsight_compute.runtime.settings import Settings
from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Severity


@pytest.fixture
def receiver():
    """Serve a webhook on loopback. Each request's headers and body are added to its `requests`."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            server.requests.append((dict(self.headers), body))
            self.send_response(204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def raise_alert(store, severity):
    finding = Finding(
        kind=AlertKind.THERMAL_EVENT,
        severity=severity,
        cell=7,
        first_s=1.7e9,
        last_s=1.7e9,
        message="It is at 80 °C.",
        evidence=AlertEvidence("Temperature, °C", [1.7e9], [80.0]),
    )
    raise_on_arrival(store, "bus", [finding])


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
