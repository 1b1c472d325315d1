"""The safety rules raise the same alerts on import, on arrival and on board, whatever else goes wrong."""

import json
import time
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from packsight_compute.alerts.lifecycle import list_alerts
from packsight_compute.analysis import fleet_pipeline, safety_pass
from packsight_compute.analysis.safety_pass import check_safety, vehicles_to_check
from packsight_compute.auth import tokens
from packsight_compute.inventory.devices import register
from packsight_compute.inventory.pack_changes import take_pack_out
from packsight_compute.live.agent_alerts import record_status
from packsight_compute.live.compaction import compact
from packsight_compute.live.inbox import Inbox, IncomingBatch
from packsight_edge.alert_log import AlertLog
from packsight_edge.onboard import OnboardEstimators
from packsight_ingest.store import segment_update
from packsight_models.deployment.bundle import Bundle
from packsight_models.protocol.batches import to_binary
from packsight_models.protocol.errors import StorageError
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.protocol.signals import Telemetry
from tests.models.safety_logs import START_S, log

CASES = Path(__file__).parents[1] / "cases" / "safety"
EXPECTED = json.loads((CASES / "expected.json").read_text())
NMC = PackSpec(rated_ah=100, chemistry=Chemistry.NMC, series=96)
T = np.arange(30) * 10
FIRE = {"temperature_max_c": 80, "temperature_min_c": 50}


def nameplate(case):
    stated = EXPECTED[case]
    return PackSpec(stated["rated_ah"], Chemistry(stated["chemistry"]), stated["series"])


def expected_alerts(case):
    return sorted((alert["kind"], alert["severity"]) for alert in EXPECTED[case]["alerts"])


def read_case(case):
    table = pl.read_csv(CASES / case, infer_schema=False).cast(pl.Float64)
    cells = table.select("^cell_voltage_v_.*$")
    signals = {column.name: column.to_numpy() for column in table.drop("time", *cells.columns)}
    if cells.width:
        signals["cell_voltage_v"] = cells.to_numpy().astype(np.float32)
    return Telemetry((table["time"].to_numpy() * 1e6).astype("datetime64[us]"), signals)


def batches(rows, size):
    return [rows.rows(slice(start, start + size)) for start in range(0, len(rows), size)]


def send(store, rows, size, clock_error_s=None, vehicle="bus"):
    inbox = Inbox(store)
    for batch in batches(rows, size):
        sent_us = None if clock_error_s is None else round((time.time() + clock_error_s) * 1e6)
        arrival = IncomingBatch(vehicle, str(batch.time[0]), batch, to_binary(batch), sent_us)
        (receipt,) = inbox.take([arrival])
        assert receipt["rows"] == len(batch)


def run_on_board(rows, spec, size):
    """Return the agent's alerts. It is restarted after each batch."""
    alerts = AlertLog([])
    saved = None
    for batch in batches(rows, size):
        estimators = OnboardEstimators(Bundle.generic(spec), spec, None, saved)
        for finding in estimators.update(mask_invalid(batch))[1]:
            alerts.record(finding)
        saved = json.loads(json.dumps(estimators.to_dict()))
    return alerts.entries


def raised(store):
    return sorted((alert.kind.value, alert.severity.value) for alert in list_alerts(store))


def ending_now(clock_error_s=0, **changes):
    return log(T + time.time() + clock_error_s - START_S - T[-1] - 1, **changes)


@pytest.mark.parametrize("case", EXPECTED)
def test_a_dangerous_log_raises_its_alerts_on_import(fleet, store, case):
    stated = {name: EXPECTED[case][name] for name in ("rated_ah", "chemistry", "series")}
    fleet.import_files(CASES / case, vehicle="bus", **stated)
    assert raised(store) == expected_alerts(case)
    assert not any("check --" in alert.message for alert in list_alerts(store))


@pytest.mark.parametrize("size", [4, 500])
@pytest.mark.parametrize("case", EXPECTED)
def test_a_dangerous_log_raises_its_alerts_on_arrival_and_the_stored_rows_bear_them_out(store, case, size):
    register(store, "bus", nameplate(case))
    send(store, read_case(case), size)
    assert raised(store) == expected_alerts(case)
    on_arrival = [(alert.id, alert.state, alert.time, alert.last_time) for alert in list_alerts(store)]
    compact(store)
    check_safety(store, "bus")
    assert [
        (alert.id, alert.state, alert.time, alert.last_time) for alert in list_alerts(store)
    ] == on_arrival


@pytest.mark.parametrize("size", [2, 300])
@pytest.mark.parametrize("case", EXPECTED)
def test_a_dangerous_log_raises_its_alerts_on_board(case, size):
    entries = run_on_board(read_case(case), nameplate(case), size)
    assert sorted((entry["kind"], entry["severity"]) for entry in entries) == expected_alerts(case)


@pytest.mark.parametrize(
    ("clock_error_s", "states_its_clock"), [(-660, True), (3600, False), (-8e8, False), (1.7e12, False)]
)
def test_a_danger_is_told_whatever_the_clock_says_and_both_alerts_last(
    store, clock_error_s, states_its_clock
):
    register(store, "bus", NMC)
    rows = ending_now(clock_error_s, temperature_max_c=32, temperature_min_c=32)
    send(store, rows, 1, clock_error_s if states_its_clock else None)
    ids = sorted(alert.id for alert in list_alerts(store))
    compact(store)
    store.write("bus", [log(T + time.time() - START_S + 60)])
    check_safety(store, "bus")

    alerts = list_alerts(store)
    assert raised(store) == [("clock_fault", "warning"), ("over_temperature", "warning")]
    assert sorted(alert.id for alert in alerts) == ids
    assert all(alert.state == "open" and abs(alert.last_s - time.time()) < 600 for alert in alerts)


@pytest.mark.slow
def test_a_new_vehicles_wrong_clock_is_one_alert_however_often_it_is_compacted(store, client):
    operator = client("operator")
    register(store, "bus", NMC)
    for path in sorted((CASES.parent / "clock").iterdir()):
        receipt = operator.put(f"/api/v1/vehicles/bus/batches/{path.stem}", json=json.loads(path.read_text()))
        assert receipt.json()["set_aside"] > 0
        compact(store)
        assert [(alert.id, alert.kind, alert.state) for alert in list_alerts(store)] == [
            (1, "clock_fault", "open")
        ]


@pytest.mark.slow
def test_the_status_of_the_first_releases_agent_raises_its_alert(store, client):
    register(store, "bus", NMC)
    agent = client(token=tokens.issue(store, tokens.TokenKind.VEHICLE, "bus")["token"])
    now_s = time.time()
    entry = {"kind": "thermal_event", "severity": "critical", "cell": 7, "first_s": now_s, "last_s": now_s}
    status = {
        "bundle": 0,
        "alerts": [entry | {"message": "Hottest probe: 106 °C, against a limit of 55 °C."}],
    }
    agent.put("/api/v1/vehicles/bus/status", json=status).raise_for_status()
    assert [(alert.title, alert.severity) for alert in list_alerts(store)] == [
        ("Thermal event: cell 7", "critical")
    ]


def test_late_rows_that_come_one_at_a_time_still_meet_a_hold_time(store):
    register(store, "bus", NMC)
    send(store, log(T + 86_400), 30)
    send(store, log(T, temperature_max_c=45, temperature_min_c=45), 1)
    assert raised(store) == [("over_temperature", "critical")]


def test_the_first_version_of_the_live_state_is_resumed(store):
    register(store, "bus", NMC)
    store.devices.record_arrival("bus", 0, {"version": 1, "memory": [START_S - 10, *[None] * 51]})
    send(store, log(T, **FIRE), 30)
    assert raised(store) == [("thermal_event", "critical")]


@pytest.mark.parametrize("clock_error_s", [0, -8e8])
def test_an_agents_alert_is_raised_once_although_its_rows_never_come(store, fleet, clock_error_s):
    register(store, "bus", NMC)
    status = {"bundle": 0, "alerts": run_on_board(ending_now(clock_error_s, **FIRE), NMC, 300)}
    record_status(store, "bus", status)
    (alert,) = list_alerts(store)
    assert (alert.kind, alert.severity) == ("thermal_event", "critical")
    assert abs(alert.last_s - time.time()) < 600

    fleet.alert(alert.id, state="resolved")
    record_status(store, "bus", status)
    assert [alert.state for alert in list_alerts(store)] == ["resolved"]


def test_an_agents_alert_and_the_servers_own_are_one(store):
    register(store, "bus", NMC)
    rows = ending_now(**FIRE)
    send(store, rows, 30)
    record_status(store, "bus", {"bundle": 0, "alerts": run_on_board(rows, NMC, 300)})
    assert raised(store) == [("thermal_event", "critical")]


def test_a_stuck_probes_alert_turns_into_a_sensor_fault_and_is_not_sent_again(store, fleet):
    register(store, "bus", NMC)
    elapsed_s = np.arange(100) * 300
    rows = log(elapsed_s, temperature_max_c=99.0 * (elapsed_s > 900))
    send(store, rows.rows(slice(20)), 10)
    (alert,) = fleet.alerts()
    assert (alert["title"], alert["severity"]) == ("Thermal event, or a faulty sensor", "warning")
    fleet.alert(alert["id"], state="acknowledged")

    send(store, rows.rows(slice(20, None)), 10)
    (later,) = fleet.alerts()
    assert (later["id"], later["title"], later["state"]) == (alert["id"], "Sensor fault", "acknowledged")
    assert [entry["kind"] for entry in run_on_board(rows, NMC, 10)] == ["sensor_fault"]


def test_a_pack_stated_as_lfp_keeps_its_limits_whatever_its_voltage_and_its_type(store, fleet):
    store.write("car", [log(T)], PackSpec(100, Chemistry.NMC, 96, pack_type="mixed"))
    fleet.set_pack_type("mixed", limits={"cell_high_v": 4.25, "cell_critical_high_v": 4.35})
    rows = log(T, cell_voltage_min_v=0.1, cell_voltage_max_v=0.1, voltage_v=9.6)
    store.write("bus", [rows], PackSpec(100, Chemistry.LFP, 96, pack_type="mixed"))
    check_safety(store, "bus")
    (alert,) = list_alerts(store)
    assert (alert.kind, alert.severity) == ("over_voltage", "critical")
    assert "check --chemistry" in alert.message


def test_a_former_pack_is_judged_by_its_own_nameplate(store):
    elapsed_s = np.arange(120) * 10
    # Both packs are at 4.1 V a cell. That is normal for the first, and an overcharge for the second.
    store.write("bus", [log(elapsed_s, cell_voltage_min_v=0.2, cell_voltage_max_v=0.2, voltage_v=19.2)], NMC)
    take_pack_out(store, "bus", np.datetime64(START_S + 600, "s").astype("datetime64[us]"))
    store.register("bus", PackSpec(chemistry=Chemistry.LFP))
    check_safety(store, "bus")
    (alert,) = list_alerts(store)
    assert (alert.kind, alert.first_s) == ("over_voltage", START_S + 620)


@pytest.mark.slow
def test_a_vehicle_whose_analysis_fails_is_still_checked(store, fleet, monkeypatch):
    monkeypatch.setattr(fleet_pipeline, "load_pack_type_models", lambda *arguments: 1 / 0)
    lfp_cells = {"cell_voltage_min_v": -0.6, "cell_voltage_max_v": -0.6, "voltage_v": -57.6}
    for vehicle_id in ("car-1", "car-2"):
        store.write(vehicle_id, [log(T, **FIRE)], PackSpec(100, Chemistry.NMC, 96, pack_type="mixed"))
    store.write("bus", [log(T, **FIRE, **lfp_cells)], PackSpec(100, Chemistry.LFP, 96, pack_type="mixed"))
    failed = fleet.analyze().failed
    assert "chemistry" in failed["bus"]
    assert "ZeroDivisionError" in failed["car-1"]
    shown = [[alert["kind"] for alert in vehicle["alerts"]] for vehicle in fleet.report()["vehicles"]]
    assert shown == [["thermal_event"]] * 3


def test_the_rules_run_even_if_the_layout_cannot_be_inferred(store, monkeypatch):
    monkeypatch.setattr(safety_pass, "find_layout", lambda store, vehicle: 1 / 0)
    store.write("bus", [log(T, **FIRE)], NMC)
    check_safety(store, "bus")
    assert raised(store) == [("thermal_event", "critical")]


def test_the_rules_run_on_board_even_if_the_last_estimator_fails(monkeypatch):
    estimators = OnboardEstimators(Bundle.generic(NMC), NMC, None, None)
    monkeypatch.setattr(estimators.soc_estimator, "run", lambda *arguments: 1 / 0)
    soc, findings = estimators.update(log(T, **FIRE))
    assert np.isnan(soc).all()
    assert [finding.kind for finding in findings] == ["thermal_event"]


@pytest.fixture
def small_segments(monkeypatch):
    monkeypatch.setattr(segment_update, "_MAX_SEGMENT_ROWS", 40)


@pytest.mark.usefixtures("small_segments")
def test_a_damaged_segment_hides_nothing_in_the_others(store):
    elapsed_s = np.arange(120) * 10
    store.write(
        "bus", [log(elapsed_s, **{name: size * (elapsed_s > 1000) for name, size in FIRE.items()})], NMC
    )
    for chunk in (store.root / store.segments("bus")[0].id / "current_a").glob("c*"):
        chunk.write_bytes(b"damaged")
    with pytest.raises(StorageError, match="damaged"):
        check_safety(store, "bus")
    assert raised(store) == [("thermal_event", "critical")]


@pytest.mark.usefixtures("small_segments")
def test_a_resumed_check_reads_only_new_segments_and_finds_what_a_full_one_does(store, fleet, monkeypatch):
    elapsed_s = np.arange(240) * 10
    rows = log(elapsed_s, insulation_kohm=-1990.0 * (elapsed_s > 700))
    store.write("bus", [rows.rows(slice(120))], NMC)
    check_safety(store, "bus")
    assert vehicles_to_check(store, full=False) == []
    store.write("bus", [rows.rows(slice(120, None))])
    assert [vehicle.id for vehicle in vehicles_to_check(store, full=False)] == ["bus"]

    read_ids = []
    read = store.files.read

    def recording_read(segment, *bounds, **options):
        if options.get("signals") == safety_pass.SAFETY_SIGNALS:
            read_ids.append(segment.id)
        return read(segment, *bounds, **options)

    monkeypatch.setattr(store.files, "read", recording_read)
    check_safety(store, "bus")
    assert read_ids == [segment.id for segment in store.segments("bus")[2:]]
    resumed = list_alerts(store)
    check_safety(store, "bus", resume=False)
    assert list_alerts(store) == resumed
    assert raised(store) == [("insulation", "critical")]
