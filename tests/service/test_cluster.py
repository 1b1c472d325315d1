"""The same service on PostgreSQL, Redis, an S3 server and a Dask scheduler, all started here on loopback."""

import shutil
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import httpx
import pytest

from benchmarks.ingest import minute
from benchmarks.running import running
from packsight import open_fleet
from packsight_models.protocol.batches import to_json
from tests.servers import BIN, DASK_ON_LOOPBACK, free_port, s3_environment, start_postgres, start_server

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def servers(lacking):
    """Start the servers, and yield the environment variables that point Packsight at them."""
    if not shutil.which("redis-server"):
        lacking("Redis is not installed: apt-get install redis-server")
    sql_port, redis_port, s3_port, dask_port = (free_port() for _ in range(4))
    environment = {
        "PACKSIGHT_DATABASE_URL": f"postgresql://packsight@127.0.0.1:{sql_port}/postgres",
        "PACKSIGHT_BROKER_URL": f"redis://127.0.0.1:{redis_port}",
        "PACKSIGHT_BUCKET_URL": "s3://fleet/depot",
        "PACKSIGHT_SCHEDULER": f"tcp://127.0.0.1:{dask_port}",
    } | s3_environment(s3_port)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        start = partial(start_server, stack, folder, environment)
        start_postgres(start, folder, sql_port, lacking)
        start("redis-server", "--bind", "127.0.0.1", "--port", redis_port, "--save", "", port=redis_port)
        start(BIN / "moto_server", "-H", "127.0.0.1", "-p", s3_port, port=s3_port)
        start(BIN / "dask", "scheduler", "--port", dask_port, *DASK_ON_LOOPBACK, port=dask_port)
        scheduler = environment["PACKSIGHT_SCHEDULER"]
        start(BIN / "dask", "worker", scheduler, "--nworkers", 2, "--nthreads", 1, *DASK_ON_LOOPBACK)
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
