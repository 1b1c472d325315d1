"""The fleet analysis on simulated vehicles: what it redoes, what it withholds, and poor input."""

import numpy as np
import polars as pl
import pytest
from distributed import LocalCluster

pytestmark = pytest.mark.slow

CAR_NAMEPLATE = {"rated_ah": 150, "chemistry": "nmc", "series": 96}


@pytest.fixture
def car_rows(simulated):
    """The telemetry of car-001."""
    return pl.read_parquet(simulated / "files" / "car-001.parquet")


@pytest.fixture
def true_car_ah(simulated):
    vehicles = pl.read_csv(simulated / "files" / "truth" / "vehicles.csv")
    return vehicles.filter(vehicle="car-001")["capacity_ah"].item()


@pytest.fixture
def analyse_rows(fleet, tmp_path):
    """A function that imports one vehicle's rows into an empty fleet, and returns its report."""

    def analyse(rows, **nameplate):
        rows.write_parquet(tmp_path / "car.parquet")
        fleet.import_files(tmp_path / "car.parquet", **nameplate)
        assert not fleet.analyze().failed
        (report,) = fleet.report()["vehicles"]
        return report

    return analyse


def report_of(fleet, vehicle_id):
    return next(vehicle for vehicle in fleet.report()["vehicles"] if vehicle["id"] == vehicle_id)


def root_mean_square(errors):
    return float(np.sqrt((errors**2).mean()))


@pytest.mark.parametrize("vehicle_id", ["car-001", "van-002", "car-003", "bus-004"])
def test_soc_is_nearer_the_truth_than_the_bms_is(analysed_fleet, simulated, vehicle_id):
    true_soc = pl.read_parquet(simulated / "files" / "truth" / f"{vehicle_id}.parquet")["soc"].to_numpy()
    series = analysed_fleet.soc(vehicle_id)
    # The mean skips NaNs, so an estimate of a few easy rows must not be enough.
    assert series["soc"].notnull().mean() > 0.95
    assert root_mean_square(series["soc"] - true_soc) < root_mean_square(series["bms_soc"] - true_soc)


def test_unchanged_vehicles_are_skipped_and_a_full_run_gives_the_same_report(analysed_fleet):
    before = analysed_fleet.report()
    assert len(analysed_fleet.analyze().unchanged) == 4
    assert len(analysed_fleet.analyze(full=True).analysed) == 4
    assert analysed_fleet.report() == before


def test_a_figure_that_rests_on_removed_rows_is_withheld_until_the_next_analysis(analysed_fleet):
    analysed_fleet.remove("bus-004", start="2024-02-20")
    assert report_of(analysed_fleet, "bus-004")["capacity_ah"] is None
    assert analysed_fleet.analyze().analysed == ["bus-004"]
    assert report_of(analysed_fleet, "bus-004")["capacity_ah"] is not None


def test_results_do_not_depend_on_how_the_rows_arrived(analysed_fleet, fleet, simulated, tmp_path):
    rows = pl.read_parquet(simulated / "files" / "van-002.parquet")
    for part in reversed(list(rows.iter_slices(len(rows) // 3))):
        part.sample(fraction=1.0, shuffle=True, seed=0).write_parquet(tmp_path / "part.parquet")
        fleet.import_files(tmp_path / "part.parquet", rated_ah=200, chemistry="lfp", series=108)
    fleet.analyze()

    charges = fleet.charges("van-002")
    cells = fleet.cells("van-002")
    assert not charges.is_empty()
    assert len(cells) == 108
    assert charges.equals(analysed_fleet.charges("van-002"))
    assert cells.equals(analysed_fleet.cells("van-002"))


def test_one_vehicles_failure_is_recorded_and_stops_no_other(analysed_fleet, analysed_folder):
    for chunk in analysed_folder.glob("telemetry/car-001*/*/current_a/c.0"):
        chunk.write_bytes(b"damage")
    outcome = analysed_fleet.analyze(full=True)
    assert outcome.analysed == ["bus-004", "car-003", "van-002"]
    assert "damaged" in outcome.failed["car-001"]
    assert "damaged" in report_of(analysed_fleet, "car-001")["why_stale"]


def test_a_separate_scheduler_gives_the_same_report(analysed_fleet):
    before = analysed_fleet.report()
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        outcome = analysed_fleet.analyze(full=True, scheduler=cluster.scheduler_address)
    assert len(outcome.analysed) == 4
    assert analysed_fleet.report() == before


def test_without_a_bms_soc_partial_charges_leave_the_capacity_unknown(analyse_rows, car_rows):
    """Only the generic curve can then place empty and full, and that needs charges from nearly empty.

    This car is never run below a tenth of its charge.
    """
    report = analyse_rows(car_rows.select("time", "vehicle", "current_a", "voltage_v"), **CAR_NAMEPLATE)
    assert report["capacity_ah"] is None
    assert "generic curve" in report["why_unknown"]
    assert "bms_soc column" in report["why_unknown"]


def test_current_voltage_and_bms_soc_alone_give_a_capacity(analyse_rows, car_rows, true_car_ah):
    rows = car_rows.select("time", "vehicle", "current_a", "voltage_v", "bms_soc")
    capacity = analyse_rows(rows, **CAR_NAMEPLATE)["capacity_ah"]
    # One vehicle cannot test a 90% interval. The tolerance is under three times the 1.5% target for the RMSE.
    assert capacity["value"] == pytest.approx(true_car_ah, rel=0.04)


def test_without_a_nameplate_there_is_a_capacity_but_no_soh(analyse_rows, car_rows, true_car_ah):
    report = analyse_rows(car_rows)
    assert report["capacity_ah"]["value"] == pytest.approx(true_car_ah, rel=0.04)
    assert report["soh"] is None


@pytest.mark.parametrize(
    ("nameplate", "flag"),
    [({"rated_ah": 15}, "--rated-ah"), ({"series": 9}, "--series"), ({"chemistry": "lfp"}, "--chemistry")],
)
def test_a_nameplate_that_the_data_contradicts_gets_a_note(analyse_rows, car_rows, nameplate, flag):
    report = analyse_rows(car_rows.head(4000), **nameplate)
    assert any(f"check {flag}" in note for note in report["notes"])


@pytest.mark.parametrize("row_count", [1, 2, 40])
def test_a_few_rows_give_unknown_and_no_failure(analyse_rows, car_rows, row_count):
    report = analyse_rows(car_rows.head(row_count), rated_ah=150)
    assert report["capacity_ah"] is None
    assert "charges" in report["why_unknown"]


def test_a_low_cell_is_named_first(analyse_rows, car_rows):
    report = analyse_rows(car_rows.with_columns(pl.col("cell_voltage_v_17") - 0.05))
    assert report["weakest_cells"][0] == 17
    assert report["outlying_cells"][0] == 17
