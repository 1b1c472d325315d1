"""Retention deletes only what a setting names, and health history outlives the rows."""

import time
from datetime import UTC, datetime

import polars as pl
import pytest

from packsight import InputError
from packsight_compute.analysis.expiry import delete_expired
from packsight_compute.jobs import ledger
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.audit import AuditRow
from packsight_ingest.store.catalog.inbox import BatchRow
from packsight_ingest.store.retention_settings import RetentionSettings

BLOCK_START = datetime(2024, 1, 18, tzinfo=UTC)
"""Day 19,740 since 1970, which is a multiple of 30. The simulated rows begin on the first of that month."""


def days_since(moment):
    return (datetime.now(UTC) - moment).days


def days_ago_us(days):
    return round((time.time() - days * 86400) * 1e6)


def van(fleet):
    return next(vehicle for vehicle in fleet.report()["vehicles"] if vehicle["id"] == "van-002")


@pytest.fixture
def van_fleet(analysed_fleet):
    for vehicle_id in ("bus-004", "car-001", "car-003"):
        analysed_fleet.delete(vehicle_id)
    return analysed_fleet


@pytest.mark.slow
def test_history_outlives_its_rows_through_new_data_and_a_full_analysis(van_fleet, analysed_folder, tmp_path):
    van_fleet.export("van-002", tmp_path / "last days.parquet", start="2024-02-25")
    van_fleet.remove("van-002", start="2024-02-25")
    van_fleet.analyze()
    before = van(van_fleet)
    is_old = pl.col("time") < BLOCK_START
    old_history = van_fleet.capacity_history("van-002").filter(is_old)
    old_charges = van_fleet.charges("van-002").filter(is_old)
    old_rows = len(van_fleet.telemetry_frame("van-002", end=BLOCK_START))
    assert min(len(old_history), len(old_charges), old_rows) > 0

    (analysed_folder / "packsight.toml").write_text(f"keep_rows_days = {days_since(BLOCK_START) - 10}")
    assert f"rows {old_rows:,}" in str(van_fleet.analyze())
    assert van(van_fleet)["rows"] == before["rows"] - old_rows
    assert van(van_fleet)["capacity_ah"] == before["capacity_ah"]

    van_fleet.import_files(tmp_path / "last days.parquet")
    assert van_fleet.analyze(full=True).analysed == ["van-002"]
    assert van_fleet.capacity_history("van-002").filter(is_old).equals(old_history)
    assert van_fleet.charges("van-002").filter(is_old).equals(old_charges)
    assert van_fleet.capacity_history("van-002")["time"].is_sorted()


@pytest.mark.slow
def test_a_vehicle_whose_rows_have_all_expired_keeps_its_figures(van_fleet, analysed_folder):
    before = van(van_fleet)
    history = van_fleet.capacity_history("van-002")
    (analysed_folder / "packsight.toml").write_text("keep_rows_days = 30\nkeep_traces_days = 30")
    van_fleet.analyze()
    van_fleet.set_nameplate("van-002", rated_ah=2 * before["rated_ah"])
    assert not van_fleet.analyze(full=True).failed

    after = van(van_fleet)
    assert (after["rows"], after["last_time"]) == (0, before["last_time"])
    assert after["capacity_ah"] == before["capacity_ah"]
    assert after["soh"]["value"] == pytest.approx(before["soh"]["value"] / 2, abs=1e-4)
    assert van_fleet.capacity_history("van-002").equals(history)
    with Store(analysed_folder) as store:
        store.sweep(grace_s=0)
    assert list(analysed_folder.glob("*/*/*.zarr")) == []


def test_rows_that_no_result_rests_on_are_kept(van_fleet, analysed_folder):
    van_fleet.set_nameplate("van-002", rated_ah=100)
    with Store(analysed_folder) as store:
        assert delete_expired(store, RetentionSettings(keep_rows_days=30)).rows == 0


@pytest.fixture
def aged_store(store):
    """A fleet with things of each kind that are 5 and 50 days old, and some that are still awaited."""
    destination = store.deliveries.add_destination(
        target="mailto:a@example.invalid", secret="", severity="info"
    )
    for days in (5, 50):
        store.audit.add(AuditRow(days_ago_us(days), "someone", "something"))
        for name in (f"aside {days}", f"waiting {days}"):
            store.inbox.add(BatchRow("bus", name, days_ago_us(days), None, "", b""))
        store.inbox.mark_compacted("bus", [], [f"aside {days}"])
        store.deliveries.add(destination.id, {}, due_us=0)
        (delivery,) = store.deliveries.due(1, limit=9)
        store.deliveries.record_failure(delivery, error="refused", retry_us=days_ago_us(days), give_up=True)
    store.deliveries.add(destination.id, {}, due_us=0)
    return store


@pytest.mark.parametrize(
    ("settings", "set_aside", "failed", "audited"),
    [
        ({}, 2, 2, 2),
        ({"keep_set_aside_days": 10}, 1, 2, 2),
        ({"keep_failed_deliveries_days": 10}, 2, 1, 2),
        ({"keep_audit_days": 10}, 2, 2, 1),
    ],
)
def test_each_setting_deletes_the_old_of_its_own_kind_alone(aged_store, settings, set_aside, failed, audited):
    delete_expired(aged_store, RetentionSettings(**settings))
    (status,) = aged_store.deliveries.destination_statuses()
    assert len(aged_store.inbox.set_aside("bus", 0, 9)) == set_aside
    assert status.failed == failed
    assert len(aged_store.audit.newest(0, 9)) == audited
    assert (aged_store.inbox.count_waiting(), status.waiting) == (2, 1)


@pytest.mark.parametrize("line", ["keep_rows_days = 1", "keep_audit_days = 0", "keep_traces_days = inf"])
def test_a_wrong_setting_is_named_before_anything_is_done(fleet, store, line):
    (store.root / "packsight.toml").write_text(line)
    with pytest.raises(InputError, match=line.split()[0]):
        fleet.analyze()


def test_the_file_of_an_import_that_was_given_up_is_swept_and_an_awaited_one_is_not(store):
    for name in ("given-up", "awaited"):
        store.backend.write(f"uploads/waiting/{name}", {"file": b"rows"})
        job = ledger.submit(store, "import", {"upload": f"uploads/waiting/{name}"})
        if name == "given-up":
            store.jobs.update(job.id, attempts=ledger.MAX_ATTEMPTS)
            assert ledger.claim(store, job.id, lease_s=30) is None
    store.sweep(grace_s=0)
    assert [path.name for path in store.root.glob("uploads/*/*")] == ["awaited"]
