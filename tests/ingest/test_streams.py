"""Streams as their tools really write them: Tesla's logger, VISS histories and GB/T frames in logs."""

import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packsight_ingest.readers import Header, TableOptions, open_sheets
from packsight_models.protocol.errors import InputError

VIN = "TESTVIN0000000001"
BATTERY = "Vehicle.Powertrain.TractionBattery"
TIMES = ["2025-03-01T10:00:00Z", "2025-03-01T10:00:30Z", "2025-03-01T10:01:00Z"]
FRAMES = [
    "232302fe5445535456494e3030303030303030303101001b1903010a00000101010100000001e23a0ed826483201001388000078",
    "232302fe5445535456494e3030303030303030303101001b1903010a001e0101010100000001e23a0ed926483201001388000067",
]
"""Both charge at 20 A, with 380.0 V and then 380.1 V."""


def logged(message, **fields):
    return json.dumps({"context": "fleet-telemetry", "level": "info", "msg": message, **fields}) + "\n"


def tesla_record(time, **values):
    return logged("record_payload", data={"Vin": VIN, "CreatedAt": time, **values}, vin=VIN)


RECORDS = [tesla_record(time, PackCurrent=20 + n, PackVoltage=380) for n, time in enumerate(TIMES)]
OTHER_LINES = (
    logged("request_start")
    + logged("record_payload", data=[{"Name": "UI_a000"}], metadata={"txtype": "alerts"}, vin=VIN)
    + logged(
        "record_payload", data={"Vin": VIN, "CreatedAt": 1740823200}, metadata={"txtype": "connectivity"}
    )
    + "2025/03/01 10:00:00 http: TLS handshake error: EOF\n"
)
VISS_HISTORY = json.dumps(
    {
        "action": "get",
        "data": [
            {"path": f"{BATTERY}.CurrentCurrent", "dp": [{"value": "20", "ts": time} for time in TIMES]},
            {
                "path": f"{BATTERY}.CurrentVoltage",
                "dp": [{"value": "380", "ts": time} for time in TIMES[::-1]],
            },
            {"path": "Vehicle.TraveledDistance", "dp": {"value": "5000000", "ts": TIMES[0]}},
        ],
    }
)


@pytest.mark.parametrize(
    "log",
    [
        pytest.param(OTHER_LINES.join(RECORDS), id="mixed"),
        pytest.param(logged("request_start") * 300 + "".join(RECORDS), id="late start"),
        pytest.param(tesla_record(TIMES[0], VehicleSpeed=3) * 300 + "".join(RECORDS), id="other signals"),
        pytest.param("".join(f"app-1  | {record}" for record in RECORDS), id="a prefix"),
    ],
)
def test_every_vehicle_record_of_teslas_logger_is_stored_and_no_other_line_is_damage(fleet, import_log, log):
    assert import_log(log, vehicle=None).unreadable == 0
    np.testing.assert_array_equal(fleet.telemetry(VIN).current_a, [20, 21, 22])


def test_a_current_holds_only_once_its_reporting_interval_has_passed(fleet, import_log):
    currents = {0: -50, 4: -20, 8: 0}
    records = []
    for step in range(15):
        current = {"PackCurrent": currents[step]} if step in currents else {}
        time = f"2025-03-01T10:{step // 2:02}:{30 * (step % 2):02}Z"
        records.append(tesla_record(time, PackVoltage=380 + step / 10, **current))
    import_log("".join(records))
    unknown = [np.nan] * 3
    expected = [-50, *unknown, -20, *unknown, 0, *unknown, np.nan, 0, 0]
    np.testing.assert_array_equal(fleet.telemetry("v").current_a, expected)


def test_a_torn_record_is_still_reported(import_log):
    assert "line 4: not a whole record" in str(import_log("".join(RECORDS) + RECORDS[0][:150]))


def test_a_servers_log_with_no_record_is_called_what_it_is(import_log):
    with pytest.raises(InputError, match="Fleet Telemetry server with no vehicle's record"):
        import_log(logged("request_start") * 3)


def test_teslas_insulation_and_lowest_brick_are_stored(fleet, import_log):
    import_log(
        tesla_record(TIMES[0], PackCurrent=1, PackVoltage=380, IsolationResistance=20, NumBrickVoltageMin=17)
    )
    rows = fleet.telemetry("v")
    assert (rows.insulation_kohm.item(), rows.lowest_cell.item()) == (20, 17)


def test_every_point_of_a_viss_history_is_stored(fleet, import_log):
    answer = json.dumps({"action": "subscribe", "subscriptionId": "1", "ts": TIMES[0]})
    assert import_log(f"{answer}\n{VISS_HISTORY}\n").unreadable == 0
    rows = fleet.telemetry("v")
    np.testing.assert_array_equal(rows.current_a, [20] * 3)
    np.testing.assert_array_equal(rows.voltage_v, [380] * 3)
    assert rows.odometer_km[0] == 5000


def test_every_temperature_of_the_battery_data_format_is_stored(fleet, import_log):
    header = "Unix Time / s,Voltage / V,Current / A,Surface Temperature / degC,Temperature T2 / degC"
    import_log(f"{header}\n1740823200,3.7,1.0,31,70\n")
    rows = fleet.telemetry("v")
    assert (rows.temperature_c.item(), rows.probe_temperature_c.max()) == (31, 70)


@pytest.mark.parametrize(
    "pattern",
    [
        "{spaced}",
        "{packed} 2025-03-01 10:00:00",
        "{spaced} 2025-03-01 10:00:00",
        "2025-03-01 10:23:23 {spaced}",
        "2025-03-01 10:24:24 {dashed}",
        "connected\nsession is open\nreceived: {packed}",
    ],
)
def test_gbt_frames_are_found_however_they_are_logged(fleet, import_log, pattern):
    lines = []
    for frame in map(bytes.fromhex, FRAMES):
        lines.append(pattern.format(packed=frame.hex(), spaced=frame.hex(" ").upper(), dashed=frame.hex("-")))
    assert import_log("\n".join(lines), vehicle=None).unreadable == 0
    rows = fleet.telemetry(VIN)
    np.testing.assert_array_equal(rows.voltage_v, [380, 380.1])
    np.testing.assert_array_equal(rows.current_a, [20, 20])


JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from([*TIMES, "", "\ud800"]),
    lambda values: (
        st.lists(values, max_size=2)
        | st.dictionaries(st.sampled_from(["key", "value", "path", "dp", "ts", "Vin", "CreatedAt"]), values)
    ),
    max_leaves=6,
)


@settings(max_examples=80)
@given(
    sound=st.sampled_from([RECORDS[0], VISS_HISTORY, bytes.fromhex(FRAMES[0]).hex(" ")]),
    position=st.floats(0, 1),
    noise=st.text('{}[]",:0Fe -', max_size=4),
    data=JSON_VALUES,
)
def test_a_damaged_stream_raises_nothing_but_an_input_error(tmp_path_factory, sound, position, noise, data):
    start = int(position * len(sound))
    damaged = sound[:start] + noise + sound[start + len(noise) :]
    path = tmp_path_factory.getbasetemp() / "damaged-stream"
    path.write_text("\n".join([sound, sound, damaged, json.dumps({"data": data, "vin": VIN})]))
    with suppress(InputError), open_sheets(path, TableOptions()) as (sheet, *_):
        columns = range(len(sheet.head[0]))
        batches = list(sheet.read_fields(Header(sheet.head[0], 1), [], columns))
        assert sum(len(batch.frame) for batch in batches) >= 1
