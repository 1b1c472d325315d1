"""Batches sent over HTTP are stored once, checked for danger on arrival, or refused with a reason."""

import gzip
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from benchmarks.ingest import NAMEPLATE, minute
from packsight_compute.live.compaction import compact
from packsight_models.protocol.batches import BINARY_TYPE, from_binary, gunzip, to_binary, to_json
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import Telemetry, concatenate

BUS = "/api/v1/vehicles/depot%2Fbus 8"
BINARY = {"content-type": BINARY_TYPE, "content-encoding": "gzip"}


@pytest.fixture
def operator(client):
    """Return an operator's client, with the bus registered."""
    caller = client("operator")
    caller.put(BUS, json=NAMEPLATE).raise_for_status()
    return caller


@given(
    arrays(float, 9, elements=st.floats(allow_infinity=False) | st.decimals(-400, 400, places=2).map(float))
)
def test_the_binary_form_loses_no_digit(values):
    rows = Telemetry(minute(0).time[:9], {"current_a": values})
    np.testing.assert_array_equal(from_binary(gunzip(to_binary(rows))).signals["current_a"], values)


@given(st.integers(0, 900), st.binary(min_size=1, max_size=4))
def test_a_damaged_binary_batch_never_gives_ragged_rows_or_an_unexpected_error(position, noise):
    """A changed value can leave a valid batch, so either outcome is right. The next test needs a refusal."""
    content = gunzip(to_binary(minute(0).rows(slice(2))))
    try:
        rows = from_binary(content[:position] + noise + content[position + len(noise) :])
    except InputError:
        return
    assert all(len(values) == len(rows) for values in rows.signals.values())


@pytest.mark.parametrize("missing_bytes", [1, 8, 100])
def test_a_binary_batch_that_is_cut_short_is_refused(missing_bytes):
    content = gunzip(to_binary(minute(0)))
    with pytest.raises(InputError):
        from_binary(content[:-missing_bytes])


def test_batches_in_any_form_and_order_are_stored_once(operator, store):
    assert operator.put(f"{BUS}/batches/2", content=to_binary(minute(2)), headers=BINARY).json()["rows"] == 60
    operator.put(f"{BUS}/batches/0", json=to_json(minute(0)))
    assert compact(store) == 2
    assert operator.put(f"{BUS}/batches/2", json=to_json(minute(2))).json()["repeated"]
    assert operator.put(f"{BUS}/batches/2", json=to_json(minute(1))).status_code == 409
    operator.put(f"{BUS}/batches/1", json=to_json(minute(1)))
    assert compact(store) == 1
    stored = store.read("depot/bus 8")
    sent = concatenate([minute(k) for k in range(3)])
    np.testing.assert_array_equal(stored.signals["cell_voltage_v"], sent.signals["cell_voltage_v"])
    assert store.vehicle("depot/bus 8").spec.rated_ah == 150
    series = operator.get(f"{BUS}/series?signal=current_a&signal=cell_voltage_v_3&points=3").json()
    assert series["signals"]["current_a"]["max"] == [minute(k).signals["current_a"].max() for k in range(3)]


@pytest.mark.slow
def test_a_thermal_event_is_raised_on_arrival_even_if_late_and_the_analysis_keeps_that_alert(
    operator, store, fleet
):
    operator.put(f"{BUS}/batches/later", json=to_json(minute(5)))
    operator.put(f"{BUS}/batches/fire", json=to_json(minute(0, burning=True)))
    (alert,) = operator.get("/api/v1/alerts").json()["items"]
    assert (alert["kind"], alert["severity"], alert["cell"]) == ("thermal_event", "critical", 7)
    operator.patch(f"/api/v1/alerts/{alert['id']}", json={"state": "acknowledged"})
    compact(store)
    assert not fleet.analyze().failed
    (kept,) = fleet.alerts()
    assert (kept["id"], kept["state"]) == (alert["id"], "acknowledged")


@pytest.mark.parametrize(
    ("start_s", "sent_s"),
    [
        pytest.param(9.5e8, None, id="reset to 2000"),
        pytest.param(4e9, None, id="in the future"),
        pytest.param(1.6e9, 1.6e9 + 60, id="years behind when it sends"),
    ],
)
def test_a_wrong_clock_is_reported_and_spoils_nothing(operator, store, start_s, sent_s):
    headers = {"packsight-sent": str(sent_s)} if sent_s else {}
    receipt = operator.put(f"{BUS}/batches/a", json=to_json(minute(0, start_s)), headers=headers).json()
    assert receipt["set_aside"] == 60
    operator.put(
        f"{BUS}/batches/b",
        json=to_json(minute(0, burning=True)),
        headers={"packsight-sent": str(time.time())},
    )
    compact(store)
    assert store.vehicle("depot/bus 8").rows == 60
    alerts = operator.get("/api/v1/alerts").json()["items"]
    assert [alert["kind"] for alert in alerts] == ["thermal_event", "clock_fault"]
    assert operator.get(f"{BUS}/set-aside").json()["items"][0]["time"][0] == start_s


@pytest.mark.parametrize(
    ("request_parts", "status", "words"),
    [
        ({"content": bytes(3 << 20), "headers": BINARY}, 413, "KiB"),
        ({"content": iter([bytes(1 << 20)] * 3), "headers": BINARY}, 413, "KiB"),
        ({"content": gzip.compress(bytes(17 << 20)), "headers": BINARY}, 413, "unpacks"),
        ({"json": {"time": [1.7e9], "signals": {"cell_voltage_v": [[3.7] * 2001]}}}, 413, "2,000"),
        ({"content": to_binary(minute(0))[:-5], "headers": BINARY}, 400, "cut short"),
        ({"json": {"time": [1.7e9], "signals": {"amps": [1]}}}, 400, "no signal 'amps'"),
        ({"json": {"time": ["2024-01-01 10:00"], "signals": {"current_a": [1]}}}, 400, "offset"),
        ({"json": {"time": [1.7e9], "signals": {"current_a": [1, 2]}}}, 400, "one value"),
        ({"content": b"time,current_a", "headers": {"content-type": "text/csv"}}, 415, "application/json"),
    ],
)
def test_a_bad_batch_is_refused_with_its_cause_and_stores_nothing(
    operator, store, request_parts, status, words
):
    answer = operator.put(f"{BUS}/batches/1", **request_parts)
    assert answer.status_code == status
    assert words in answer.json()["detail"]
    assert compact(store) == 0


def test_lists_are_paged(operator):
    for name in "abc":
        operator.put(f"/api/v1/vehicles/{name}", json={"group": "north"})
    page = operator.get("/api/v1/vehicles?offset=1&limit=2").json()
    assert [item["id"] for item in page["items"]] == ["b", "c"]
    assert page["next_offset"] == 3


def test_the_api_documentation_needs_no_other_host(operator):
    assert "//" not in operator.get("/api/docs").text.replace("<!DOCTYPE", "")


def test_the_metrics_count_requests_by_route_and_the_batches_that_wait(operator):
    operator.get("/api/v1/vehicles")
    operator.put(f"{BUS}/batches/0", json=to_json(minute(0)))
    metrics = operator.get("/metrics").text
    assert 'packsight_request_seconds_count{route="vehicles",status="200"}' in metrics
    assert "packsight_inbox_batches 1.0" in metrics
