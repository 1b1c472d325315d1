"""MQTT messages are mapped as a file's rows are, or are kept with the reason why not."""

import json
import logging

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from packsight_compute.feeds.ledger import list_items
from packsight_compute.feeds.receiving import Message, Receiver
from packsight_compute.feeds.records import RecordMapper
from packsight_compute.feeds.topics import TopicPattern
from packsight_compute.live.compaction import compact
from packsight_ingest.formats import load_format
from packsight_models.protocol.errors import InputError

START_S = 1_714_557_600
TOPICS = ["records/{vehicle}", "values/{vehicle}/{column}", "fleet"]
MAPPING = """
version = 1
[time]
column = "stamp"
spelling = "%d.%m.%Y %H:%M:%S"
zone = "Europe/Berlin"
[signals]
current_a = { column = "v.b.current", unit = "A", sign = "discharge-positive", invalid = [9999] }
voltage_v = { column = "v.b.voltage", unit = "V", scale = 0.1 }
cell_voltage_v = { numbered = "v.b.cell {n}", unit = "mV" }
"""


def receiver_for(store, format="native"):
    patterns = [TopicPattern(topic) for topic in TOPICS]
    return Receiver(store, "mqtt://broker", patterns, RecordMapper(load_format(format)))


def message(topic, content, after_s=0.0, **flags):
    payload = content if isinstance(content, bytes) else json.dumps(content).encode()
    return Message(topic, payload, round(1e6 * (START_S + after_s)), **flags)


def stored(store, vehicle_id="bus"):
    compact(store)
    rows = store.read(vehicle_id)
    return rows.signals | {"after_s": rows.time.astype(np.int64) / 1e6 - START_S}


def refused(store):
    return list_items(store, 0, 100, "refused")


@pytest.fixture
def mapping(tmp_path):
    (tmp_path / "map.toml").write_text(MAPPING)
    return tmp_path / "map.toml"


def test_nested_records_are_read_with_a_mappings_names_times_units_and_sign(store, mapping):
    records = [
        {"stamp": "01.05.2024 12:00:00", "v": {"b": {"current": 50, "voltage": 3800, "cell 2": 3700}}},
        {"stamp": "01.05.2024 12:00:10", "v": {"b": {"current": 9999, "voltage": "3810"}}},
    ]
    receiver_for(store, mapping).store([message("records/bus", records, after_s=999)])
    rows = stored(store)
    np.testing.assert_array_equal(rows["after_s"], [0, 10])
    np.testing.assert_array_equal(rows["current_a"], [-50, np.nan])
    np.testing.assert_array_equal(rows["voltage_v"], [380, 381])
    np.testing.assert_allclose(rows["cell_voltage_v"][0], [np.nan, 3.7])


def test_values_that_come_together_on_their_own_topics_share_a_row(store, mapping):
    receiver = receiver_for(store, mapping)
    receiver.store([message("values/bus/v/b/current", 50), message("values/bus/v/p/speed", 80)])
    receiver.store([message("values/bus/v/b/voltage", 3800, 0.4), message("values/bus/v/b/current", 60, 10)])
    rows = stored(store)
    np.testing.assert_array_equal(rows["after_s"], [0, 10])
    np.testing.assert_array_equal(rows["current_a"], [-50, -60])
    np.testing.assert_array_equal(rows["voltage_v"], [380, np.nan])
    assert [item["name"] for item in list_items(store, 0, 9)] == ["values/bus/v/p/speed"]


def test_a_late_value_is_stored_only_if_it_has_its_own_time(store):
    receiver_for(store).store(
        [
            message("values/bus/current_a", {"value": 5, "ts": START_S}, 900, is_late=True),
            message("values/bus/cell_voltage_v", {"value": [3.7, None], "ts": START_S}, 900, is_late=True),
            message("values/bus/current_a", 6, 900, is_late=True),
            message("values/bus/current_a", 7, 900, is_retained=True),
        ]
    )
    rows = stored(store)
    assert (rows["after_s"].tolist(), rows["current_a"].tolist()) == ([0], [5])
    np.testing.assert_allclose(rows["cell_voltage_v"], [[3.7, np.nan]])
    assert [item["payload"] for item in refused(store)] == ["6"]


def test_percent_and_millivolts_are_followed_from_message_to_message_and_danger_is_raised(store, fleet):
    receiver = receiver_for(store)
    for step, percent in enumerate([3, 2, 1, 1, 1, 1]):
        record = {"vehicle": "bus", "time": START_S + 10 * step, "current_a": -20, "voltage_v": 280}
        receiver.store([message("fleet", record | {"bms_soc": percent, "cell_voltage_min_v": 1900 - step})])
    assert stored(store)["bms_soc"].tolist() == [0.03, 0.02, 0.01, 0.01, 0.01, 0.01]
    assert [alert["kind"] for alert in fleet.alerts()] == ["under_voltage"]


def test_teslas_own_records_are_read(store):
    data = [{"key": "PackCurrent", "value": {"doubleValue": -20}}]
    record = {"vin": "5YJ", "createdAt": "2024-05-01T10:00:00Z", "data": data}
    receiver_for(store, "tesla").store([message("fleet", record)])
    assert stored(store, "5YJ")["current_a"].tolist() == [-20]


@pytest.mark.parametrize(
    ("topic", "content", "words"),
    [
        ("records/bus", b'{"current_a": 1', "not a JSON object"),
        ("records/bus", {"amps": 1}, "none of the columns"),
        ("records/bus", {"time": "1970-01-01T00:00:05Z", "current_a": 1}, "is not a time"),
        ("values/bus/current_a", b"broken", "current_a is not a number"),
        ("fleet", {"current_a": 1}, "names no vehicle"),
        ("records/bus", {"cell_voltage_v": [3.7] * 5000}, "2,000|4,000"),
        ("records/bus", [{"current_a": 1}] * 20_001, "20,000 records"),
        ("records/bus", b" " * (2 << 20), "1,048,576 bytes"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_message_is_kept_with_its_reason_and_spoils_no_other(store, topic, content, words):
    good = [message("records/bus", {"time": START_S + step, "current_a": step}) for step in range(2)]
    bad = message(topic, content)
    receiver_for(store).store([good[0], bad, good[1]])
    assert stored(store)["current_a"].tolist() == [0, 1]
    (item,) = refused(store)
    assert any(word in item["message"] for word in words.split("|"))
    assert item["payload"] == bad.payload[: 1 << 20].decode()


@pytest.mark.parametrize("pattern", ["", "a/#/b", "bus-{vehicle}", "{vehicle}/{vehicle}", "a/{signal}"])
def test_a_wrong_topic_pattern_is_refused(pattern):
    with pytest.raises(InputError, match="mqtt_topics"):
        TopicPattern(pattern)


KEYS = st.sampled_from(
    ["time", "date", "vehicle", "current_a", "bms_soc", "cell_voltage_v", "value", "", "data"]
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.just(START_S) | st.text(max_size=5),
    lambda values: st.lists(values, max_size=3) | st.dictionaries(KEYS, values, max_size=4),
    max_leaves=6,
)


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    topic=st.sampled_from(["records/bus", "records/", "values/bus/current_a", "values/bus", "fleet"]),
    content=st.dictionaries(KEYS, VALUES, max_size=4) | VALUES | st.binary(max_size=9),
)
def test_no_message_gives_an_unexpected_error(store, caplog, topic, content):
    receiver_for(store).store([message(topic, content)])
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]
