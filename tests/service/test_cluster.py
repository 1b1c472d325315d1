"""The same service on PostgreSQL, Redis, an S3 server and a Dask scheduler, all started here on loopback."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest

from benchmarks.ingest import minute
from benchmarks.running import eventually, running
from packsight import open_fleet
from packsight_models.protocol.batches import to_json

BIN = Path(sys.executable).parent


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def servers(lacking):
    """The environment that points Packsight at them."""
    postgres = next(iter(sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))), None)
    if not (postgres and shutil.which("redis-server")):
        lacking("PostgreSQL or Redis is not installed: apt-get install postgresql redis-server")
    sql, redis, s3, dask = (free_port() for _ in range(4))
    environment = {
        "PACKSIGHT_DATABASE_URL": f"postgresql://packsight@127.0.0.1:{sql}/postgres",
        "PACKSIGHT_BROKER_URL": f"redis://127.0.0.1:{redis}",
        "PACKSIGHT_BUCKET_URL": "s3://fleet/depot",
        "PACKSIGHT_SCHEDULER": f"tcp://127.0.0.1:{dask}",
        "AWS_ENDPOINT": f"http://127.0.0.1:{s3}",
        "AWS_ALLOW_HTTP": "true",
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        # PostgreSQL refuses to run as root.
        user = "postgres" if os.getuid() == 0 else None
        if user:
            shutil.chown(folder, user)

        def start(port, *command, user=None):
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = subprocess.Popen(
                list(map(str, command)), env=os.environ | environment, user=user, cwd=folder, **quiet
            )
            stack.enter_context(process)
            stack.callback(process.send_signal, 2 if "postgres" in str(command[0]) else 15)
            eventually(lambda: not port or socket.create_connection(("127.0.0.1", port)).close() is None, 60)

        subprocess.run(
            [postgres, "-A", "trust", "-U", "packsight", "-E", "UTF8", "-N", "db"],
            user=user,
            cwd=folder,
            check=True,
            capture_output=True,
        )
        start(
            sql, postgres.with_name("postgres"), "-D", "db", "-p", sql, "-h", "127.0.0.1", "-k", "", user=user
        )
        start(redis, "redis-server", "--bind", "127.0.0.1", "--port", redis, "--save", "")
        start(s3, BIN / "moto_server", "-H", "127.0.0.1", "-p", s3)
        local = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"
        start(dask, BIN / "dask", "scheduler", "--port", dask, *local)
        start(
            None,
            BIN / "dask",
            "worker",
            environment["PACKSIGHT_SCHEDULER"],
            "--nworkers",
            2,
            "--nthreads",
            1,
            *local,
        )
        httpx.put(f"{environment['AWS_ENDPOINT']}/fleet", trust_env=False).raise_for_status()
        yield environment


def comparable(vehicles):
    return [vehicle | {"alerts": [(a["kind"], a["time"]) for a in vehicle["alerts"]]} for vehicle in vehicles]


def test_it_gives_the_same_report_and_its_backup_is_a_fleet(
    servers, simulated, packsight, tmp_path, monkeypatch
):
    with open_fleet(simulated / "fleet") as fleet:
        expected = comparable(fleet.report()["vehicles"])
    with monkeypatch.context() as patched:
        for name, value in servers.items():
            patched.setenv(name, value)
        with running(tmp_path / "nowhere", api_processes=2) as service:
            files = sorted((simulated / "files").glob("*.parquet"))
            for job in [service.api.post("/uploads", content=path.read_bytes()).json() for path in files]:
                assert service.ended(job)["state"] == "done"
            assert "0 failed" in service.run("analyze")["message"]
            assert comparable(service.api.get("/health").json()["items"]) == expected
            service.api.put("/vehicles/live", json={})
            assert service.api.put("/vehicles/live/batches/1", json=to_json(minute(0))).is_success
            assert service.run("compact")["state"] == "done"
            assert "packsight_vehicles 5.0" in service.api.get(f"{service.url}/metrics").text
        assert not (tmp_path / "nowhere").exists()
        packsight("verify")
        packsight("backup", tmp_path / "backup")
        assert "not empty" in packsight("restore", tmp_path / "backup", code=2).stderr

    packsight("restore", tmp_path / "backup", "--fleet", tmp_path / "restored")
    with open_fleet(tmp_path / "restored") as fleet:
        assert comparable(v for v in fleet.report()["vehicles"] if v["id"] != "live") == expected
        assert len(fleet.telemetry_frame("live")) == 60
    next((tmp_path / "restored").glob("telemetry/van-002*/*/voltage_v/c.0")).write_bytes(b"rot")
    assert packsight("verify", "--fleet", tmp_path / "restored", code=1).stdout.startswith("van-002")

    with monkeypatch.context() as patched:
        for name, value in servers.items():
            patched.setenv(name, value)
        subprocess.run(
            ["psql", servers["PACKSIGHT_DATABASE_URL"], "-c", "CREATE DATABASE second"], check=True
        )
        patched.setenv(
            "PACKSIGHT_DATABASE_URL", servers["PACKSIGHT_DATABASE_URL"].removesuffix("postgres") + "second"
        )
        patched.setenv("PACKSIGHT_BUCKET_URL", "s3://fleet/second")
        assert "restored: 5" in packsight("restore", tmp_path / "backup").stdout
        packsight("token", "--user", "the admin")
