"""What a type's vehicles learn from each other: capacity from short charges, forecasts and retraining."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from packsight import open_fleet
from packsight_compute.analysis.pseudo_labels import train_model
from packsight_compute.operations.simulation import Truth, simulate_into
from packsight_compute.registry import versions
from packsight_compute.registry.versions import ModelKind
from packsight_compute.retraining import retrain
from packsight_compute.runtime.cluster import dask_client
from packsight_ingest.store import Store
from packsight_models.simulator.plans import plan_fleet

pytestmark = pytest.mark.slow

START = np.datetime64("2024-03-01")
TOP_UP_CAR = "car-001"
# The simulated car's design.
PACK_TYPE = "NMC 96s 150 Ah (simulated)"
RATED_AH = 150
SERIES = 96
KM_PER_FULL_CHARGE = 340


@dataclass
class Cars:
    folder: Path
    report: dict[str, dict]
    truth: dict[str, Truth]


def report_by_id(fleet):
    return {vehicle["id"]: vehicle for vehicle in fleet.report()["vehicles"]}


def ignore_progress(share):
    pass


@pytest.fixture(scope="module")
def cars(tmp_path_factory):
    """Twelve analysed cars with 100 days of data, one of which only ever tops up. Do not change them."""
    folder = tmp_path_factory.mktemp("cars")
    plans = plan_fleet(24, 11)[::2]
    plans[0] = replace(plans[0], habits=replace(plans[0].habits, top_up_soc=0.15))
    with Store(folder, create=True) as store, dask_client() as client:
        truth = simulate_into(store, client, plans, START, 100)
    with open_fleet(folder) as fleet:
        assert not fleet.analyze().failed
        return Cars(folder, report_by_id(fleet), truth)


@pytest.fixture
def cars_copy(cars, tmp_path):
    """A copy of the cars' folder, which a test may change."""
    return shutil.copytree(cars.folder, tmp_path / "cars")


def test_a_car_that_only_tops_up_gets_its_capacity_from_the_others_long_charges(cars):
    car = cars.report[TOP_UP_CAR]
    assert "network" in car["methods"]
    assert "voltage" not in car["methods"]
    true_ah = cars.truth[TOP_UP_CAR].capacity_ah
    assert car["capacity_ah"]["value"] == pytest.approx(true_ah, abs=0.04 * RATED_AH)


def test_a_counted_charge_is_read_by_the_network_but_not_used_twice(cars):
    with open_fleet(cars.folder) as fleet:
        charges = fleet.charges("car-003")
    counted_times = charges.filter(method="voltage")["time"].to_list()
    network_readings = charges.filter(pl.col("time").is_in(counted_times), method="network")
    assert len(network_readings) > 5
    assert not network_readings["pooled"].any()


def test_energy_and_cycles_agree_with_the_simulated_design(cars):
    assert len(cars.report) == 12
    for car in cars.report.values():
        mean_cell_v = 1000 * car["energy"]["usable_kwh"]["value"] / SERIES / car["capacity_ah"]["value"]
        assert 3.6 < mean_cell_v < 3.9
        cycles = car["full_cycles"]
        assert cycles["lifetime"] == pytest.approx(car["odometer_km"] / KM_PER_FULL_CHARGE, rel=0.15)
        assert cycles["logged"] <= cycles["estimated"] < 100
        assert car["capacity_steps"] == []


def test_the_packs_that_have_lost_more_capacity_show_more_resistance(cars):
    true_ah = [cars.truth[vehicle_id].capacity_ah for vehicle_id in cars.report]
    resistance = [car["resistance"]["over_type"] for car in cars.report.values()]
    assert np.corrcoef(true_ah, resistance)[0, 1] < -0.9


def test_the_healthier_pack_lasts_longer(cars):
    worst, *_, best = sorted(cars.report.values(), key=lambda car: car["soh"]["value"])
    life = best["end_of_life"]
    assert worst["end_of_life"]["date"] < life["date"]
    assert life["earliest"] < life["date"] < life["latest"]


def test_new_warranty_terms_change_the_risks_without_analysing_any_vehicle_again(cars, cars_copy):
    worst = min(cars.report.values(), key=lambda car: car["soh"]["value"])
    sure_to_break = (10, 9e6, 0.93)
    sure_to_hold = (1, 9e6, 0.6)
    with open_fleet(cars_copy) as fleet:
        fleet.set_pack_type(PACK_TYPE, warranty=[sure_to_break, sure_to_hold])
        assert not fleet.analyze().analysed
        risks = report_by_id(fleet)[worst["id"]]["warranty"]
    assert [risk["chance"] for risk in risks] == [1, 0]
    assert [risk["age_known"] for risk in risks] == [False, False]


def test_retrained_networks_that_read_capacity_well_are_promoted(cars, cars_copy):
    # The cars differ by so much that any model which can read a charge beats guessing their mean.
    assert np.std([truth.capacity_ah for truth in cars.truth.values()]) > 0.03 * RATED_AH
    with Store(cars_copy) as store, dask_client() as client:
        assert retrain.types_due(store, 50).keys() == {PACK_TYPE}
        retrain.retrain(store, client, PACK_TYPE, ignore_progress)
        assert retrain.types_due(store, 50) == {}

        retrained = {v.kind: v for v in versions.list_versions(store, PACK_TYPE) if "tested_on" in v.data}
        models = {kind: versions.load_capacity_model(store, version) for kind, version in retrained.items()}
    assert retrained["network"].state == "promoted"
    assert retrained["onboard"].state == "promoted"
    for kind, version in retrained.items():
        assert len(version.data["tested_on"]) == 3
        assert set(version.data["tested_on"]).isdisjoint(models[kind].facts["groups"])
    assert models["onboard"].facts["parameters"] < 7000
    # The car that depends on the network is the one that a new network moves most.
    assert next(iter(retrained["network"].metrics["soh_shift"]["largest"])) == TOP_UP_CAR


def test_a_retrained_model_that_reads_capacity_badly_is_rejected(cars_copy, monkeypatch):
    def train_on_wrong_labels(kind, labelled, *arguments):
        if kind is not ModelKind.LSSVM:
            return None
        too_low = [replace(curve, capacity_share=0.8 * curve.capacity_share) for curve in labelled]
        return train_model(kind, too_low, *arguments)

    monkeypatch.setattr(retrain, "train_model", train_on_wrong_labels)
    with Store(cars_copy) as store, dask_client() as client:
        in_use = versions.promoted_version(store, PACK_TYPE, ModelKind.LSSVM)
        retrain.retrain(store, client, PACK_TYPE, ignore_progress)
        newest = versions.list_versions(store, PACK_TYPE, ModelKind.LSSVM)[0]
        assert newest.id > in_use.id
        assert newest.state == "rejected"
        assert versions.promoted_version(store, PACK_TYPE, ModelKind.LSSVM) == in_use


def test_the_analysis_stops_using_a_network_that_is_undone_and_uses_it_again_once_promoted(cars_copy):
    with Store(cars_copy) as store, open_fleet(cars_copy) as fleet:
        network = versions.promoted_version(store, PACK_TYPE, ModelKind.NETWORK)
        versions.undo(store, network.id)
        fleet.analyze()
        assert "network" not in report_by_id(fleet)[TOP_UP_CAR]["methods"]

        versions.promote(store, network.id)
        fleet.analyze()
        assert "network" in report_by_id(fleet)[TOP_UP_CAR]["methods"]
