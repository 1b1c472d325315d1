"""`packsight up` with its real broker, worker, schedule and Dask cluster."""

import base64
import hmac
import json
import os
import queue
import shutil
import signal
import socket
import stat
import subprocess
import sys
import threading
from functools import partial
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np
import psutil
import pytest
from aiosmtpd.controller import Controller

from benchmarks.ingest import NAMEPLATE, minute
from benchmarks.running import eventually, running
from packsight import open_fleet
from packsight_compute.jobs import ledger
from packsight_compute.jobs.celery_app import make_app
from packsight_compute.live.compaction import waiting_batches
from packsight_compute.runtime.private_folder import broker_socket
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store
from packsight_models.protocol.batches import to_json

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def mailbox():
    """A mail server on loopback, whose `handler` is a queue of what it has received."""

    class Handler(queue.Queue):
        async def handle_DATA(self, server, session, envelope):
            self.put(envelope)
            return "250 OK"

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    server = Controller(Handler(), hostname="127.0.0.1", port=port)
    server.start()
    yield server
    server.stop()


@pytest.fixture(scope="module")
def service(simulated, mailbox, tmp_path_factory):
    folder = shutil.copytree(simulated / "fleet", tmp_path_factory.mktemp("up") / "fleet")
    settings = {"compact_every_s": 1, "lease_s": 4, "visibility_timeout_s": 1, "requests_a_second": 1000}
    with running(folder, smtp_url=f"smtp://127.0.0.1:{mailbox.port}", **settings) as started:
        yield started


def test_the_printed_link_lets_the_first_admin_in_and_the_broker_is_private(service):
    with httpx.Client(trust_env=False) as browser:
        assert "Choose a password for admin" in browser.get(service.link).text
        code = service.link.partition("=")[2]
        browser.post(f"{service.url}/sign-in", data={"code": code, "password": "x" * 12})
        assert browser.get(f"{service.url}/api/v1/me").json()["role"] == "admin"

    socket_mode = eventually(lambda: broker_socket(service.folder).stat()).st_mode
    assert socket_mode & (stat.S_IRWXG | stat.S_IRWXO) == 0
    (server,) = psutil.Process(service.parts["broker"]).children()
    assert server.net_connections("inet") == []
    listening_addresses = {
        connection.laddr.ip
        for process in psutil.Process(service.process.pid).children(recursive=True)
        for connection in process.net_connections("tcp")
        if connection.status == "LISTEN"
    }
    assert listening_addresses == {"127.0.0.1"}


def test_a_new_users_link_leads_to_the_port_that_the_service_is_on(service, packsight):
    link = packsight("user", "night-shift", "--role", "viewer", "--fleet", service.folder).stdout.split()[-1]
    assert link.startswith(f"{service.url}/")
    assert "Choose a password for night-shift" in service.api.get(link).text


@pytest.fixture
def webhook():
    """A server on loopback that fails its first post. It has a `url` and a queue of `posts`."""
    posts = queue.Queue()
    first_statuses = iter([500])

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            posts.put(SimpleNamespace(headers=self.headers, body=body))
            self.send_response_only(next(first_statuses, 204))
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield SimpleNamespace(url=f"http://127.0.0.1:{server.server_port}/hook", posts=posts)
        server.shutdown()


def standard_webhooks_signature(post, secret):
    key = base64.b64decode(secret.removeprefix("whsec_"))
    signed = f"{post.headers['webhook-id']}.{post.headers['webhook-timestamp']}.".encode() + post.body
    return "v1," + base64.b64encode(hmac.digest(key, signed, "sha256")).decode()


def test_a_thermal_event_goes_out_by_mail_and_by_signed_webhook_which_is_retried(service, mailbox, webhook):
    hook_destination, mail_destination = (
        service.api.post("/destinations", json={"target": target, "severity": "critical"}).json()
        for target in (webhook.url, "mailto:depot@example.org")
    )
    service.api.put("/vehicles/burning", json=NAMEPLATE)
    service.api.put("/vehicles/burning/batches/1", json=to_json(minute(0, burning=True)))

    failed = webhook.posts.get(timeout=90)
    retried = webhook.posts.get(timeout=60)
    assert retried.headers["webhook-signature"] == standard_webhooks_signature(
        retried, hook_destination["secret"]
    )
    assert retried.headers["webhook-id"] == failed.headers["webhook-id"]
    assert json.loads(retried.body)["alert"]["kind"] == "thermal_event"
    assert b"Thermal event: cell 7, on burning" in mailbox.handler.get(timeout=60).content
    for destination in (hook_destination, mail_destination):
        service.api.delete(f"/destinations/{destination['id']}")


def test_an_uploaded_file_is_imported_and_analysed_and_a_bad_one_says_why(service, simulated):
    content = (simulated / "files" / "bus-004.parquet").read_bytes()
    bad = service.ended(service.api.post("/uploads?name=notes.txt", content=b"hello").json())
    assert (bad["state"], bad["message"].split(":")[0]) == ("failed", "notes.txt")
    assert service.api.post("/uploads?format=../x.toml", content=content).status_code == 400
    with open_fleet(service.folder) as fleet:
        fleet.remove("bus-004")
    assert "rows stored" in service.ended(service.api.post("/uploads", content=content).json())["message"]
    assert eventually(lambda: service.api.get("/vehicles/bus-004/health").json()["capacity_ah"])


def test_no_acknowledged_row_is_lost_or_doubled_whatever_is_killed(service):
    def send(number):
        return service.api.put(f"/vehicles/live/batches/{number}", json=to_json(minute(number))).is_success

    part_to_kill_by_batch = {5: "api", 15: "broker", 25: "worker", 35: "beat"}
    service.api.put("/vehicles/live", json=NAMEPLATE)
    for number in range(40):
        if number in part_to_kill_by_batch:
            # The short delay lets the kill fall while the batch is being sent.
            process_id = service.parts[part_to_kill_by_batch[number]]
            threading.Timer(0.005, os.kill, (process_id, signal.SIGKILL)).start()
        eventually(partial(send, number))

    sent_times = np.concatenate([minute(number).time for number in range(40)])
    with Store(service.folder) as store:
        eventually(lambda: not waiting_batches(store))
        np.testing.assert_array_equal(store.read("live").time, sent_times)


def capacities(service):
    return {vehicle["id"]: vehicle["capacity_ah"] for vehicle in service.api.get("/health").json()["items"]}


def job_if_running(store, job_id):
    job = ledger.find_job(store, job_id)
    return job if job.state == "running" else None


@pytest.mark.parametrize(
    ("mishap", "attempts"), [("worker", 2), ("broker", 1), ("a Dask worker", 1), ("a repeated message", 1)]
)
def test_a_job_ends_once_though_a_part_is_killed_or_its_message_comes_again(service, mishap, attempts):
    service.run("analyze")
    capacities_before = capacities(service)
    with Store(service.folder) as store:
        job = service.api.post("/jobs", json={"kind": "analyze", "full": True}).json()
        first_attempt = eventually(lambda: job_if_running(store, job["id"]))
        if mishap == "a Dask worker":
            children = psutil.Process(service.parts["dask"]).children()
            next(child for child in children if "spawn_main" in " ".join(child.cmdline())).kill()
        elif mishap == "a repeated message":
            # The broker does this once a message has outlasted its visibility timeout.
            make_app(store, Settings()).send_task("run", [job["id"]])
        else:
            os.kill(service.parts[mishap], signal.SIGKILL)
        ended = service.ended(job)
        assert (ended["state"], ended["attempts"]) == ("done", attempts)
        assert not ledger.end(store, first_attempt, "failed", "from a holder that was taken for dead")
    assert "0 failed" in ended["message"]
    assert capacities(service) == capacities_before


# The token's id keeps the run from revoking its own token, and the vehicle's lets it reach real data.
SCHEMATHESIS_CONFIG = """
[parameters]
"path.token_id" = 999999

[[operations]]
include-path-regex = "/(series|cells|batches)"
parameters = { "path.vehicle_id" = "car-001" }
"""


def test_schemathesis_finds_no_server_error(simulated, tmp_path):
    folder = shutil.copytree(simulated / "fleet", tmp_path / "fleet")
    (tmp_path / "schemathesis.toml").write_text(SCHEMATHESIS_CONFIG)
    # Only the API runs, so no job is carried out and no alert is sent to a generated destination.
    with running(folder, "run", "api", requests_a_second=1e4, log="error") as api_only:
        command = [
            Path(sys.executable).with_name("schemathesis"),
            "run",
            f"{api_only.url}/api/openapi.json",
            "--checks=not_a_server_error",
            "--seed=1",
            "--max-examples=12",
            "--phases=examples,fuzzing",
            "--suppress-health-check=all",
            f"--header=Authorization: {api_only.api.headers['authorization']}",
        ]
        environment = os.environ | {"NO_PROXY": "*"}
        done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, env=environment)
        assert done.returncode == 0, done.stdout
        assert len(api_only.api.get("/audit").json()["items"]) > 5


def is_alive(process):
    return process.is_running() and process.status() != psutil.STATUS_ZOMBIE


def assert_alone_and_leaves_nothing_running(service, packsight, stop_signal):
    second_start = packsight("up", "--port", 0, "--fleet", service.folder, code=2)
    assert "already" in second_start.stderr
    descendants = psutil.Process(service.process.pid).children(recursive=True)
    assert len(descendants) >= 6
    service.process.send_signal(stop_signal)
    eventually(lambda: not any(map(is_alive, descendants)), within_s=30)


# This stops the module's service, so it must be the last test to use it.
def test_nothing_is_left_running_after_the_service_is_stopped(service, packsight):
    assert_alone_and_leaves_nothing_running(service, packsight, signal.SIGTERM)


def test_nothing_is_left_running_after_the_supervisor_is_killed(tmp_path, packsight):
    with running(tmp_path / "fleet") as service:
        assert_alone_and_leaves_nothing_running(service, packsight, signal.SIGKILL)
