"""Logs that mislead, and the settings and reasons that go with a capacity."""

import numpy as np
import polars as pl
import pytest

from packsight import InputError
from packsight_compute.registry.versions import ModelKind, list_versions
from packsight_compute.results import freshness

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def car_log(simulated):
    log = pl.read_parquet(simulated / "files" / "car-001.parquet")
    return log.select("time", "current_a", "voltage_v", "bms_soc")


@pytest.fixture
def report_of(fleet, tmp_path):
    def import_and_analyse(log, rated_ah=150):
        log.write_parquet(tmp_path / "log.parquet")
        fleet.import_files(
            tmp_path / "log.parquet",
            vehicle="car",
            rated_ah=rated_ah,
            chemistry="nmc",
            series=96,
            pack_type="cars",
        )
        assert not fleet.analyze().failed
        return fleet.report()["vehicles"][0]

    return import_and_analyse


def half_width(report):
    return (report["soh"]["high"] - report["soh"]["low"]) / 2


def test_one_row_dated_far_ahead_does_not_change_the_capacity(report_of, car_log):
    before = report_of(car_log)
    after = report_of(car_log.tail(1).with_columns(pl.col("time").dt.offset_by("18y")))
    assert after["last_time"].startswith("2042")
    assert after["capacity_ah"] == pytest.approx(before["capacity_ah"], rel=0.005)


def test_sparser_charges_than_can_be_counted_are_given_as_the_reason_for_unknown(report_of, car_log):
    half_hour = pl.col("time").dt.truncate("30m")
    report = report_of(car_log.filter(half_hour.is_first_distinct()))
    assert report["capacity_ah"] is None
    assert "minutes apart" in report["why_unknown"]


def test_a_capacity_far_above_the_rating_is_not_shown(report_of, car_log):
    report = report_of(car_log, rated_ah=100)
    assert report["soh"] is None
    assert "not plausible" in report["why_unknown"]


def test_a_worse_current_sensor_widens_the_interval(report_of, car_log, fleet):
    usual = report_of(car_log)
    fleet.set_pack_type("cars", current_gain_std=0.03)
    fleet.analyze()
    added = 1.645 * np.sqrt(0.03**2 - 0.005**2) * usual["soh"]["value"]
    assert half_width(fleet.report()["vehicles"][0]) == pytest.approx(
        np.hypot(half_width(usual), added), rel=0.05
    )


def test_wrong_settings_are_refused_and_limits_can_be_cleared(report_of, car_log, fleet):
    report_of(car_log.head(500))
    for wrong in ({"cell_voltage_limits_v": (4.2, 2.8)}, {"cell_voltage_limits_v": (2800, 4200)}):
        with pytest.raises(InputError, match="in volts"):
            fleet.set_pack_type("cars", **wrong)
    with pytest.raises(InputError, match="fraction"):
        fleet.set_pack_type("cars", current_gain_std=2)
    fleet.set_pack_type("cars", cell_voltage_limits_v=(2.8, 4.15))
    assert fleet.pack_types()["cars"]["cell_voltage_limits_v"] == [2.8, 4.15]
    fleet.set_pack_type("cars", cell_voltage_limits_v=(0, 0))
    assert fleet.pack_types()["cars"]["cell_voltage_limits_v"] is None


def test_a_full_analysis_and_a_new_model_version_fit_the_profile_again(
    report_of, car_log, fleet, store, monkeypatch
):
    report_of(car_log)
    fleet.analyze(full=True)
    assert len(list_versions(store, "cars", ModelKind.PROFILE)) == 1, "the same fit is not stored twice"

    # A fit on fewer charges stands for a fit that has changed.
    monkeypatch.setattr("packsight_compute.analysis.pack_types._MAX_SAMPLE_CHARGES", 20)
    fleet.analyze()
    assert len(list_versions(store, "cars", ModelKind.PROFILE)) == 1
    fleet.analyze(full=True)
    assert len(list_versions(store, "cars", ModelKind.PROFILE)) == 2

    monkeypatch.setattr(freshness, "MODEL_VERSION", freshness.MODEL_VERSION + 1)
    fleet.analyze()
    assert len(list_versions(store, "cars", ModelKind.PROFILE)) == 3
