import shutil

import numpy as np
import polars as pl
import pytest
from distributed import LocalCluster

from packsight import open_fleet


@pytest.fixture
def copy(simulated, tmp_path):
    with open_fleet(shutil.copytree(simulated / "fleet", tmp_path / "copy")) as fleet:
        yield fleet


def one_car(fleet, simulated, tmp_path, change=lambda frame: frame, **options):
    change(pl.read_parquet(simulated / "files" / "car-001.parquet")).write_parquet(tmp_path / "car.parquet")
    fleet.import_files(tmp_path / "car.parquet", **options)
    assert not fleet.analyze().failed
    return fleet.report()["vehicles"][0]


def true_ah(simulated):
    return pl.read_csv(simulated / "files" / "truth" / "vehicles.csv")["capacity_ah"][0]


@pytest.mark.parametrize("name", ["car-001", "van-002", "car-003", "bus-004"])
def test_soc_is_nearer_the_truth_than_the_bms_is(copy, simulated, name):
    truth = pl.read_parquet(simulated / "files" / "truth" / f"{name}.parquet")["soc"].to_numpy()
    found = copy.soc(name)
    ours, theirs = (float(np.sqrt(((found[signal] - truth) ** 2).mean())) for signal in ("soc", "bms_soc"))
    assert ours < theirs


def test_only_what_changed_is_analysed_and_an_outdated_figure_is_withheld(copy):
    before = copy.report()
    assert len(copy.analyze().unchanged) == 4
    assert len(copy.analyze(full=True).analysed) == 4
    assert copy.report() == before
    copy.remove("bus-004", start="2024-02-20")
    assert copy.report()["vehicles"][0]["capacity_ah"] is None
    assert copy.analyze().analysed == ["bus-004"]
    assert copy.report()["vehicles"][0]["capacity_ah"]


def test_results_do_not_depend_on_how_the_rows_arrived(copy, fleet, simulated, tmp_path):
    rows = pl.read_parquet(simulated / "files" / "van-002.parquet")
    for part in reversed(list(rows.iter_slices(len(rows) // 3))):
        part.sample(fraction=1.0, shuffle=True, seed=0).write_parquet(tmp_path / "part.parquet")
        fleet.import_files(tmp_path / "part.parquet", rated_ah=200, chemistry="lfp", series=108)
    fleet.analyze()
    assert fleet.charges("van-002").equals(copy.charges("van-002"))
    assert fleet.cells("van-002").equals(copy.cells("van-002"))


def test_one_vehicles_failure_is_recorded_and_stops_no_other(copy, tmp_path):
    for chunk in (tmp_path / "copy").glob("telemetry/car-001*/*/current_a/c.0"):
        chunk.write_bytes(b"damage")
    report = copy.analyze(full=True)
    assert report.analysed == ["bus-004", "car-003", "van-002"]
    assert "damaged" in report.failed["car-001"]
    assert "damaged" in copy.report()["vehicles"][1]["why_unknown"]


def test_a_scheduler_gives_the_same_report(copy):
    before = copy.report()
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        assert len(copy.analyze(full=True, scheduler=cluster.scheduler_address).analysed) == 4
    assert copy.report() == before


def test_current_and_voltage_alone_give_a_wide_interval_or_unknown(fleet, simulated, tmp_path):
    bare = pl.col("time", "vehicle", "current_a", "voltage_v")
    health = one_car(
        fleet, simulated, tmp_path, lambda f: f.select(bare), rated_ah=150, chemistry="nmc", series=96
    )
    found = health["capacity_ah"]
    assert health["why_unknown"] or found["low"] < true_ah(simulated) < found["high"]


def test_without_a_nameplate_there_is_a_capacity_but_no_soh(fleet, simulated, tmp_path):
    health = one_car(fleet, simulated, tmp_path)
    assert health["capacity_ah"]["value"] == pytest.approx(true_ah(simulated), rel=0.04)
    assert health["soh"] is None


@pytest.mark.parametrize(
    ("wrong", "flag"),
    [({"rated_ah": 15}, "--rated-ah"), ({"series": 9}, "--series"), ({"chemistry": "lfp"}, "--chemistry")],
)
def test_a_nameplate_that_the_data_contradicts_is_doubted(fleet, simulated, tmp_path, wrong, flag):
    health = one_car(fleet, simulated, tmp_path, lambda frame: frame.head(4000), **wrong)
    assert any(f"check {flag}" in note for note in health["notes"])


@pytest.mark.parametrize("rows", [1, 2, 40])
def test_a_few_rows_give_unknown_and_no_failure(fleet, simulated, tmp_path, rows):
    health = one_car(fleet, simulated, tmp_path, lambda frame: frame.head(rows), rated_ah=150)
    assert health["capacity_ah"] is None
    assert "charges" in health["why_unknown"]


def test_a_low_cell_is_named_first(fleet, simulated, tmp_path):
    health = one_car(fleet, simulated, tmp_path, lambda f: f.with_columns(pl.col("cell_voltage_v_17") - 0.05))
    assert health["weakest_cells"][0] == health["outlying_cells"][0] == 17
