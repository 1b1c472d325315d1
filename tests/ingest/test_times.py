"""Times are read as UTC, however they are written."""

import numpy as np
import pytest

from packsight import InputError
from packsight_ingest.readers import read_rows
from tests.ingest.log_files import START_S, csv_log, stored_times

# Berlin's clocks went back from 03:00 to 02:00 on this night, which was 01:00 UTC.
BERLIN_AUTUMN_NIGHT = [
    f"2024-10-27 {clock}:00" for clock in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")
]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("2024-05-31T14:00:05Z", {}),
        ("2024-05-31T16:00:05+02:00", {"timezone": "Asia/Tokyo"}),
        ("2024-05-31 16:00:05", {"timezone": "Europe/Berlin"}),
        ("2024-05-31 22:00:05.000", {"timezone": "+08:00"}),
        ("1717164005", {"timezone": "Asia/Tokyo"}),
        ("1717164005000", {}),
        ("20240531140005", {}),
        ("20240531T140005Z", {}),
        ("31.05.2024 14:00:05", {}),
        ("5/31/2024 2:00:05 PM", {}),
        ("31-May-24 14:00:05", {}),
        ('"May 31, 2024 14:00:05"', {}),
        ("2024年5月31日 14:00:05", {}),
        ("Fri May 31 07:00:05 PDT 2024", {}),
        ("Fri May 31 22:00:05 CST 2024", {"timezone": "Asia/Shanghai"}),
        ("31. Mai 2024 14:00:05", {}),
        ("14:00:05", {"start": "2024-05-31"}),
        ("45443.5833912037", {}),
        ("5", {"start": "2024-05-31T14:00:00Z"}),
    ],
)
def test_each_spelling_of_a_time_gives_the_same_instant(import_log, fleet, text, options):
    import_log(csv_log([text]), **options)
    assert stored_times(fleet) == ["2024-05-31T14:00:05"]


@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
def test_the_hour_that_a_clock_shows_twice_is_two_hours(import_log, fleet, step):
    rows = [f"{time},{number}" for number, time in enumerate(BERLIN_AUTUMN_NIGHT)]
    import_log(csv_log(rows[::step], values="350"), timezone="Europe/Berlin")
    telemetry = fleet.telemetry("v")
    assert stored_times(fleet)[0] == "2024-10-26T23:30:00"
    assert set(np.diff(telemetry.time) / np.timedelta64(1, "m")) == {30}
    assert telemetry.current_a.values.tolist() == [0, 1, 2, 3, 4, 5]


def test_times_without_a_year_need_one_and_run_into_the_next(import_log, fleet):
    log = csv_log([1231235950, 101000000], "time,hv_current,hv_voltage")
    with pytest.raises(InputError, match="--year"):
        import_log(log)
    import_log(log, year=2020)
    assert stored_times(fleet) == ["2020-12-31T23:59:50", "2021-01-01T00:00:00"]


def test_one_date_with_a_day_above_12_settles_the_order_of_all(import_log, fleet):
    import_log(csv_log(["01/02/2024 10:00", "01/13/2024 10:00"]))
    assert stored_times(fleet) == ["2024-01-02T10:00:00", "2024-01-13T10:00:00"]


@pytest.mark.parametrize("times_s", [[0], [0, 10], [0, 10, 20]])
def test_two_files_that_count_from_one_start_are_not_mixed(fleet, tmp_path, times_s):
    paths = [tmp_path / "monday.csv", tmp_path / "tuesday.csv"]
    for path in paths:
        path.write_text(csv_log(times_s, "time_s,current_a,voltage_v"))
    with pytest.raises(InputError, match="would overlap"):
        fleet.import_files(paths, vehicle="v", start="2024-05-31T14:00:00Z")


def test_workshop_dates_are_read_as_written_unless_they_are_ambiguous(import_log, fleet, tmp_path):
    import_log(csv_log([START_S]))
    path = tmp_path / "tests.csv"
    ambiguous_table = "vehicle,time,capacity_ah\nv,01.02.2024,140\n"
    path.write_text(ambiguous_table)
    with pytest.raises(InputError, match="--date-order"):
        fleet.import_tests(path)

    path.write_text(ambiguous_table + "v,13.05.2024 10:30,139\n")
    fleet.import_tests(path)
    times = [test["time"][:16] for test in fleet.records("v")["tests"]]
    assert times == ["2024-02-01T00:00", "2024-05-13T10:30"]


@pytest.mark.parametrize(
    "text",
    [
        "45316.5",
        "45316,5",
        "20240125120000",
        "1706184000000",
        "25 Jan 2024 12:00",
        "25 Jan 2024 17:30 +05:30",
    ],
)
def test_each_spelling_of_a_workshop_date_gives_the_same_instant(tmp_path, text):
    path = tmp_path / "tests.csv"
    path.write_text(f"vehicle;time\nv;2024-01-24\nv;{text}\n")
    rows = read_rows(path, ["time"], dates=["time"])
    assert [row.values["time"].isoformat()[:16] for row in rows] == ["2024-01-24T00:00", "2024-01-25T12:00"]


@pytest.mark.parametrize("units_row", ["", "-,(text),Ah\n"])
def test_a_first_row_of_words_is_no_row_of_units_if_it_names_a_vehicle(tmp_path, units_row):
    path = tmp_path / "list.csv"
    path.write_text(f"vehicle,group,rated_ah\n{units_row}bus-1,North,\nbus-2,South,\nTotal,,0\n")
    rows = read_rows(path, ["vehicle"], ["group"], texts=["vehicle", "group"])
    assert [row.values["vehicle"] for row in rows] == ["bus-1", "bus-2"]
