"""The fleet's identity, its migration and a vehicle's life, on a real PostgreSQL and a real S3 server."""

import shutil
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import httpx
import psycopg
import pytest
from alembic import command, config

from benchmarks.ingest import minute
from packsight import Fleet, InputError, StorageError, open_fleet
from packsight_compute.inventory.devices import find_device
from packsight_compute.jobs import ledger
from packsight_compute.jobs.runner import run_job
from packsight_compute.jobs.uploads import UploadOptions, queue_import
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store
from packsight_ingest.store.backup import back_up, restore
from packsight_ingest.store.catalog.database import Catalog
from packsight_ingest.store.location import Location
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from tests.servers import BIN, free_port, s3_environment, start_postgres, start_server

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def new_database(lacking):
    """Start both servers, with the bucket `depot`. Yield a function from a name to a new database."""
    sql_port, s3_port = free_port(), free_port()
    environment = s3_environment(s3_port)
    server_url = f"postgresql://packsight@127.0.0.1:{sql_port}"

    def create(name):
        with psycopg.connect(f"{server_url}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return f"{server_url}/{name}"

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        start = partial(start_server, stack, folder, environment)
        start_postgres(start, folder, sql_port, lacking)
        start(BIN / "moto_server", "-H", "127.0.0.1", "-p", s3_port, port=s3_port)
        httpx.put(f"{environment['AWS_ENDPOINT']}/depot", trust_env=False).raise_for_status()
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        for name, value in environment.items():
            patch.setenv(name, value)
        yield create


@pytest.mark.parametrize("bucket_url", ["s3://depot/shared", None])
def test_a_second_catalog_is_refused_the_first_ones_files(new_database, tmp_path, bucket_url):
    suffix = "bucket" if bucket_url else "folder"
    first = Location(database_url=new_database(f"first_{suffix}"), bucket_url=bucket_url)
    with Store(tmp_path, create=True, location=first) as store:
        store.write("bus", [minute(0)])
        for other_url in (None, new_database(f"second_{suffix}")):
            with pytest.raises(InputError, match="whose catalog is not"):
                Store(tmp_path, create=True, location=Location(database_url=other_url, bucket_url=bucket_url))
        store.files.forget()
        assert len(store.read("bus")) == 60


@pytest.mark.parametrize("mistyped_url", ["s3://depot/mistyped", "s3://deport"])
def test_a_mistyped_bucket_costs_no_result(new_database, simulated, tmp_path, monkeypatch, mistyped_url):
    folder = shutil.copytree(simulated / "fleet", tmp_path / "copy")
    with open_fleet(folder) as fleet:
        before = fleet.report()["vehicles"]
    monkeypatch.setenv("PACKSIGHT_BUCKET_URL", mistyped_url)
    with open_fleet(folder) as fleet:
        with pytest.raises(StorageError, match=mistyped_url):
            fleet.analyze(full=True)
        after = fleet.report()["vehicles"]
    assert [vehicle["capacity_ah"] for vehicle in after] == [vehicle["capacity_ah"] for vehicle in before]
    assert all(mistyped_url in vehicle["why_stale"] for vehicle in after)


def test_an_upload_outlasts_more_failures_of_the_storage_than_a_job_has_attempts(store):
    store.write("bus", [minute(0)])
    content = b"time,current_a,voltage_v\n2024-01-01T00:00:00Z,-5,360\n"
    job = queue_import(store, content, UploadOptions(vehicle="van"), by="someone")
    for name in ("identity", "telemetry"):
        (store.root / name).rename(store.root / f"unmounted {name}")
    for _ in range(ledger.MAX_ATTEMPTS + 1):
        run_job(store, Settings(), job.id)
    for name in ("identity", "telemetry"):
        (store.root / f"unmounted {name}").rename(store.root / name)
    run_job(store, Settings(), job.id)
    assert store.vehicle("van").rows == 1


@pytest.mark.parametrize("database", ["sqlite", "postgresql"])
def test_format_2_keeps_its_registered_vehicles_and_its_failures(new_database, tmp_path, database):
    url = new_database("format_2") if database == "postgresql" else None
    catalog = Catalog(tmp_path / "catalog.sqlite", url)
    nameplate = '{"rated_ah": 645.5, "chemistry": "lfp", "series": 162, "pack_type": null, "simulated": true}'
    with catalog.writing() as connection:
        settings = config.Config(attributes={"connection": connection})
        settings.set_main_option("script_location", "packsight_ingest.store.catalog:migrations")
        command.upgrade(settings, "2")
        for statement in (
            f"INSERT INTO devices (id, nameplate, fleet_group) VALUES ('registered', '{nameplate}', 'North')",
            f"INSERT INTO devices (id, nameplate) VALUES ('corrected', '{nameplate}')",
            "INSERT INTO vehicles VALUES ('corrected', 600, 'lfp', 162, NULL, false, 'd', 'l', NULL)",
            "INSERT INTO results (vehicle_id, key, analysed_us, error) VALUES ('corrected', '', 5, 'Oops')",
        ):
            connection.exec_driver_sql(statement)
    catalog.close()

    with Store(tmp_path, location=Location(database_url=url)) as store:
        device = find_device(store, "registered")
        assert (device.spec, device.group, device.simulated) == (
            PackSpec(645.5, Chemistry.LFP, 162),
            "North",
            True,
        )
        assert find_device(store, "corrected").spec.rated_ah == 600
        assert store.results.get("corrected").failure.cause == "Oops"


def test_a_vehicles_life_runs_in_a_database_and_a_bucket(new_database, store, fleet, tmp_path):
    for vehicle_id in ("a", "b"):
        store.write(vehicle_id, [minute(0)], PackSpec(150))
    fleet.change_pack("b", "2024-01-01", from_vehicle="a")
    back_up(store, tmp_path / "backup", lambda fraction: None)
    location = Location(database_url=new_database("life"), bucket_url="s3://depot/life")
    with Store(tmp_path / "nowhere", location=location) as remote:
        restore(tmp_path / "backup", remote, lambda fraction: None)
        remote_fleet = Fleet(remote)
        remote_fleet.rename("a", "z")
        remote_fleet.retire("z", "2024-01-01")
        assert remote_fleet.registrations()["b"]["pack_changes"][0]["from_vehicle"] == "z"
        assert ledger.retry_later(remote, ledger.submit(remote, "analyze"), "A NUL: \0")
        assert [remote_fleet.delete(vehicle_id) for vehicle_id in ("b", "z")] == [60, 60]
        assert remote.files.present_paths() == set()
