import gzip

import numpy as np
import polars as pl
import pytest
import xarray as xr

from packsight import InputError, open_fleet

HEADER = "time,current_a,voltage_v"


@pytest.fixture
def load(fleet, tmp_path):
    def load(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return fleet.import_files(path, **{"vehicle": "v"} | options)

    return load


def table(times, header=HEADER, rest="1.5,350"):
    return "\n".join([header, *(f"{time},{rest}" for time in times)])


def times_of(fleet):
    return [str(time)[:19] for time in fleet.telemetry("v").time.values]


@pytest.mark.parametrize(
    ("spelt", "options"),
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
        ("45443.5833912037", {}),
        ("5", {"start": "2024-05-31T14:00:00Z"}),
    ],
)
def test_each_spelling_of_a_time_gives_the_same_instant(load, fleet, spelt, options):
    load(table([spelt]), **options)
    assert times_of(fleet) == ["2024-05-31T14:00:05"]


def test_the_hour_that_a_clock_shows_twice_is_two_hours(load, fleet):
    local = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    load(table(f"2024-10-27 {clock}:00" for clock in local), timezone="Europe/Berlin")
    assert set(np.diff(fleet.telemetry("v").time) / np.timedelta64(1, "m")) == {30}
    assert len(times_of(fleet)) == 6


def test_times_without_a_year_run_into_the_next(load, fleet):
    log = table([1231235950, 101000000], "time,hv_current,hv_voltage")
    with pytest.raises(InputError, match="--year"):
        load(log)
    load(log, year=2020)
    assert times_of(fleet) == ["2020-12-31T23:59:50", "2021-01-01T00:00:00"]


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (table(["01/02/2024 10:00"]), {}, "--date-order"),
        (table([0, 10], "time_s,current_a,voltage_v"), {}, "--start"),
        (table([1717164005]), {"vehicle": None}, "--vehicle"),
        (table([1717164005]), {"timezone": "Mars/Olympus"}, "not a time zone"),
        (table([1717164005]), {"rated_ah": -1}, "above 0"),
        (table([1717164005]), {"chemistry": "lead"}, "nmc"),
        (table([1717164005]), {"format": "nope"}, "native"),
        (table([1717164005], "time,amps,voltage_v"), {}, "lacks the column current_a"),
        (table(["soon"] * 9), {}, "line 2: 'soon'"),
        (table(range(1717164000, 1717164009), rest="high,350"), {}, "line 2: 'high' in column 'current_a'"),
        (table(["1717164005,a", "1717164006,b"], "time,vehicle,current_a,voltage_v"), {}, "several vehicles"),
        (HEADER, {}, "no rows"),
        ("", {}, "empty"),
        (gzip.compress(table(range(1717164000, 1717165000)).encode())[:-200], {}, "cut short"),
    ],
)
def test_bad_input_names_its_cause_and_stores_nothing(load, fleet, content, options, words):
    with pytest.raises(InputError, match=words):
        load(content, **options)
    assert fleet.vehicles() == []


def test_a_few_torn_rows_are_reported_by_line_and_block_nothing(load):
    lines = table(range(1717164000, 1717164040)).splitlines()
    lines[5], lines[9], lines[20] = "1717164004,1.", lines[9] + lines[9], "never,1,350"
    report = load("\n".join(lines))
    assert (report.stored, report.unreadable) == (37, 3)
    assert [fault.row for fault in report.files[0].faults] == [6, 10, 21]


def test_invalid_codes_are_masked_and_a_real_event_is_not(load, fleet):
    report = load(
        f"{HEADER},temperature_max_c,cell_voltage_v_1,cell_voltage_v_2\n"
        "1717164000,5,350,109,1.995,3.9\n1717164001,-800,0,-40,0,0\n1717164002,5,1310.7,255,3.9,65.535\n"
    )
    assert report.masked == {"current_a": 1, "voltage_v": 2, "temperature_max_c": 2, "cell_voltage_v": 3}
    first = fleet.telemetry("v").isel(time=0)
    assert (first.temperature_max_c, first.cell_voltage_v[0]) == (109, np.float32(1.995))


def test_a_file_as_a_european_spreadsheet_saves_it_reads_the_same(load, fleet):
    load(
        "Bus 8\r\n\r\n Time ;CURRENT_A;Voltage_V;bms_soc\r\n31.05.2024 14:00;-1,5;350,25;81\r\n".encode(
            "utf-16"
        )
    )
    assert fleet.telemetry_frame("v").row(0)[2:] == (-1.5, 350.25, 0.81)


def test_one_bad_file_stops_the_whole_import(fleet, tmp_path):
    (tmp_path / "a.csv").write_text(table([1717164005]))
    (tmp_path / "b.csv").write_text(table(["soon"]))
    with pytest.raises(InputError, match=r"b\.csv"):
        fleet.import_files([tmp_path / "a.csv", tmp_path / "b.csv"], vehicle="v")
    assert fleet.vehicles() == []


def test_one_file_may_hold_many_vehicles(load, fleet):
    rows = ["1717164005,a", "1717164005,007", "1717164006,a", "1717164007,"]
    report = load(table(rows, "time,vehicle,current_a,voltage_v"), vehicle=None)
    assert {name: counts.stored for name, counts in report.vehicles.items()} == {"a": 2, "007": 1}
    assert report.unreadable == 1


def test_a_reversed_current_is_refused_until_its_sign_is_stated(fleet, simulated, tmp_path):
    right = pl.read_parquet(simulated / "files" / "bus-004.parquet").head(3000)
    right.with_columns(-pl.col("current_a")).write_csv(tmp_path / "reversed.csv")
    with pytest.raises(InputError, match=r"SoC falls.*--current-sign discharge-positive"):
        fleet.import_files(tmp_path / "reversed.csv")
    assert fleet.import_files(tmp_path / "reversed.csv", current_sign="charge-positive").warnings
    assert not fleet.import_files(tmp_path / "reversed.csv", current_sign="discharge-positive").warnings
    np.testing.assert_array_equal(fleet.telemetry("bus-004").current_a, right["current_a"])


MAPPING = """
version = 1
[time]
column = "Stamp"
spelling = "%d.%m.%Y %H:%M"
zone = "+01:00"
[signals]
current_a = { column = "I", unit = "mA", sign = "discharge-positive", invalid = [9999] }
voltage_v = { column = "U", unit = "V", scale = 0.1 }
cell_voltage_v = { list_column = "Cells", unit = "mV" }
probe_temperature_c = { run_from = "T", unit = "degC", offset = -40 }
"""


def test_a_users_mapping_gives_units_sign_codes_lists_and_runs(load, fleet, tmp_path):
    log = 'Stamp,I,U,Cells,T,\n01.02.2024 10:00,1500,3501,"[3712, 3700]",60,61\n'
    log += "01.02.2024 10:01,9999,3500,,60,\n"
    (tmp_path / "map.toml").write_text(MAPPING)
    load(log, format=tmp_path / "map.toml")
    found = fleet.telemetry("v")
    assert times_of(fleet)[0] == "2024-02-01T09:00:00"
    np.testing.assert_array_equal([found.current_a, found.voltage_v], [[-1.5, np.nan], [350.1, 350]])
    np.testing.assert_array_equal(found.cell_voltage_v[0], np.float32([3.712, 3.7]))
    np.testing.assert_array_equal(found.probe_temperature_c[0], [20, 21])
    (tmp_path / "map.toml").write_text(MAPPING.replace('"mA"', '"furlong"'))
    with pytest.raises(InputError, match=r"signals\.current_a.*furlong"):
        load(log, format=tmp_path / "map.toml")


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.parquet", "a.parquet.gz", "a.jsonl", "[a] b.xlsx"])
def test_export_gives_back_what_was_imported(fleet, simulated, tmp_path, name):
    formula = "=SUM(A1)"
    pl.read_parquet(simulated / "files" / "car-001.parquet").head(300).write_parquet(tmp_path / "in.parquet")
    fleet.import_files(tmp_path / "in.parquet", vehicle=formula, rated_ah=150)
    assert fleet.export(formula, tmp_path / name) == 300
    with open_fleet(tmp_path / "other", create=True) as other:
        other.import_files(tmp_path / name)
        xr.testing.assert_identical(other.telemetry(formula), fleet.telemetry(formula))
        assert other.health()["rated_ah"][0] == (150 if "parquet" in name else None)
    if name == "a.csv":
        assert ",=" not in (tmp_path / name).read_text()
