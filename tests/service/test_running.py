"""`packsight up` with its real broker, worker, schedule and Dask cluster."""

import base64
import hmac
import json
import os
import queue
import shutil
import signal
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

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


@pytest.fixture(scope="module")
def mailbox():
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
        browser.post(
            f"{service.url}/sign-in", data={"code": service.link.partition("=")[2], "password": "x" * 12}
        )
        assert browser.get(f"{service.url}/api/v1/me").json()["role"] == "admin"
    assert eventually(lambda: broker_socket(service.folder).stat()).st_mode & 0o077 == 0
    (server,) = psutil.Process(service.parts["broker"]).children()
    assert server.net_connections("inet") == []
    listening = [
        c
        for p in psutil.Process(service.process.pid).children(True)
        for c in p.net_connections("tcp")
        if c.status == "LISTEN"
    ]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}


def test_a_thermal_event_goes_out_by_mail_and_by_signed_webhook_which_is_retried(service, mailbox):
    posts = queue.Queue()

    class Hook(BaseHTTPRequestHandler):
        statuses = iter([500, 204])

        def do_POST(self):
            posts.put((self.headers, self.rfile.read(int(self.headers["content-length"]))))
            self.send_response_only(next(self.statuses, 204))
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Hook) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        targets = f"http://127.0.0.1:{server.server_port}/hook", "mailto:depot@example.org"
        added = [
            service.api.post("/destinations", json={"target": t, "severity": "critical"}).json()
            for t in targets
        ]
        service.api.put("/vehicles/burning", json=NAMEPLATE)
        service.api.put("/vehicles/burning/batches/1", json=to_json(minute(0, burning=True)))
        (first, _), (headers, body) = posts.get(timeout=90), posts.get(timeout=60)
        server.shutdown()
    signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
    expected = hmac.digest(base64.b64decode(added[0]["secret"].removeprefix("whsec_")), signed, "sha256")
    assert headers["webhook-signature"] == f"v1,{base64.b64encode(expected).decode()}"
    assert (first["webhook-id"], json.loads(body)["alert"]["kind"]) == (
        headers["webhook-id"],
        "thermal_event",
    )
    assert b"Thermal event: cell 7, on burning" in mailbox.handler.get(timeout=60).content
    for destination in added:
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
    service.api.put("/vehicles/live", json=NAMEPLATE)
    for number in range(40):
        if victim := {5: "api", 15: "broker", 25: "worker", 35: "beat"}.get(number):
            threading.Timer(0.005, os.kill, (service.parts[victim], signal.SIGKILL)).start()
        eventually(
            lambda k=number: (
                service.api.put(f"/vehicles/live/batches/{k}", json=to_json(minute(k))).is_success
            )
        )
    with Store(service.folder) as store:
        eventually(lambda: not waiting_batches(store))
        np.testing.assert_array_equal(
            store.read("live").time, np.concatenate([minute(k).time for k in range(40)])
        )


@pytest.mark.parametrize("victim", ["worker", "broker", "a Dask worker", None])
def test_a_job_ends_once_though_a_part_is_killed_or_its_message_comes_again(service, victim):
    service.run("analyze")
    before = service.api.get("/health").json()
    with Store(service.folder) as store:
        job = service.api.post("/jobs", json={"kind": "analyze", "full": True}).json()
        first = eventually(lambda: (now := ledger.find_job(store, job["id"])).state == "running" and now)
        if victim == "a Dask worker":
            children = psutil.Process(service.parts["dask"]).children()
            next(child for child in children if "spawn_main" in " ".join(child.cmdline())).kill()
        elif victim:
            os.kill(service.parts[victim], signal.SIGKILL)
        else:
            # What the broker does once a message has outlasted its visibility timeout.
            make_app(store, Settings()).send_task("run", [job["id"]])
        ended = service.ended(job)
        assert (ended["state"], ended["attempts"]) == ("done", 2 if victim == "worker" else 1)
        assert not ledger.end(store, first, "failed", "from a holder that was taken for dead")
    assert "0 failed" in ended["message"]
    figures = [
        [(v["id"], v["capacity_ah"]) for v in found["items"]]
        for found in (before, service.api.get("/health").json())
    ]
    assert figures[0] == figures[1]


def test_schemathesis_finds_no_server_error(simulated, tmp_path):
    with running(
        shutil.copytree(simulated / "fleet", tmp_path / "fleet"),
        "run",
        "api",
        requests_a_second=1e4,
        log="error",
    ) as alone:
        (tmp_path / "schemathesis.toml").write_text(
            '[parameters]\n"path.token_id" = 999999\n'
            '[[operations]]\ninclude-path-regex = "/(series|cells|batches)"\n'
            'parameters = { "path.vehicle_id" = "car-001" }\n'
        )
        command = [Path(sys.executable).with_name("schemathesis"), "run", f"{alone.url}/api/openapi.json"]
        options = [
            "--checks=not_a_server_error",
            "--seed=1",
            "--max-examples=12",
            "--phases=examples,fuzzing",
            "--suppress-health-check=all",
        ]
        header = f"--header=Authorization: {alone.api.headers['authorization']}"
        done = subprocess.run(
            [*command, *options, header],
            capture_output=True,
            text=True,
            cwd=tmp_path,
            env=os.environ | {"NO_PROXY": "*"},
        )
        assert done.returncode == 0, done.stdout
        assert len(alone.api.get("/audit").json()["items"]) > 5


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_nothing_is_left_running(service, tmp_path, packsight, how):
    def stop(started):
        assert "already" in packsight("up", "--port", 0, "--fleet", started.folder, code=2).stderr
        family = psutil.Process(started.process.pid).children(recursive=True)
        assert len(family) >= 6
        started.process.send_signal(how)
        eventually(lambda: not any(p.is_running() and p.status() != psutil.STATUS_ZOMBIE for p in family), 30)

    if how == signal.SIGTERM:
        stop(service)
    else:
        with running(tmp_path / "fleet") as other:
            stop(other)
