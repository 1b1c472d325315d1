"""Frames, streams of changes, CAN logs, cyclers' exports, and drafted mappings."""

import json
import operator
import struct
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packsight import InputError
from packsight_ingest.lab.recordings import read_recording
from packsight_ingest.readers.decoded.gbt32960 import parse_frame
from packsight_models.protocol.nameplate import Chemistry

WHEN = bytes([24, 5, 1, 8, 0, 0])
BATTERY = "Vehicle.Powertrain.TractionBattery."


def frame(body):
    content = b"\x02\xfeTESTVIN0000000001\x01" + struct.pack(">H", len(body)) + body
    return b"##" + content + bytes([reduce(operator.xor, content)])


def lines(path, records):
    path.write_text("".join(f"{json.dumps(record)}\n" for record in records))
    return path


def test_the_real_frames_agree_with_their_manifest(fleet, data_dir):
    report = fleet.import_files(data_dir / "field" / "gbt32960_frames")
    assert ([file.rows for file in report.files], report.unreadable) == ([242, 148], 0)
    rows = fleet.telemetry("TESTGBT0000000001")
    assert [rows.voltage_v.min(), rows.voltage_v.max()] == [518.1, 593.3]
    assert [rows.current_a.min(), rows.current_a.max()] == [-67.1, 75.6]
    assert (rows.sizes["cell"], rows.sizes["probe"]) == (144, 72)
    assert rows.time[0] == np.datetime64("2019-12-28T03:01:18")
    np.testing.assert_allclose(rows.cell_voltage_v.sum("cell"), rows.voltage_v, rtol=0.01)
    np.testing.assert_allclose(rows.cell_voltage_v.min("cell"), rows.cell_voltage_min_v, atol=0.03)
    assert fleet.telemetry("TESTGBT0000000002").current_a.min() > -100


def test_a_pack_over_two_frames_is_joined_and_a_bad_checksum_is_reported(fleet, tmp_path):
    pack = b"\x01" + struct.pack(">5xIHHB2xH2x", 1234, 7800, 10050, 0xFF, 900)
    parts = [
        frame(WHEN + pack + b"\x08\x01" + struct.pack(f">5xHHB{n}H", 210, first, n, *[mv] * n))
        for first, n, mv in ((1, 200, 3700), (201, 10, 3800))
    ]
    (tmp_path / "a.txt").write_text(
        "\n".join(own.hex() for own in (*parts, parts[0][:-1] + bytes([parts[0][-1] ^ 1])))
    )
    assert "line 3: the frame's checksum is wrong" in str(fleet.import_files(tmp_path / "a.txt"))
    rows = fleet.telemetry("TESTVIN0000000001")
    np.testing.assert_allclose(rows.cell_voltage_v[0], [3.7] * 200 + [3.8] * 10)
    assert (rows.current_a.item(), rows.odometer_km.item()) == (-5, 123.4)


@settings(max_examples=400)
@given(
    st.lists(st.tuples(st.sampled_from([*range(11), 0x80]), st.binary(max_size=40)), max_size=5),
    st.binary(max_size=60),
)
def test_any_frame_is_parsed_or_refused(blocks, junk):
    for content in (junk, frame(junk), frame(WHEN + b"".join(bytes([kind]) + rest for kind, rest in blocks))):
        try:
            record = parse_frame(content)
        except ValueError:
            continue
        assert record is None or record["vin"] == "TESTVIN0000000001"


def test_teslas_values_are_held_until_they_change_or_it_falls_silent(fleet, tmp_path):
    def record(minute, **values):
        data = [{"key": key, "value": value} for key, value in values.items()]
        return {"vin": "5YJ", "createdAt": f"2024-05-01T10:{minute:02}:00Z", "data": data}

    records = [
        record(0, PackCurrent={"doubleValue": -20}, PackVoltage={"stringValue": "380.5"}),
        record(2, PackCurrent={"doubleValue": -30}, Odometer={"doubleValue": 100}),
        record(1, PackCurrent={"doubleValue": -25}),
        record(3, PackCurrent={"invalid": True}),
        record(30, PackCurrent={"intValue": 5}),
    ]
    fleet.import_files(lines(tmp_path / "a.jsonl", records))
    rows = fleet.telemetry("5YJ")
    np.testing.assert_array_equal(rows.current_a, [-20, -25, -30, np.nan, 5])
    np.testing.assert_array_equal(rows.voltage_v, [380.5, np.nan, 380.5, 380.5, np.nan])
    assert rows.odometer_km.max() == pytest.approx(160.9344)


def test_vss_is_read_as_columns_and_as_data_points(fleet, tmp_path):
    values = {
        "CurrentCurrent": 9,
        "CurrentVoltage": 7.4,
        "CellVoltage.IdMin": 0,
        "CellVoltage.CellVoltages": [3.6, 3.8],
    }
    values, time = {BATTERY + name: value for name, value in values.items()}, "2024-05-01T10:00:00Z"
    points = [{"data": {"path": path, "dp": {"value": value, "ts": time}}} for path, value in values.items()]
    for name, records in {"wide": [values | {"ts": time}], "points": points}.items():
        fleet.import_files(lines(tmp_path / name, records), vehicle=name)
        rows = fleet.telemetry(name)
        assert (rows.current_a.item(), rows.lowest_cell.item()) == (9, 1)
        np.testing.assert_allclose(rows.cell_voltage_v, [[3.6, 3.8]])


def test_the_battery_data_format_goes_out_and_comes_back(fleet, tmp_path):
    (tmp_path / "a.csv").write_text("time,current_a,voltage_v\n1717164000.5,1,3.7\n1717164010,-2,3.6")
    fleet.import_files(tmp_path / "a.csv", vehicle="a")
    fleet.export("a", tmp_path / "a.bdf.csv")
    assert (tmp_path / "a.bdf.csv").read_text().startswith("Test Time / s,Voltage / V,Current / A,")
    fleet.import_files(tmp_path / "a.bdf.csv", vehicle="b")
    assert fleet.telemetry_frame("a").drop("vehicle").equals(fleet.telemetry_frame("b").drop("vehicle"))
    assert read_recording(tmp_path / "a.bdf.csv", 2, reference=False).time_s.tolist() == [0, 9.5]


def test_a_can_log_is_read_through_a_dbc(fleet, data_dir, tmp_path):
    (tmp_path / "leaf.dbc").write_bytes((Path(__file__).parents[2] / "edge/examples/leaf.dbc").read_bytes())
    (tmp_path / "leaf.toml").write_text(
        'version = 1\ndbc = "leaf.dbc"\n[signals]\nvoltage_v = { column = "Voltage", unit = "V" }\n'
        'current_a = { column = "Current", unit = "A", sign = "charge-positive" }\n'
    )
    log = data_dir / "field" / "leaf_can" / "charge.log.gz"
    fleet.import_files(log, vehicle="leaf", format=tmp_path / "leaf.toml")
    rows = fleet.telemetry("leaf")
    assert 358 <= rows.voltage_v.min() <= rows.voltage_v.max() <= 359
    assert -3.5 <= rows.current_a.min() < rows.current_a.max() <= 5.5
    assert np.median(np.diff(rows.time)) == np.timedelta64(1, "s")


def test_every_cyclers_export_agrees_with_its_manifest(data_dir):
    listed = json.loads((data_dir / "drive" / "manifest.json").read_text())["raw"]
    assert len(listed) >= 8
    for facts in listed:
        run = read_recording(data_dir / "drive" / facts["file"], 30, reference=False)
        found = (len(run.time_s), np.ptp(run.time_s), run.voltage_v[-1], run.current_a @ run.step_s / 3600)
        names = ("data_rows", "duration_s", "last_voltage_v", "net_ah_backward_hold")
        assert found == pytest.approx([facts[name] for name in names], abs=1e-3), facts["file"]


def test_charge_is_counted_from_full_where_there_is_no_reference(data_dir):
    raw = data_dir / "drive" / "raw"
    run = read_recording(raw / "digatron_lg_hg2_1c.csv", 3.0, reference=True, chemistry=Chemistry.NMC)
    assert [run.soc[0], run.soc[-1]] == pytest.approx([1, 1 - 2.7264 / 3], abs=1e-3)
    with pytest.raises(InputError, match="never seen full or empty"):
        read_recording(raw / "maccor_sample.csv", 60, reference=True, chemistry=Chemistry.NMC)


def test_a_draft_finds_the_units_and_the_sign_and_asks_for_the_rest(fleet, packsight, tmp_path):
    rows = "".join(f"{1717164000 + 30 * k};50;{400 - k / 10};{90 - k / 5};20\n" for k in range(200))
    (path := tmp_path / "a.csv").write_text("Stamp;Current [A];Pack voltage;SOC;Batt temp\n" + rows)
    assert "holds time" in packsight("draft", path, code=2).stderr
    draft = packsight("draft", path, "--column", "time=Stamp").stdout
    assert [line for line in draft.splitlines() if "#" in line] == [
        "# Nothing tells the unit of temperature_c. Check it."
    ]
    (tmp_path / "a.toml").write_text(draft)
    fleet.import_files(path, vehicle="a", format=tmp_path / "a.toml")
    assert fleet.telemetry_frame("a").select("current_a", "bms_soc").row(0) == (-50, 0.9)
