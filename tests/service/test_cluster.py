"""The same service on PostgreSQL, Redis, an S3 server and a Dask scheduler, all started here on loopback."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import httpx
import pytest

from benchmarks.ingest import minute
from benchmarks.running import eventually, running
from packsight import open_fleet
from packsight_models.protocol.batches import to_json

pytestmark = pytest.mark.slow

BIN = Path(sys.executable).parent


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def accepts_connections(port):
    socket.create_connection(("127.0.0.1", port)).close()
    return True


def start_server(stack, folder, environment, *command, port=None, user=None, stop_signal=signal.SIGTERM):
    """Start a process that ends with `stack`, and wait until its port is open."""
    process = subprocess.Popen(
        [str(part) for part in command],
        env=os.environ | environment,
        user=user,
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    stack.enter_context(process)
    stack.callback(process.send_signal, stop_signal)
    if port:
        eventually(lambda: accepts_connections(port), 60)


def start_postgres(start, initdb, folder, port):
    # PostgreSQL refuses to run as root.
    user = "postgres" if os.getuid() == 0 else None
    if user:
        shutil.chown(folder, user)
    create = [initdb, "-A", "trust", "-U", "packsight", "-E", "UTF8", "-N", "db"]
    subprocess.run(create, user=user, cwd=folder, check=True, capture_output=True)
    serve = [initdb.with_name("postgres"), "-D", "db", "-p", port, "-h", "127.0.0.1", "-k", ""]
    # On SIGTERM it would wait for its clients to leave.
    start(*serve, port=port, user=user, stop_signal=signal.SIGINT)


@pytest.fixture(scope="module")
def servers(lacking):
    """Start the servers, and yield the environment variables that point Packsight at them."""
    initdb = min(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if not (initdb and shutil.which("redis-server")):
        lacking("PostgreSQL or Redis is not installed: apt-get install postgresql redis-server")
    sql_port, redis_port, s3_port, dask_port = (free_port() for _ in range(4))
    environment = {
        "PACKSIGHT_DATABASE_URL": f"postgresql://packsight@127.0.0.1:{sql_port}/postgres",
        "PACKSIGHT_BROKER_URL": f"redis://127.0.0.1:{redis_port}",
        "PACKSIGHT_BUCKET_URL": "s3://fleet/depot",
        "PACKSIGHT_SCHEDULER": f"tcp://127.0.0.1:{dask_port}",
        "AWS_ENDPOINT": f"http://127.0.0.1:{s3_port}",
        "AWS_ALLOW_HTTP": "true",
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        start = partial(start_server, stack, folder, environment)
        start_postgres(start, initdb, folder, sql_port)
        start("redis-server", "--bind", "127.0.0.1", "--port", redis_port, "--save", "", port=redis_port)
        start(BIN / "moto_server", "-H", "127.0.0.1", "-p", s3_port, port=s3_port)
        on_loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        start(BIN / "dask", "scheduler", "--port", dask_port, *on_loopback, port=dask_port)
        scheduler = environment["PACKSIGHT_SCHEDULER"]
        start(BIN / "dask", "worker", scheduler, "--nworkers", 2, "--nthreads", 1, *on_loopback)
        httpx.put(f"{environment['AWS_ENDPOINT']}/fleet", trust_env=False).raise_for_status()
        yield environment


@contextmanager
def pointed_at(environment):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in environment.items():
            patch.setenv(name, value)
        yield


def comparable(vehicles):
    """Reduce each alert to its kind and time, since its id depends on the order of the analysis."""
    return [
        vehicle | {"alerts": [(alert["kind"], alert["time"]) for alert in vehicle["alerts"]]}
        for vehicle in vehicles
    ]


def check_uploads_give_the_report(service, files, expected):
    jobs = [service.api.post("/uploads", content=path.read_bytes()).json() for path in files]
    for job in jobs:
        assert service.ended(job)["state"] == "done"
    assert "0 failed" in service.run("analyze")["message"]
    assert comparable(service.api.get("/health").json()["items"]) == expected


def check_a_live_batch_is_stored(service):
    service.api.put("/vehicles/live", json={})
    assert service.api.put("/vehicles/live/batches/1", json=to_json(minute(0))).is_success
    assert service.run("compact")["state"] == "done"
    assert "packsight_vehicles 5.0" in service.api.get(f"{service.url}/metrics").text


def check_restoring_into_a_folder(packsight, backup, folder, expected):
    packsight("restore", backup, "--fleet", folder)
    with open_fleet(folder) as fleet:
        uploaded = [vehicle for vehicle in fleet.report()["vehicles"] if vehicle["id"] != "live"]
        assert comparable(uploaded) == expected
        assert len(fleet.telemetry_frame("live")) == 60
    next(folder.glob("telemetry/van-002*/*/voltage_v/c.0")).write_bytes(b"rot")
    assert packsight("verify", "--fleet", folder, code=1).stdout.startswith("van-002")


def check_restoring_into_a_new_database(packsight, backup, servers):
    first_url = servers["PACKSIGHT_DATABASE_URL"]
    subprocess.run(["psql", first_url, "-c", "CREATE DATABASE second"], check=True)
    second_fleet = {
        "PACKSIGHT_DATABASE_URL": first_url.removesuffix("postgres") + "second",
        "PACKSIGHT_BUCKET_URL": "s3://fleet/second",
    }
    with pointed_at(servers | second_fleet):
        assert "restored: 5" in packsight("restore", backup).stdout
        # Adding rows fails unless the restore has moved PostgreSQL's sequences past the copied ids.
        packsight("token", "--user", "the admin")


def test_it_gives_the_same_report_and_its_backup_is_a_fleet(servers, simulated, packsight, tmp_path):
    with open_fleet(simulated / "fleet") as fleet:
        expected = comparable(fleet.report()["vehicles"])
    files = sorted((simulated / "files").glob("*.parquet"))
    backup = tmp_path / "backup"
    with pointed_at(servers):
        with running(tmp_path / "nowhere", api_processes=2) as service:
            check_uploads_give_the_report(service, files, expected)
            check_a_live_batch_is_stored(service)
        assert not (tmp_path / "nowhere").exists()
        packsight("verify")
        packsight("backup", backup)
        assert "not empty" in packsight("restore", backup, code=2).stderr
    check_restoring_into_a_folder(packsight, backup, tmp_path / "restored", expected)
    check_restoring_into_a_new_database(packsight, backup, servers)
