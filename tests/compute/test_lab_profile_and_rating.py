"""What an operator can state of a pack type's cells and rating, and what becomes of a fit that fails."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from benchmarks.lab_cells import simulated_lab_profile
from packsight import InputError, soc
from packsight_compute.operations.verification import find_damage
from packsight_compute.queries.overview import fleet_overview
from packsight_compute.registry.versions import ModelKind, list_versions
from packsight_compute.reports.health_report import health_report
from packsight_ingest.exporting.table_files import native_frame
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.simulator.plans import plan_fleet
from packsight_models.simulator.vehicle import simulate_vehicle

pytestmark = pytest.mark.slow

RATED_AH = 150


@pytest.fixture(scope="module")
def plan():
    """A worn car that never charges to full."""
    plan = plan_fleet(1, seed=101)[0]
    habits = replace(plan.habits, full_charge_probability=0.0, charge_to_soc=0.8, plug_in_below_soc=0.5)
    return replace(plan, age_years=6.0, habits=habits, interval_s=60.0)


@pytest.fixture(scope="module")
def car(plan):
    """Its log, and its true capacity."""
    (period,) = simulate_vehicle(plan, np.datetime64("2024-05-01"), 25)
    log = native_frame(plan.id, period.telemetry).select("time", "current_a", "voltage_v", "bms_soc")
    return log, float(period.capacity_ah[-1])


@pytest.fixture(scope="module")
def lab_profile(plan):
    return simulated_lab_profile(plan)


@pytest.fixture
def load(fleet, tmp_path):
    def import_log(log):
        log.write_parquet(tmp_path / "log.parquet")
        nameplate = {"rated_ah": RATED_AH, "chemistry": "nmc", "series": 96, "pack_type": "cars"}
        fleet.import_files(
            tmp_path / "log.parquet", vehicle="car", current_sign="charge-positive", **nameplate
        )

    return import_log


@pytest.fixture
def saved(tmp_path):
    def save(profile):
        soc.save(profile, tmp_path / "cell.json")
        return tmp_path / "cell.json"

    return save


def report_with(fleet, **settings):
    fleet.set_pack_type("cars", **settings)
    assert not fleet.analyze().failed
    return fleet.report()["vehicles"][0]


def assert_holds(capacity, true_ah):
    assert capacity["value"] == pytest.approx(true_ah, rel=0.03)
    assert capacity["low"] < true_ah < capacity["high"]


def test_with_no_bms_partial_charges_give_a_capacity_only_while_there_is_a_profile(
    fleet, load, car, lab_profile, saved
):
    log, true_ah = car
    load(log.drop("bms_soc"))
    report = report_with(fleet, profile=saved(lab_profile))
    assert_holds(report["capacity_ah"], true_ah)
    assert "laboratory" in report["basis"]
    assert not any("profile" in note for note in report["notes"])

    assert report_with(fleet, remove_profile=True)["capacity_ah"] is None
    assert fleet.pack_types()["cars"]["profile"] is None


def test_a_profile_overrules_a_bms_whose_scale_is_wrong(fleet, load, car, lab_profile, saved):
    log, true_ah = car
    load(log.with_columns(bms_soc=(1 - 0.8 * (1 - pl.col("bms_soc"))).round(2)))
    report = report_with(fleet, profile=saved(lab_profile))
    assert report["bms_capacity_ah"]["value"] > 1.15 * true_ah
    assert_holds(report["capacity_ah"], true_ah)


def test_a_profile_that_does_not_suit_the_voltages_is_reported_and_not_used(
    fleet, load, car, lab_profile, saved
):
    load(car[0])
    without = report_with(fleet)
    other_cell = replace(lab_profile, ocv_v=lab_profile.ocv_v - 0.28)
    report = report_with(fleet, profile=saved(other_cell))
    assert report["capacity_ah"] == without["capacity_ah"]
    assert any("laboratory profile does not suit" in note for note in report["notes"])


def test_a_similar_cells_profile_that_fits_but_contradicts_the_bms_is_doubted(
    fleet, load, car, lab_profile, saved
):
    load(car[0])
    similar_cell = replace(lab_profile, ocv_v=generic_ocv(Chemistry.NCA))
    notes = " ".join(report_with(fleet, profile=saved(similar_cell))["notes"])
    assert "more capacity than the BMS's scale" in notes
    assert "more than a new pack should" in notes


def test_a_profile_of_other_cells_is_refused(fleet, load, car, lab_profile, saved):
    load(car[0].head(50))
    lfp = replace(lab_profile, chemistry=Chemistry.LFP, ocv_v=generic_ocv(Chemistry.LFP))
    with pytest.raises(InputError, match="LFP cell, but"):
        fleet.set_pack_type("cars", profile=saved(lfp))
    with pytest.raises(InputError, match="single cell"):
        fleet.set_pack_type("cars", profile=saved(replace(lab_profile, ocv_v=12 * lab_profile.ocv_v)))
    with pytest.raises(InputError, match="between the cell voltage limits"):
        fleet.set_pack_type("cars", profile=saved(lab_profile), cell_voltage_limits_v=(2.5, 3.6))
    assert fleet.pack_types()["cars"]["profile"] is None


def test_the_command_sets_a_profile_and_a_rating(load, car, lab_profile, saved, packsight, tmp_path):
    load(car[0].head(50))
    command = ("pack-type", "cars", "--fleet", tmp_path / "fleet")
    shown = json.loads(packsight(*command, "--profile", saved(lab_profile), "--usable-share", 0.9).stdout)[
        "cars"
    ]
    assert (shown["profile"]["chemistry"], shown["rating"], shown["usable_share"]) == ("nmc", "gross", 0.9)
    shown = json.loads(packsight(*command, "--profile", "none", "--rating", "usable").stdout)["cars"]
    assert (shown["profile"], shown["rating"], shown["usable_share"]) == (None, "usable", None)


def test_soh_is_over_the_usable_share_of_a_gross_rating_and_unknown_without_it(fleet, store, load, car):
    load(car[0])
    unstated = report_with(fleet)
    assert "taken to be usable" in unstated["soh_baseline"]

    gross = report_with(fleet, rating="gross")
    assert (gross["capacity_ah"], gross["soh"]) == (unstated["capacity_ah"], None)
    assert any("--usable-share" in note for note in gross["notes"])
    assert "--usable-share" in fleet_overview(store)[0].why_unknown

    shared = report_with(fleet, usable_share=0.9)
    assert shared["baseline_ah"] == 135
    assert shared["soh"]["value"] == pytest.approx(shared["capacity_ah"]["value"] / 135, abs=1e-4)
    assert fleet_overview(store)[0].soh[0] == pytest.approx(shared["soh"]["value"], abs=1e-4)
    assert "135 Ah that a new pack makes usable" in health_report(store, "car")


@pytest.mark.parametrize(
    "wrong",
    [
        {"usable_share": 94},
        {"usable_share": np.nan},
        {"rating": "net"},
        {"rating": "usable", "usable_share": 0.9},
    ],
)
def test_a_wrong_rating_is_refused(fleet, load, car, wrong):
    load(car[0].head(50))
    with pytest.raises(InputError, match="usable"):
        fleet.set_pack_type("cars", **wrong)


def with_scrambled_voltage(log):
    noise_v = np.random.default_rng(0).normal(0, 15, len(log))
    return log.with_columns(pl.col("voltage_v") + noise_v)


def test_a_type_whose_fit_fails_is_analysed_without_a_profile(fleet, store, load, car):
    load(car[0])
    assert "voltage" in report_with(fleet)["methods"]

    fleet.remove("car")
    load(with_scrambled_voltage(car[0]))
    report = report_with(fleet)
    assert "bms_count" in report["methods"]
    assert "voltage" not in report["methods"]
    assert report["soc_method"] is None
    assert any("misses a cell's voltage" in note for note in report["notes"])
    assert [version.state for version in list_versions(store, "cars", ModelKind.PROFILE)] == [
        "rejected",
        "retired",
    ]
    assert fleet.analyze().unchanged == ["car"]
    assert not list(find_damage(store, progress=lambda share: None))


def test_a_fit_that_does_not_converge_is_the_reason_for_unknown(fleet, load, car, monkeypatch):
    monkeypatch.setattr("packsight_models.calibration.field.fit_checks._MAX_STEP_IN_STDS", 1e-9)
    monkeypatch.setattr("packsight_models.calibration.field.fit._MAX_ITERATIONS", 15)
    load(car[0].drop("bms_soc"))
    report = report_with(fleet)
    assert report["capacity_ah"] is None
    assert report["why_unknown"].startswith("No cell profile could be fitted")
    assert "not converged" in report["why_unknown"]
