"""A failed analysis leaves the last result standing, marked as stale, and is soon tried again."""

import os
import time

import pytest
from distributed import Client, LocalCluster

from packsight_compute.analysis import fleet_pipeline, pack_type_models
from packsight_compute.jobs import ledger, schedule
from packsight_compute.registry import versions
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store


def by_id(fleet):
    return {vehicle["id"]: vehicle for vehicle in fleet.report()["vehicles"]}


def figures(fleet):
    return {
        name: (vehicle["capacity_ah"], vehicle["weakest_cells"]) for name, vehicle in by_id(fleet).items()
    }


def failing_fit(*_):
    raise FloatingPointError("the fit diverged")


@pytest.mark.slow
def test_a_failed_fit_costs_no_result_and_the_mark_goes_with_the_next_success(analysed_fleet, monkeypatch):
    before = analysed_fleet.report()
    good_figures = figures(analysed_fleet)
    with monkeypatch.context() as patch:
        patch.setattr(pack_type_models, "fit_type_profile", failing_fit)
        assert len(analysed_fleet.analyze(full=True).failed) == 4
    assert figures(analysed_fleet) == good_figures
    for vehicle in by_id(analysed_fleet).values():
        assert "the fit diverged" in vehicle["why_stale"]
        assert vehicle["why_stale"] in vehicle["notes"]
    assert not analysed_fleet.analyze().failed
    assert analysed_fleet.report() == before


@pytest.mark.slow
def test_a_killed_worker_costs_no_result(analysed_fleet, analysed_folder, monkeypatch):
    def end_own_worker(*_, **__):
        os._exit(1)

    for vehicle_id in ("bus-004", "car-003", "van-002"):
        analysed_fleet.delete(vehicle_id)
    good_figures = figures(analysed_fleet)
    monkeypatch.setattr(fleet_pipeline, "find_layout", end_own_worker)
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"allowed_failures": 0}}
    with (
        LocalCluster(n_workers=1, **options) as cluster,
        Client(cluster) as client,
        Store(analysed_folder) as store,
    ):
        report = fleet_pipeline.analyse_fleet(store, client, full=True)
    assert "was killed" in report.failed["car-001"]
    assert figures(analysed_fleet) == good_figures
    assert "was killed" in by_id(analysed_fleet)["car-001"]["why_stale"]


@pytest.mark.parametrize(("failures", "wait_s"), [(1, 60), (3, 240), (30, 3840)])
def test_a_failure_is_retried_long_before_the_next_routine_analysis(analysed_folder, failures, wait_s):
    settings = Settings(analyse_every_s=86400)
    with Store(analysed_folder) as store:
        for _ in range(failures):
            store.failures.record("car-001", "A worker was killed.")
        job = ledger.submit(store, "analyze")
        for idle_s, is_retried in ((wait_s - 20, False), (wait_s + 1, True)):
            store.jobs.update(job.id, state=ledger.DONE, ended_us=round((time.time() - idle_s) * 1e6))
            schedule.submit_due(store, settings)
            assert bool(store.jobs.in_state("analyze", ledger.QUEUED)) == is_retried


def test_pruning_keeps_the_profile_that_an_undo_goes_back_to(store):
    def add(number, wins):
        return versions.add_version(store, "bus", versions.ModelKind.PROFILE, str(number), b"", {}, {}, wins)

    first = add(0, wins=True)
    second = add(1, wins=True)
    for number in range(2, 60):
        add(number, wins=False)
    versions.undo(store, second.id)
    assert versions.promoted_version(store, "bus", versions.ModelKind.PROFILE).id == first.id
