"""Small made-up files in real loggers' layouts import with no mapping, as their expected.json says."""

import json
from pathlib import Path

import numpy as np
import pytest

from packsight import InputError

CASES = Path(__file__).parent / "cases" / "files"
REVERSED_NATIVE_CASES = ("sign-dense-control", "sign-short-log")
POLLING_ROUND = np.timedelta64(1, "s")


def read_case(name):
    expected = json.loads((CASES / name / "expected.json").read_text("utf-8"))
    flags = expected["import_options"]
    options = {flag.removeprefix("--"): value for flag, value in zip(flags[::2], flags[1::2], strict=True)}
    return CASES / name / expected["file"], options, expected["right"]


@pytest.mark.parametrize("name", sorted(folder.name for folder in CASES.iterdir()))
def test_a_loggers_file_gives_its_right_values_and_so_does_its_saved_mapping(fleet, tmp_path, name):
    path, options, right = read_case(name)
    if name in REVERSED_NATIVE_CASES:
        options["current_sign"] = "discharge-positive"
    fleet.import_files(path, save_mapping=tmp_path / "map.toml", **options)

    telemetry = fleet.telemetry(fleet.vehicles()[0])
    assert len(telemetry.time) == right["rows"]
    for row, key in ((0, "first_time"), (-1, "last_time")):
        assert abs(telemetry.time.values[row] - np.datetime64(right[key].removesuffix("Z"))) < POLLING_ROUND
    for signal in ("current_a", "voltage_v", "bms_soc"):
        if right[signal] is None:
            assert signal not in telemetry
        else:
            values = telemetry[signal].values
            assert [values.min(), values.max()] == pytest.approx(right[signal], abs=0.005)
    assert telemetry.sizes.get("cell", 0) == right["cells"]

    again = fleet.import_files(path, format=tmp_path / "map.toml", **options)
    assert (again.stored, again.present) == (0, right["rows"])


@pytest.mark.parametrize("name", REVERSED_NATIVE_CASES)
def test_a_reversed_native_current_is_stopped_even_in_a_short_log(fleet, name):
    path, options, _ = read_case(name)
    with pytest.raises(InputError, match="--current-sign discharge-positive"):
        fleet.import_files(path, **options)


@pytest.mark.parametrize(
    ("name", "sentences"),
    [
        ("tesla-no-packvoltage", ["PackVoltage is absent", "telemetry configuration"]),
        ("teslafi", ["no pack voltage", "not the battery's: 'charger_actual_current', 'charger_voltage'"]),
        ("torque-pro", ["'!! SOC(Raw)(%)', in percent", "'!HV Battery Temp(°F)', in degF"]),
        ("shevdc-csv", ["'insulationresistance', taken to be in kohm", "discharge-positive"]),
        ("cells-without-pack-voltage", ["the sum of the 4 cells"]),
    ],
)
def test_the_report_says_what_was_chosen_and_what_was_left_out(fleet, name, sentences):
    path, options, _ = read_case(name)
    report = str(fleet.import_files(path, **options))
    for sentence in sentences:
        assert sentence in report


def test_a_date_that_is_named_as_the_time_is_stopped_before_it_merges_the_rows(fleet):
    path, options, _ = read_case("chinese-xlsx")
    options["columns"] = {"time": "数据采集时间"}
    with pytest.raises(InputError, match=r"200 rows would be merged into 2\..*--merge-rows"):
        fleet.import_files(path, **options)
    assert fleet.import_files(path, merge_rows=True, **options).stored == 2
