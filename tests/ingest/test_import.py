"""An import stores what can be read, reports the rest, and stores nothing if it fails."""

import gzip

import pytest

from packsight import InputError
from tests.ingest.log_files import NATIVE_HEADER, START_S, csv_log


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (csv_log(["01/02/2024 10:00"]), {}, "--date-order"),
        (csv_log([0, 10], "time_s,current_a,voltage_v"), {}, "--start"),
        (csv_log([START_S]), {"vehicle": None}, "--vehicle"),
        (csv_log([START_S]), {"timezone": "Mars/Olympus"}, "not a time zone"),
        (csv_log([START_S]), {"rated_ah": -1}, "above 0"),
        (csv_log([START_S]), {"chemistry": "lead"}, "nmc"),
        (csv_log([START_S]), {"format": "nope"}, "native"),
        (csv_log([START_S], "time,amps,voltage_v"), {"format": "native"}, "lacks the column current_a"),
        (csv_log([START_S], "time,speed,voltage_v"), {}, "no column holds the battery's current"),
        (csv_log(["soon"] * 9), {}, "line 2: 'soon'"),
        (csv_log(range(START_S, START_S + 9), values="high,350"), {}, "line 2: 'high' in column 'current_a'"),
        (
            csv_log(["1717164005,a", "1717164006,b"], "time,vehicle,current_a,voltage_v"),
            {},
            "several vehicles",
        ),
        (NATIVE_HEADER, {}, "no rows"),
        ("", {}, "empty"),
        (gzip.compress(csv_log(range(START_S, START_S + 1000)).encode())[:-200], {}, "cut short"),
    ],
)
def test_bad_input_names_its_cause_and_stores_nothing(import_log, fleet, content, options, message):
    with pytest.raises(InputError, match=message):
        import_log(content, **options)
    assert fleet.vehicles() == []


def test_a_few_malformed_rows_are_reported_by_line_and_block_nothing(import_log):
    lines = csv_log(range(START_S, START_S + 40)).splitlines()
    lines[5] = "1717164004,1."
    lines[9] += lines[9]
    lines[20] = "never,1,350"
    report = import_log("\n".join(lines))
    assert (report.stored, report.unreadable) == (37, 3)
    assert [fault.row for fault in report.files[0].faults] == [6, 10, 21]


def test_a_quoted_field_may_span_lines_and_an_open_quote_costs_only_its_row(import_log):
    lines = [
        f"{NATIVE_HEADER},note",
        f'{START_S},1,350,"two',
        'lines"',
        f'{START_S + 1},1,350,"never closed',
        f'{START_S + 2},1,350,"a, b"',
    ]
    report = import_log("\n".join(lines))
    assert report.stored == 2
    assert [(fault.row, fault.reason) for fault in report.files[0].faults] == [(4, "a quote is not closed")]


def test_a_file_as_a_european_spreadsheet_saves_it_reads_the_same(import_log, fleet):
    text = "Bus 8\r\n\r\n Time ;CURRENT_A;Voltage_V;bms_soc\r\n31.05.2024 14:00;-1,5;350,25;81\r\n"
    import_log(text.encode("utf-16"))
    row = fleet.telemetry_frame("v").drop("time", "vehicle").row(0, named=True)
    assert row == {"current_a": -1.5, "voltage_v": 350.25, "bms_soc": 0.81}


def test_one_bad_file_stops_the_whole_import(fleet, tmp_path):
    (tmp_path / "a.csv").write_text(csv_log([START_S]))
    (tmp_path / "b.csv").write_text(csv_log(["soon"]))
    with pytest.raises(InputError, match=r"b\.csv"):
        fleet.import_files([tmp_path / "a.csv", tmp_path / "b.csv"], vehicle="v")
    assert fleet.vehicles() == []


def test_in_a_folder_what_is_not_telemetry_is_skipped_and_named(fleet, tmp_path):
    folder = tmp_path / "logs"
    folder.mkdir()
    (folder / "a.csv").write_text(csv_log([START_S]))
    (folder / "notes.txt").write_text("Collected at the depot.")
    (folder / ".hidden.csv").write_text(csv_log([START_S + 1]))
    report = fleet.import_files(folder, vehicle="v")
    assert report.stored == 1
    assert list(report.skipped) == [folder / "notes.txt"]


def test_one_file_may_hold_many_vehicles(import_log):
    times_and_vehicles = ["1717164005,a", "1717164005,007", "1717164006,a", "1717164007,"]
    report = import_log(csv_log(times_and_vehicles, "time,vehicle,current_a,voltage_v"), vehicle=None)
    assert {name: counts.stored for name, counts in report.vehicles.items()} == {"a": 2, "007": 1}
    assert report.unreadable == 1


def test_a_broken_character_makes_no_second_vehicle(import_log, fleet):
    log = csv_log(range(START_S, START_S + 30), "time,vehicle,current_a,voltage_v", values="Köln,1,350")
    report = import_log(log.encode().replace(b"K", b"K\xff", 1), vehicle=None)
    assert report.unreadable == 1
    assert fleet.vehicles() == ["Köln"]
