import numpy as np
import polars as pl
import pytest

from packsight import InputError
from packsight_ingest.importing.date_text import as_iso
from packsight_ingest.lab.ageing_tables import read_capacities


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


@pytest.mark.parametrize(
    ("signal", "values", "unit", "first"),
    [
        ("voltage_v", range(350_000, 350_020), "mV", 350.0),
        ("temperature_c", range(298, 318), "K", 24.85),
        ("bms_soc", [*range(50, 60), *(n / 100 for n in range(60, 70))], "percent", 0.5),
        ("cell_voltage_min_v", [*range(3700, 3712), *(n / 1000 for n in range(3712, 3720))], "mV", 3.7),
    ],
)
def test_a_doubtful_unit_is_refused_until_it_is_stated(fleet, tmp_path, signal, values, unit, first):
    columns = {"time": range(1_717_164_000, 1_717_164_020), "current_a": 0.0, "voltage_v": 350.0}
    pl.DataFrame(columns | {signal: list(map(float, values))}).write_csv(path := tmp_path / "log.csv")
    with pytest.raises(InputError, match=f"--unit {signal}=.*{unit}"):
        fleet.import_files(path, vehicle="v")
    fleet.import_files(path, vehicle="v", units={signal: unit})
    assert fleet.telemetry("v")[signal][0] == pytest.approx(first)


def test_a_row_of_totals_is_no_cell(tmp_path):
    (path := tmp_path / "cells.csv").write_text(
        "cell,cycle,discharge_capacity_ah\na,1,1.1\na,2,1.0\nTotal,3,2.1"
    )
    assert list(read_capacities(path)) == ["a"]


@pytest.mark.parametrize("spelt", ["45316.5", "45316,5", "1706184000000", "25 Jan 2024 12:00"])
def test_a_workshops_date_may_be_a_spreadsheets_or_in_milliseconds(spelt):
    assert as_iso(np.array([spelt])).tolist() == ["2024-01-25T12:00:00Z"]


def test_a_broken_character_makes_no_second_vehicle(fleet, tmp_path):
    rows = "".join(f"{1_717_164_000 + k},Köln,1,350\n" for k in range(30)).encode()
    (path := tmp_path / "log.csv").write_bytes(
        b"time,vehicle,current_a,voltage_v\n" + rows.replace(b"K", b"K\xff", 1)
    )
    assert (fleet.import_files(path).unreadable, fleet.vehicles()) == (1, ["Köln"])
