"""Batches and agents get the checks that files get, and both the sender and the operator are told."""

import json

import numpy as np
import pytest

from benchmarks.agents import RunningAgent
from packsight_compute.live.compaction import compact
from packsight_edge.spool import Spool
from packsight_models.protocol.batches import from_binary, gunzip

BUS = "/api/v1/vehicles/bus"
NAMEPLATE = {"rated_ah": 150, "chemistry": "nmc", "series": 96}
TIME_S = (1_714_557_600 + 10 * np.arange(30)).tolist()
OVERCHARGE = {
    "current_a": [20] * 30,
    "voltage_v": np.linspace(392, 394, 30).tolist(),
    "bms_soc": [99] * 30,
    "cell_voltage_min_v": [4050] * 30,
    "cell_voltage_max_v": list(range(4300, 4600, 10)),
}
"""In percent and millivolts."""


@pytest.fixture
def operator(client):
    caller = client("operator")
    caller.put(BUS, json=NAMEPLATE).raise_for_status()
    return caller


def send(operator, signals):
    return operator.put(f"{BUS}/batches/1", json={"time": TIME_S, "signals": signals})


def alerts(operator):
    return {(alert["kind"], alert["severity"]) for alert in operator.get("/api/v1/alerts").json()["items"]}


def test_percent_and_millivolts_are_converted_and_the_overvoltage_is_raised(operator, store):
    receipt = send(operator, OVERCHARGE).json()
    assert receipt["converted"] == {
        "bms_soc": "percent",
        "cell_voltage_min_v": "mV",
        "cell_voltage_max_v": "mV",
    }
    assert alerts(operator) == {("over_voltage", "critical")}
    assert send(operator, OVERCHARGE).json()["repeated"]
    compact(store)
    stored = store.read("bus").signals
    assert (stored["bms_soc"][-1], stored["cell_voltage_max_v"][-1]) == (0.99, 4.59)


def test_a_batch_in_an_unknown_unit_is_refused_and_its_danger_is_still_raised(operator, store):
    answer = send(operator, OVERCHARGE | {"temperature_max_c": np.linspace(298, 301, 30).tolist()})
    assert answer.status_code == 400
    assert "temperature_max_c make no sense in degC" in answer.json()["detail"]
    assert alerts(operator) == {("over_voltage", "critical"), ("invalid_data", "warning")}
    assert compact(store) == 0
    assert send(operator, OVERCHARGE).json()["rows"] == 30


def test_masked_values_and_a_reversed_current_are_told_to_the_sender_and_the_operator(operator):
    discharge_a = np.random.default_rng(0).uniform(0, 200, 30)
    soc = 0.8 - np.cumsum(discharge_a) * 10 / 3600 / 150
    signals = {
        "current_a": discharge_a.tolist(),
        "voltage_v": (380 - 0.1 * discharge_a).tolist(),
        "bms_soc": soc.tolist(),
        "temperature_c": [25] * 28 + [255] * 2,
    }
    receipt = send(operator, signals).json()
    assert receipt["masked"] == {"temperature_c": 2}
    assert "current_a is reversed" in receipt["warnings"][0]
    assert alerts(operator) == {("reversed_current", "warning")}
    (sender,) = operator.get("/api/v1/feeds/senders").json()["items"]
    assert (sender["masked"], sender["warnings"]) == (receipt["masked"], receipt["warnings"])


def test_the_operator_sees_that_an_agents_source_gives_no_rows(client, operator):
    code = client("admin").post(f"{BUS}/enrolment-code").json()["code"]
    token = client(token=code).post("/api/v1/enrolment", json=NAMEPLATE).json()["token"]
    client(token=token).put(f"{BUS}/status", json={"bundle": 0, "source_problem": "No rows."})
    assert operator.get("/api/v1/feeds/senders").json()["items"][0]["warnings"] == ["No rows."]


@pytest.mark.slow
def test_an_agent_converts_on_board_and_reports_a_source_with_no_rows(tmp_path):
    agent = RunningAgent(tmp_path, "http://127.0.0.1:1")
    agent.do("run", stdin="")
    assert "ended with no rows" in json.loads(agent.do("status", "--json").stdout)["source_problem"]

    records = [{"time": TIME_S[n]} | {name: OVERCHARGE[name][n] for name in OVERCHARGE} for n in range(30)]
    assert "over_voltage, critical" in agent.do("run", stdin="\n".join(map(json.dumps, records))).stderr
    status = json.loads(agent.do("status", "--json").stdout)
    assert (status["converted"]["bms_soc"], status["source_problem"]) == ("percent", None)
    spool = Spool(agent.state, 200)
    spool.seal()
    assert from_binary(gunzip(spool.next().body)).signals["bms_soc"][0] == 0.99
