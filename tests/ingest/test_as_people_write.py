import pytest

from packsight import InputError


def test_a_row_of_totals_does_not_turn_fractions_into_percent(fleet, tmp_path):
    rows = "".join(f"{1717164000 + k},1,350,0.8\n" for k in range(5))
    (tmp_path / "a.csv").write_text(f"time,current_a,voltage_v,bms_soc\n{rows}Total,5,1750,4.0\n")
    assert fleet.import_files(tmp_path / "a.csv", vehicle="a").unreadable == 1
    assert fleet.telemetry_frame("a")["bms_soc"].to_list() == [0.8] * 5


def test_workshop_dates_are_read_as_written_unless_they_are_ambiguous(fleet, tmp_path):
    (tmp_path / "a.csv").write_text("time,current_a,voltage_v\n1717164000,1,350")
    fleet.import_files(tmp_path / "a.csv", vehicle="a")
    (path := tmp_path / "tests.csv").write_text(first := "vehicle,time,capacity_ah\na,01.02.2024,140\n")
    with pytest.raises(InputError, match="Write it as"):
        fleet.import_tests(path)
    path.write_text(first + "a,13.05.2024 10:30,139\n")
    fleet.import_tests(path)
    assert [test["time"][:16] for test in fleet.records("a")["tests"]] == [
        "2024-02-01T00:00",
        "2024-05-13T10:30",
    ]
