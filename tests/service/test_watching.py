"""A watched folder or bucket prefix imports each finished file once, and keeps the reason for a refusal."""

import json
import time
from contextlib import ExitStack

import pytest

from packsight_compute.feeds import watching
from packsight_compute.feeds.ledger import list_items
from packsight_compute.feeds.watching import Watcher
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store.segments.backends import BucketBackend
from packsight_models.protocol.errors import InputError, Unavailable
from tests.servers import BIN, free_port, s3_environment, start_server

SETTLE_S = 0.02


def log_of(row_count, header="time,current_a,voltage_v"):
    return header + "\n" + "".join(f"{1_714_557_600 + 10 * row},0,380\n" for row in range(row_count))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "drop" / "bus").mkdir(parents=True)
    return tmp_path / "drop"


@pytest.fixture
def imports(monkeypatch):
    """The name of each file whose import is begun."""
    names = []
    import_files = watching.import_files

    def import_and_note(store, paths, options):
        names.append(paths[0].name)
        return import_files(store, paths, options)

    monkeypatch.setattr(watching, "import_files", import_and_note)
    return names


def watcher_of(store, place, **options):
    options = {"vehicle_from": "folder"} | options
    return Watcher(store, Settings(watch_folder=str(place), watch_options=options, watch_settle_s=SETTLE_S))


def settle(watcher):
    watcher.poll()
    time.sleep(2 * SETTLE_S)
    watcher.poll()


def states(store):
    return {item["name"]: item["state"] for item in list_items(store, 0, 100)}


def test_a_file_is_imported_once_it_is_finished_and_only_once(store, folder, imports):
    path = folder / "bus" / "a.csv"
    (folder / "bus" / "b.csv.part").write_text(log_of(9))
    watcher = watcher_of(store, folder)
    for row_count in (1, 2, 3):
        path.write_text(log_of(row_count))
        watcher.poll()
        time.sleep(2 * SETTLE_S)
    assert not imports
    settle(watcher)
    settle(watcher_of(store, folder))
    assert (imports, store.vehicle("bus").rows) == (["a.csv"], 3)

    path.write_text(log_of(5))
    settle(watcher)
    assert store.vehicle("bus").rows == 5


def test_a_refused_file_stays_with_its_reason_until_the_options_are_corrected(store, folder, imports, client):
    (folder / "bus" / "trip.csv").write_text("time_s,current_a,voltage_v\n0,0,380\n10,0,380\n")
    (folder / "loose.csv").write_text(log_of(2))
    settle(watcher_of(store, folder))
    settle(watcher_of(store, folder))
    assert imports == ["trip.csv"]
    items = client("viewer").get("/api/v1/feeds/items?state=refused").json()["items"]
    reasons = {item["name"]: item["message"] for item in items}
    assert reasons["bus/trip.csv"].startswith("bus/trip.csv: ")
    assert "--start" in reasons["bus/trip.csv"]
    assert "no vehicle's folder" in reasons["loose.csv"]

    (folder / "loose.csv").unlink()
    settle(watcher_of(store, folder, start="2024-05-01T10:00:00Z"))
    assert states(store) == {"": "working", "bus/trip.csv": "imported", "loose.csv": "removed"}


@pytest.mark.parametrize(
    ("failure", "state"),
    [
        pytest.param(Unavailable("The disk is full."), "imported", id="the storage fails"),
        pytest.param(KeyboardInterrupt(), "refused", id="the import is cut off"),
    ],
)
def test_only_a_files_own_failures_count_against_it(store, folder, monkeypatch, failure, state):
    def fail(*_):
        raise failure

    (folder / "bus" / "a.csv").write_text(log_of(3))
    with monkeypatch.context() as patch:
        patch.setattr(watching, "import_files", fail)
        for _ in range(3):
            try:
                settle(watcher_of(store, folder))
            except KeyboardInterrupt:
                continue
    settle(watcher_of(store, folder))
    assert states(store)["bus/a.csv"] == state


def test_a_folder_that_is_missing_is_reported_until_it_is_there(store, tmp_path):
    watcher = watcher_of(store, tmp_path / "mount")
    watcher.poll()
    assert states(store) == {"": "failing"}
    (tmp_path / "mount").mkdir()
    watcher.poll()
    assert states(store) == {"": "working"}


@pytest.mark.parametrize("options", [{"vehicel": "bus"}, {"format": "none.toml"}, {"vehicle": "bus"}])
def test_a_wrong_option_is_refused_at_the_start(store, folder, options):
    with pytest.raises(InputError, match="watch_options is wrong"):
        watcher_of(store, folder, **options)


@pytest.mark.slow
def test_a_bucket_prefix_is_watched_too(store, tmp_path, monkeypatch, imports, packsight):
    import boto3

    port = free_port()
    for name, value in s3_environment(port).items():
        monkeypatch.setenv(name, value)
    with ExitStack() as stack:
        start_server(stack, tmp_path, {}, BIN / "moto_server", "-H", "127.0.0.1", "-p", port, port=port)
        boto3.client("s3", endpoint_url=f"http://127.0.0.1:{port}").create_bucket(Bucket="depot")
        bucket = BucketBackend("s3://depot")
        bucket.write("logs/bus", {"a.csv": log_of(3).encode(), "b.csv": b"\n"})
        bucket.write("other/van", {"a.csv": log_of(3).encode()})
        watcher = watcher_of(store, "s3://depot/logs/")
        watcher.poll()
        watcher.poll()
    assert imports == ["a.csv", "b.csv"]
    assert [(vehicle.id, vehicle.rows) for vehicle in store.vehicles()] == [("bus", 3)]
    (item,) = json.loads(packsight("feeds", "--json", "--fleet", store.root).stdout)["items"]
    assert (item["name"], item["state"]) == ("bus/b.csv", "refused")
