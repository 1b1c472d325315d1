"""Cell health and alerts through the whole analysis, and an alert's life."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import cell_health
from packsight import InputError, open_fleet
from packsight_compute.alerts.lifecycle import list_alerts, raise_on_arrival, reconcile_alerts
from packsight_compute.operations.simulation import simulate_into
from packsight_compute.runtime.cluster import dask_client
from packsight_ingest.store import Store
from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Severity
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.protocol.signals import Telemetry
from packsight_models.simulator import balancing_rig
from packsight_models.simulator.faults import FAULTS, Fault
from packsight_models.simulator.plans import plan_fleet

START, DAY_S = np.datetime64("2024-04-01"), 86400.0
GIVEN = {
    0: "leak",
    1: "weak_cell",
    2: "loose_joint",
    3: "leak",
    4: "open_probe",
    5: "cooling",
    6: "modem",
    7: None,
    8: None,
}


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faulty")
    plans = [
        replace(plan, leaky_cell=None, fault=name and Fault(name, 25, 17, 0.8))
        for plan, name in zip(plan_fleet(len(GIVEN), 21), GIVEN.values(), strict=True)
    ]
    with Store(folder, create=True) as store, dask_client() as client:
        simulate_into(store, client, plans, START, 70)
    with open_fleet(folder) as fleet:
        assert not fleet.analyze().failed
        yield fleet, plans, {vehicle["id"]: vehicle for vehicle in fleet.report()["vehicles"]}


@pytest.mark.parametrize("number", GIVEN)
def test_each_fault_raises_one_alert_of_its_kind_and_a_healthy_vehicle_none(faulty, number):
    fleet, plans, report = faulty
    alerts = [a for a in report[plans[number].id]["alerts"] if a["kind"] != "warranty_risk"]
    assert [a["kind"] for a in alerts] == ([FAULTS[GIVEN[number]]] if GIVEN[number] else [])
    for alert in alerts:
        assert alert["cell"] == (17 if number < 4 else None)
        assert alert["time"] >= "2024-04-26"
        assert len(fleet.alert(alert["id"])["evidence"]["values"]) > 1


def test_the_figures_say_what_ails_the_cell_and_what_mending_it_gives(faulty):
    fleet, _, report = faulty
    leaky, weak, loose = (fleet.cells(name).row(16, named=True) for name in ("car-001", "van-002", "car-003"))
    assert leaky["self_discharge"] == pytest.approx(30 * 0.0052, rel=0.4)
    assert weak["capacity_low"] < -0.178 < weak["capacity"] * 0.7 < -0.08
    assert loose["resistance"] == pytest.approx(1.3, abs=0.25)
    assert report["car-001"]["pack_health"]["limiting_cell"] == 17
    assert report["car-001"]["pack_health"]["rebalancing_gain"]["value"] > 0.15
    weak_pack = report["van-002"]["pack_health"]
    assert weak_pack["replacing_gain"]["1"]["value"] > 0.1 > weak_pack["rebalancing_gain"]["value"]
    assert (report["bus-004"]["pack_health"]["route"], report["bus-004"]["weakest_cells"]) == (
        "extremes",
        [17],
    )


def test_each_cell_has_its_own_soc(faulty):
    soc = faulty[0].cell_soc("car-001", start="2024-06-01", end="2024-06-05")[20:].mean("time")
    assert soc.idxmin() == 17
    assert soc.median() - soc.min() > 0.1


def test_an_alerts_life_survives_analysis_and_a_limit_can_be_changed(faulty, packsight):
    fleet, _, report = faulty
    (alert,) = (a for a in fleet.alerts("van-006") if a["kind"] == "over_temperature")
    fleet.alert(alert["id"], state="acknowledged", note="Pump ordered")
    fleet.set_pack_type(report["van-006"]["pack_type"], limits={"hot_c": 50})
    assert fleet.analyze().analysed == ["van-002", "van-006"]
    after = fleet.alert(alert["id"])
    assert (after["state"], after["log"][0]["note"]) == ("acknowledged", "Pump ordered")
    assert after["first_time"] < alert["first_time"]
    for wrong in ({"hot": 50}, {"hot_c": 90}, {"cell_drift": 3}):
        with pytest.raises(InputError):
            fleet.set_pack_type(report["van-006"]["pack_type"], limits=wrong)


def test_cell_capacities_are_within_a_point_even_from_rough_sensors():
    scores = cell_health.score_fleets([6000], vehicles=4).filter(chemistry="nmc")
    assert scores["capacity"].max() < 1 < scores["spread"].min()
    assert scores["weakest_in_three"].min() == 100


@pytest.mark.parametrize(
    ("balancer", "route"), [(balancing_rig.ACTIVE, "bcr"), (balancing_rig.PASSIVE, "cell_voltages")]
)
def test_the_ratio_is_used_only_where_the_balancer_holds_the_cells_together(store, fleet, balancer, route):
    rows = balancing_rig.run_rig(balancer, 0, START, cycles=3)[0]
    flagged = Telemetry(
        rows.time, {name: v for name, v in rows.signals.items() if name != "balance_current_a"}
    )
    store.write("rig", [flagged], PackSpec(balancing_rig.RATED_AH, Chemistry.NMC, 6, "rig"))
    fleet.analyze()
    assert "--balancer" in fleet.report()["vehicles"][0]["pack_health"]["why_not_bcr"]
    fleet.set_pack_type(
        "rig", balancer_a=(balancing_rig.DUTY * balancer.on_a, balancing_rig.DUTY * balancer.others_a)
    )
    fleet.analyze()
    (found,) = fleet.report()["vehicles"]
    assert (found["pack_health"]["route"], found["weakest_cells"][0]) == (route, 1)
    truth = balancing_rig.CAPACITIES_AH / np.median(balancing_rig.CAPACITIES_AH) - 1
    np.testing.assert_allclose(fleet.cells("rig")["capacity"], truth, atol=0.015 if route == "bcr" else 0.03)


def spell(first_day, last_day, kind=AlertKind.OVER_VOLTAGE, severity=Severity.WARNING, cleared=False):
    return Finding(
        kind, severity, 3, first_day * DAY_S, last_day * DAY_S, "", AlertEvidence("V", [], []), cleared
    )


def states(store):
    return sorted((alert.id, alert.state.value, alert.severity.value) for alert in list_alerts(store))


def test_a_resolved_event_stays_so_until_it_happens_again(store, fleet):
    raise_on_arrival(store, "a", [spell(1, 1)])
    fleet.alert(1, state="resolved")
    reconcile_alerts(store, "a", [spell(1, 1)], list(AlertKind), 2 * DAY_S)
    assert states(store) == [(1, "resolved", "warning")]
    raise_on_arrival(store, "a", [spell(3, 3)])
    raise_on_arrival(store, "a", [spell(90, 90)])
    assert states(store) == [(1, "open", "warning"), (2, "open", "warning")]


def test_an_acknowledged_alert_opens_again_when_it_gets_worse(store, fleet):
    raise_on_arrival(store, "a", [spell(1, 1)])
    fleet.alert(1, state="acknowledged")
    raise_on_arrival(store, "a", [spell(2, 2)])
    assert states(store) == [(1, "acknowledged", "warning")]
    raise_on_arrival(store, "a", [spell(3, 3, severity=Severity.CRITICAL)])
    reconcile_alerts(store, "a", [spell(1, 2)], list(AlertKind), 2.5 * DAY_S)
    assert states(store) == [(1, "open", "critical")]


def test_a_standing_condition_ends_by_itself_and_an_unseen_alert_is_withdrawn(store):
    reconcile_alerts(
        store, "a", [spell(1, 5, AlertKind.CELL_OFFSET), spell(2, 2)], list(AlertKind), 5 * DAY_S
    )
    reconcile_alerts(
        store, "a", [spell(1, 6, AlertKind.CELL_OFFSET, cleared=True)], list(AlertKind), 9 * DAY_S
    )
    assert states(store) == [(1, "resolved", "warning")]
