"""Files that are decoded into tables: GB/T 32960 frames, streams of changes and CAN logs."""

import json
import operator
import shutil
import struct
from contextlib import suppress
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packsight_ingest.readers.decoded.gbt32960_frame import parse_frame

VIN = "TESTVIN0000000001"
FRAME_TIME = bytes([24, 5, 1, 8, 0, 0])
"""2024-05-01 08:00:00."""
VSS_BATTERY = "Vehicle.Powertrain.TractionBattery"
LEAF_DBC = Path(__file__).parents[2] / "edge" / "examples" / "leaf.dbc"
LEAF_MAPPING = """
version = 1
dbc = "leaf.dbc"
[signals]
voltage_v = { column = "Voltage", unit = "V" }
current_a = { column = "Current", unit = "A", sign = "charge-positive" }
"""


def report_frame(body):
    """Wrap a body as an unencrypted real-time report, with its length and checksum."""
    content = b"\x02\xfe" + VIN.encode() + b"\x01" + struct.pack(">H", len(body)) + body
    checksum = reduce(operator.xor, content)
    return b"##" + content + bytes([checksum])


def vehicle_block(odometer, voltage, current, soc, insulation):
    return b"\x01" + struct.pack(">5xIHHB2xH2x", odometer, voltage, current, soc, insulation)


def cell_block(total_cells, first_cell, voltages_mv):
    count = len(voltages_mv)
    return b"\x08\x01" + struct.pack(f">5xHHB{count}H", total_cells, first_cell, count, *voltages_mv)


def write_json_lines(path, records):
    path.write_text("".join(f"{json.dumps(record)}\n" for record in records))
    return path


@pytest.mark.slow
def test_the_real_frames_agree_with_their_manifest(fleet, data_dir):
    report = fleet.import_files(data_dir / "field" / "gbt32960_frames")
    assert [file.rows for file in report.files] == [242, 148]
    assert report.unreadable == 0
    rows = fleet.telemetry("TESTGBT0000000001")
    assert [rows.voltage_v.min(), rows.voltage_v.max()] == [518.1, 593.3]
    assert [rows.current_a.min(), rows.current_a.max()] == [-67.1, 75.6]
    assert (rows.sizes["cell"], rows.sizes["probe"]) == (144, 72)
    assert rows.time[0] == np.datetime64("2019-12-28T03:01:18")
    np.testing.assert_allclose(rows.cell_voltage_v.sum("cell"), rows.voltage_v, rtol=0.01)
    np.testing.assert_allclose(rows.cell_voltage_v.min("cell"), rows.cell_voltage_min_v, atol=0.03)
    # When the second vehicle has no reading it sends a raw 0, which unmasked would be a charge of 1000 A.
    assert abs(fleet.telemetry("TESTGBT0000000002").current_a).max() < 100


def test_a_pack_over_two_frames_is_joined_and_a_bad_checksum_is_reported(fleet, tmp_path):
    # In the protocol's units: 123.4 km, 780 V, a discharge of 5 A, and an invalid SoC.
    vehicle = vehicle_block(odometer=1234, voltage=7800, current=10050, soc=0xFF, insulation=900)
    first_part = report_frame(FRAME_TIME + vehicle + cell_block(210, 1, [3700] * 200))
    second_part = report_frame(FRAME_TIME + vehicle + cell_block(210, 201, [3800] * 10))
    corrupted = first_part[:-1] + bytes([first_part[-1] ^ 1])
    path = tmp_path / "a.txt"
    path.write_text("\n".join(frame.hex() for frame in (first_part, second_part, corrupted)))

    assert "line 3: the frame's checksum is wrong" in str(fleet.import_files(path))
    rows = fleet.telemetry(VIN)
    np.testing.assert_allclose(rows.cell_voltage_v[0], [3.7] * 200 + [3.8] * 10)
    assert rows.current_a.item() == -5
    assert rows.odometer_km.item() == 123.4


@pytest.mark.slow
@settings(max_examples=400)
@given(
    blocks=st.lists(st.tuples(st.sampled_from([*range(11), 0x80]), st.binary(max_size=40)), max_size=5),
    noise=st.binary(max_size=60),
)
def test_a_damaged_frame_raises_nothing_but_value_error(blocks, noise):
    body = FRAME_TIME + b"".join(bytes([block_type]) + content for block_type, content in blocks)
    for frame in (noise, report_frame(noise), report_frame(body)):
        with suppress(ValueError):
            record = parse_frame(frame)
            assert record is None or record["vin"] == VIN


def test_teslas_values_are_held_until_they_change_or_it_falls_silent(fleet, tmp_path):
    def record(minute, **values):
        data = [{"key": key, "value": value} for key, value in values.items()]
        return {"vin": "5YJ", "createdAt": f"2024-05-01T10:{minute:02}:00Z", "data": data}

    records = [
        record(0, PackCurrent={"doubleValue": -20}, PackVoltage={"stringValue": "380.5"}),
        record(2, PackCurrent={"doubleValue": -30}, Odometer={"doubleValue": 100}),
        record(1, PackCurrent={"doubleValue": -25}),  # Out of order, so nothing is held for it.
        record(3, PackCurrent={"invalid": True}),
        record(30, PackCurrent={"intValue": 5}),  # After a silence.
    ]
    fleet.import_files(write_json_lines(tmp_path / "a.jsonl", records))
    rows = fleet.telemetry("5YJ")
    np.testing.assert_array_equal(rows.current_a, [-20, -25, -30, np.nan, 5])
    np.testing.assert_array_equal(rows.voltage_v, [380.5, np.nan, 380.5, 380.5, np.nan])
    assert rows.odometer_km.max() == pytest.approx(160.9344)


VSS_TIME = "2024-05-01T10:00:00Z"
VSS_VALUES = {
    f"{VSS_BATTERY}.CurrentCurrent": 9,
    f"{VSS_BATTERY}.CurrentVoltage": 7.4,
    f"{VSS_BATTERY}.CellVoltage.IdMin": 0,
    f"{VSS_BATTERY}.CellVoltage.CellVoltages": [3.6, 3.8],
}
VSS_COLUMNS = [VSS_VALUES | {"ts": VSS_TIME}]
VSS_DATA_POINTS = [
    {"data": {"path": path, "dp": {"value": value, "ts": VSS_TIME}}} for path, value in VSS_VALUES.items()
]


@pytest.mark.parametrize("records", [VSS_COLUMNS, VSS_DATA_POINTS], ids=["columns", "data points"])
def test_vss_is_read_with_cells_counted_from_one(fleet, tmp_path, records):
    fleet.import_files(write_json_lines(tmp_path / "log", records), vehicle="v")
    rows = fleet.telemetry("v")
    assert rows.current_a.item() == 9
    assert rows.lowest_cell.item() == 1
    np.testing.assert_allclose(rows.cell_voltage_v, [[3.6, 3.8]])


@pytest.mark.slow
def test_a_can_log_is_read_through_a_dbc(fleet, data_dir, tmp_path):
    shutil.copy(LEAF_DBC, tmp_path)
    (tmp_path / "leaf.toml").write_text(LEAF_MAPPING)
    log = data_dir / "field" / "leaf_can" / "charge.log.gz"
    fleet.import_files(log, vehicle="leaf", format=tmp_path / "leaf.toml")
    rows = fleet.telemetry("leaf")
    assert 358 <= rows.voltage_v.min() <= rows.voltage_v.max() <= 359
    assert -3.5 <= rows.current_a.min() < rows.current_a.max() <= 5.5
    assert np.median(np.diff(rows.time)) == np.timedelta64(1, "s")
