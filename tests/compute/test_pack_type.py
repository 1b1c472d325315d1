"""Capacity from short charges and workshop tests, wear, and forecasts, through the whole analysis."""

import shutil
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from packsight import InputError, open_fleet
from packsight_compute.operations.simulation import simulate_into
from packsight_compute.registry import versions
from packsight_compute.retraining import retrain
from packsight_compute.runtime.cluster import dask_client
from packsight_ingest.store import Store
from packsight_models.simulator.plans import plan_fleet

START = np.datetime64("2024-03-01")


@pytest.fixture(scope="module")
def cars(tmp_path_factory):
    """Twelve cars for 100 days. The first only ever tops up."""
    folder, plans = tmp_path_factory.mktemp("cars"), plan_fleet(24, 11)[::2]
    plans[0] = replace(plans[0], habits=replace(plans[0].habits, top_up_soc=0.15))
    with Store(folder, create=True) as store, dask_client() as client:
        truth = simulate_into(store, client, plans, START, 100)
    with open_fleet(folder) as fleet:
        assert not fleet.analyze().failed
        yield fleet, {vehicle["id"]: vehicle for vehicle in fleet.report()["vehicles"]}, truth


@pytest.fixture
def copy(simulated, tmp_path):
    with open_fleet(shutil.copytree(simulated / "fleet", tmp_path / "copy")) as fleet:
        yield fleet


def test_a_car_that_only_tops_up_gets_its_capacity_from_the_others_long_charges(cars):
    _, report, truth = cars
    assert "network" in report["car-001"]["methods"]
    assert not {"voltage", "bms_count"} & set(report["car-001"]["methods"])
    assert report["car-001"]["capacity_ah"]["value"] == pytest.approx(
        truth["car-001"].capacity_ah, abs=0.04 * 150
    )


def test_a_counted_charge_is_read_by_the_network_but_not_pooled_twice(cars):
    charges = cars[0].charges("car-003")
    counted = charges.filter(method="voltage")["time"].to_list()
    echoes = charges.filter(pl.col("time").is_in(counted), method="network")
    assert len(echoes) > 5
    assert not echoes["pooled"].any()


def test_energy_and_cycles_agree_with_the_simulated_design(cars):
    for car in cars[1].values():
        assert 3.6 < 1000 * car["energy"]["usable_kwh"]["value"] / 96 / car["capacity_ah"]["value"] < 3.9
        assert car["full_cycles"]["lifetime"] == pytest.approx(car["odometer_km"] / 340, rel=0.15)
        assert car["full_cycles"]["logged"] <= car["full_cycles"]["estimated"] < 100
        assert car["capacity_steps"] == []
    assert (
        np.corrcoef(
            [[cars[2][n].capacity_ah, car["resistance"]["over_type"]] for n, car in cars[1].items()],
            rowvar=False,
        )[0, 1]
        < -0.9
    )


def test_the_healthier_pack_lasts_longer_and_the_terms_can_be_changed(cars):
    fleet, report, _ = cars
    worst, *_, best = sorted(report.values(), key=lambda car: car["soh"]["value"])
    assert worst["end_of_life"]["date"] < best["end_of_life"]["date"]
    assert best["end_of_life"]["earliest"] < best["end_of_life"]["date"] < best["end_of_life"]["latest"]
    fleet.set_pack_type(best["pack_type"], warranty=[(10, 9e6, 0.93), (1, 9e6, 0.6)])
    assert not fleet.analyze().analysed
    found = next(car for car in fleet.report()["vehicles"] if car["id"] == worst["id"])
    assert [(risk["chance"], risk["age_known"]) for risk in found["warranty"]] == [(1, False), (0, False)]


def test_a_swapped_pack_is_noticed(store, fleet):
    plan = plan_fleet(1, 5)[0]
    with dask_client() as client:
        simulate_into(store, client, [replace(plan, age_years=6.0)], START, 50)
        truth = simulate_into(store, client, [replace(plan, age_years=0.05)], START + 51, 40)
    fleet.analyze()
    (car,) = fleet.report()["vehicles"]
    assert ["2024-04-20" < step["time"] < "2024-04-27" for step in car["capacity_steps"]] == [True]
    assert car["capacity_ah"]["value"] == pytest.approx(truth[plan.id].capacity_ah, rel=0.03)
    assert "new pack" in car["notes"][0]


def test_a_workshop_test_moves_the_figure_and_can_be_taken_back(copy, packsight, tmp_path):
    before = copy.report()["vehicles"][0]["capacity_ah"]
    tested_ah = 0.97 * before["value"]
    (tmp_path / "tests.csv").write_text(
        f"vehicle,time,capacity_ah,std_ah\nbus-004,2024-02-25,{tested_ah},1\n"
    )
    for _ in range(2):
        packsight("workshop", tmp_path / "tests.csv", "--fleet", tmp_path / "copy")
    assert len(copy.records("bus-004")["tests"]) == 1
    assert copy.analyze().analysed == ["bus-004"]
    assert copy.report()["vehicles"][0]["capacity_ah"]["value"] == pytest.approx(tested_ah, rel=0.005)
    packsight("vehicle", "bus-004", "--forget-test", "2024-02-25", "--fleet", tmp_path / "copy")
    copy.analyze()
    assert copy.report()["vehicles"][0]["capacity_ah"] == before


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("nobody,2024-02-01,500", "no vehicle"),
        ("bus-004,soon,500", "not a time"),
        ("bus-004,2024-02-01,0.93", "ampere"),
    ],
)
def test_one_bad_test_stores_none(copy, tmp_path, row, words):
    (tmp_path / "tests.csv").write_text(f"vehicle,time,capacity_ah\nvan-002,2024-02-01,180\n{row}\n")
    with pytest.raises(InputError, match=f"row 2: .*{words}"):
        copy.import_tests(tmp_path / "tests.csv")
    assert copy.records("van-002")["tests"] == []


def test_a_retrained_model_is_promoted_only_if_it_wins_and_that_can_be_undone(cars):
    fleet, report, _ = cars
    name = report["car-001"]["pack_type"]
    with fleet._store as store, dask_client() as client:
        first = versions.promoted_version(store, name, versions.ModelKind.NETWORK)
        assert retrain.types_due(store, 50).keys() == {name}
        retrain.retrain(store, client, name, lambda share: None)
        assert retrain.types_due(store, 50) == {}
        made = {v.kind: v for v in versions.list_versions(store, name) if "tested_on" in v.data}
        assert made.keys() >= {"network", "onboard"}
        for version in made.values():
            metrics = version.metrics
            wins = metrics["error"] < min(0.95 * metrics["baseline_error"], metrics.get("current_error", 1))
            assert version.state == ("promoted" if wins else "rejected")
            assert not set(version.data["tested_on"]) & set(
                versions.load_capacity_model(store, version).facts["groups"]
            )
        assert versions.load_capacity_model(store, made["onboard"]).facts["parameters"] < 7000
        assert next(iter(made["network"].metrics["soh_shift"]["largest"])) == "car-001"

        while current := versions.promoted_version(store, name, versions.ModelKind.NETWORK):
            versions.undo(store, current.id)
        fleet.analyze()
        assert "network" not in fleet.report()["vehicles"][0]["methods"]
        versions.promote(store, first.id)
        fleet.analyze()
        assert "network" in fleet.report()["vehicles"][0]["methods"]
