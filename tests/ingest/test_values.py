"""Values are stored in the native units and sign, with invalid codes masked."""

import numpy as np
import polars as pl
import pytest

from packsight import InputError
from tests.ingest.log_files import NATIVE_HEADER, START_S, csv_log


def test_invalid_codes_are_masked_and_a_real_event_is_not(import_log, fleet):
    lines = [
        f"{NATIVE_HEADER},temperature_max_c,cell_voltage_v_1,cell_voltage_v_2",
        "1717164000,5,350,109,1.995,3.9",  # A hot probe and a collapsed cell, both real.
        "1717164001,-800,0,-40,0,0",  # A BMS that is not yet awake.
        "1717164002,5,1310.7,255,3.9,65.535",  # Fields with all their bits set.
    ]
    report = import_log("\n".join(lines))
    assert report.masked == {"current_a": 1, "voltage_v": 2, "temperature_max_c": 2, "cell_voltage_v": 3}
    first_row = fleet.telemetry("v").isel(time=0)
    assert first_row.temperature_max_c == 109
    assert first_row.cell_voltage_v[0] == np.float32(1.995)


def test_a_doubtful_code_is_masked_unless_a_neighbour_is_close_to_it(import_log, fleet):
    # The scut format lists 0 as a doubtful temperature.
    temperatures_c = [20, 0, 20, 3, 0, -1]
    rows = [f"{531140000 + second},{value}" for second, value in enumerate(temperatures_c)]
    import_log(csv_log(rows, "time,bcell_maxTemp,hv_current,hv_voltage"), year=2024)
    np.testing.assert_array_equal(fleet.telemetry("v").temperature_max_c, [20, np.nan, 20, 3, 0, -1])


def test_a_row_of_totals_does_not_turn_fractions_into_percent(import_log, fleet):
    log = csv_log(range(START_S, START_S + 5), f"{NATIVE_HEADER},bms_soc", values="1,350,0.8")
    report = import_log(log + "\nTotal,5,1750,4.0\n")
    assert report.unreadable == 1
    assert fleet.telemetry_frame("v")["bms_soc"].to_list() == [0.8] * 5


@pytest.mark.parametrize(
    ("signal", "values", "unit", "first_native_value"),
    [
        ("voltage_v", range(350_000, 350_020), "mV", 350.0),
        ("temperature_c", range(298, 318), "K", 24.85),
        ("bms_soc", [*range(50, 60), *(n / 100 for n in range(60, 70))], "percent", 0.5),
        ("cell_voltage_min_v", [*range(3700, 3712), *(n / 1000 for n in range(3712, 3720))], "mV", 3.7),
    ],
)
def test_a_doubtful_unit_is_refused_until_it_is_stated(
    import_log, fleet, signal, values, unit, first_native_value
):
    columns = {"time": range(START_S, START_S + 20), "current_a": 0.0, "voltage_v": 350.0}
    columns[signal] = [float(value) for value in values]
    log = pl.DataFrame(columns).write_csv()
    with pytest.raises(InputError, match=f"--unit {signal}=.*{unit}"):
        import_log(log)
    import_log(log, units={signal: unit})
    assert fleet.telemetry("v")[signal][0] == pytest.approx(first_native_value)


@pytest.mark.slow
def test_a_reversed_current_is_refused_until_its_sign_is_stated(fleet, simulated, tmp_path):
    original = pl.read_parquet(simulated / "files" / "bus-004.parquet").head(3000)
    path = tmp_path / "reversed.csv"
    original.with_columns(-pl.col("current_a")).write_csv(path)
    with pytest.raises(InputError, match=r"SoC falls.*--current-sign discharge-positive"):
        fleet.import_files(path)
    assert fleet.import_files(path, current_sign="charge-positive").warnings
    assert not fleet.import_files(path, current_sign="discharge-positive").warnings
    np.testing.assert_array_equal(fleet.telemetry("bus-004").current_a, original["current_a"])
