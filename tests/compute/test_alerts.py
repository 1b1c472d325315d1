"""Simulated faults, through the whole analysis, to cell figures and alerts."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from benchmarks import cell_health
from packsight import Fleet, InputError, open_fleet
from packsight_compute.operations.simulation import Truth, simulate_into
from packsight_compute.runtime.cluster import dask_client
from packsight_ingest.store import Store
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.protocol.signals import Telemetry
from packsight_models.simulator import balancing_rig
from packsight_models.simulator.faults import Fault
from packsight_models.simulator.plans import plan_fleet

pytestmark = pytest.mark.slow

START = np.datetime64("2024-04-01")
FAULT_DAY = 25
FAULT_DATE = "2024-04-26"
FAULTY_CELL = 17
FAULT_SIZE = 0.8
FAULT_BY_VEHICLE = {
    "car-001": "leak",
    "van-002": "weak_cell",
    "car-003": "loose_joint",
    "bus-004": "leak",
    "car-005": "open_probe",
    "van-006": "cooling",
    "car-007": "modem",
    "bus-008": None,
    "car-009": None,
}


@dataclass
class FaultyFleet:
    fleet: Fleet
    report: dict[str, dict]
    truth: dict[str, Truth]

    def faulty_cell(self, vehicle_id):
        return self.fleet.cells(vehicle_id).row(FAULTY_CELL - 1, named=True)

    def fault_alerts(self, vehicle_id):
        """Leave out warranty risks, which an old but sound pack also has."""
        return [alert for alert in self.report[vehicle_id]["alerts"] if alert["kind"] != "warranty_risk"]


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    """Nine vehicles for 70 days, with the faults of `FAULT_BY_VEHICLE` and no others."""
    folder = tmp_path_factory.mktemp("faulty")
    plans = []
    for plan in plan_fleet(len(FAULT_BY_VEHICLE), 21):
        name = FAULT_BY_VEHICLE[plan.id]
        fault = Fault(name, FAULT_DAY, FAULTY_CELL, FAULT_SIZE) if name else None
        plans.append(replace(plan, leaky_cell=None, fault=fault))
    with Store(folder, create=True) as store, dask_client() as client:
        truth = simulate_into(store, client, plans, START, 70)
    with open_fleet(folder) as fleet:
        assert not fleet.analyze().failed
        report = {vehicle["id"]: vehicle for vehicle in fleet.report()["vehicles"]}
        yield FaultyFleet(fleet, report, truth)


@pytest.mark.parametrize(
    ("vehicle_id", "kind", "cell"),
    [
        ("car-001", "cell_drift", FAULTY_CELL),
        ("van-002", "cell_capacity", FAULTY_CELL),
        ("car-003", "cell_resistance", FAULTY_CELL),
        ("bus-004", "cell_drift", FAULTY_CELL),
        ("car-005", "sensor_fault", None),
        ("van-006", "over_temperature", None),
        ("car-007", "silent", None),
    ],
)
def test_each_fault_raises_one_alert_of_its_kind_with_evidence(faulty, vehicle_id, kind, cell):
    (alert,) = faulty.fault_alerts(vehicle_id)
    assert alert["kind"] == kind
    assert alert["cell"] == cell
    assert alert["time"] >= FAULT_DATE
    assert len(faulty.fleet.alert(alert["id"])["evidence"]["values"]) > 1


@pytest.mark.parametrize("vehicle_id", ["bus-008", "car-009"])
def test_a_healthy_vehicle_raises_no_alert(faulty, vehicle_id):
    assert faulty.fault_alerts(vehicle_id) == []


def test_a_leaking_cell_shows_its_self_discharge_and_the_gain_from_rebalancing(faulty):
    # At this size of fault the simulator drains 0.52% a day.
    assert faulty.faulty_cell("car-001")["self_discharge"] == pytest.approx(30 * 0.0052, rel=0.4)
    pack = faulty.report["car-001"]["pack_health"]
    assert pack["limiting_cell"] == FAULTY_CELL
    assert pack["rebalancing_gain"]["value"] > 0.15


def test_a_weak_cell_shows_its_lost_capacity_within_its_interval(faulty):
    """The van is LFP, whose cells differ visibly only near empty and full.

    The tracker's linear model errs by 12% of a figure, which here is about 2 points. With the filter's own
    uncertainty and its allowance for a curve that fits badly, it expects an error of 3.3 points, or 5.5
    points at 90%. The estimate must be that near, and its interval must not be much wider.
    """
    true_ah = faulty.truth["van-002"].cell_capacity_ah
    true_capacity = true_ah[FAULTY_CELL - 1] / np.median(true_ah) - 1
    cell = faulty.faulty_cell("van-002")
    assert cell["capacity"] == pytest.approx(true_capacity, abs=0.055)
    assert cell["capacity_low"] < true_capacity < cell["capacity_high"]
    assert (cell["capacity_high"] - cell["capacity_low"]) / 2 < 0.06


def test_a_weak_cell_is_worth_replacing_and_not_rebalancing(faulty):
    pack = faulty.report["van-002"]["pack_health"]
    assert pack["replacing_gain"]["1"]["value"] > 0.1
    assert pack["rebalancing_gain"]["value"] < 0.1


def test_a_loose_joint_shows_as_resistance(faulty):
    # At this size of fault the simulator adds 130% to the cell's resistance.
    assert faulty.faulty_cell("car-003")["resistance"] == pytest.approx(1.3, abs=0.25)


def test_a_pack_that_reports_only_extremes_names_its_leaking_cell(faulty):
    bus = faulty.report["bus-004"]
    assert bus["pack_health"]["route"] == "extremes"
    assert bus["weakest_cells"] == [FAULTY_CELL]


def test_the_leaking_cell_has_the_lowest_soc(faulty):
    soc = faulty.fleet.cell_soc("car-001", start="2024-06-01", end="2024-06-05")
    settling_rows = 20
    mean_soc = soc[settling_rows:].mean("time")
    assert mean_soc.idxmin() == FAULTY_CELL
    assert mean_soc.median() - mean_soc.min() > 0.1


def test_an_acknowledged_alert_survives_an_analysis_with_a_lower_limit(faulty):
    fleet = faulty.fleet
    (before,) = (alert for alert in fleet.alerts("van-006") if alert["kind"] == "over_temperature")
    fleet.alert(before["id"], state="acknowledged", note="Pump ordered")

    fleet.set_pack_type(faulty.report["van-006"]["pack_type"], limits={"hot_c": 50})
    assert fleet.analyze().analysed == ["van-002", "van-006"]

    after = fleet.alert(before["id"])
    assert after["state"] == "acknowledged"
    assert after["log"][0]["note"] == "Pump ordered"
    assert after["first_time"] < before["first_time"]


@pytest.mark.parametrize(
    "limits",
    [{"hot": 50}, {"hot_c": 90}, {"cell_drift": 3}],
    ids=["unknown name", "above the critical limit", "per cent for a fraction"],
)
def test_a_wrong_limit_is_refused(faulty, limits):
    with pytest.raises(InputError):
        faulty.fleet.set_pack_type(faulty.report["van-006"]["pack_type"], limits=limits)


def test_cell_capacities_are_within_a_point_even_from_rough_sensors():
    scores = cell_health.score_fleets([6000], vehicles=4).filter(chemistry="nmc")
    assert scores["capacity"].max() < 1
    # Calling all cells equal would err by their spread, and so would fail the bound above.
    assert scores["spread"].min() > 1
    assert scores["weakest_in_three"].min() == 100


@pytest.mark.parametrize(
    ("balancer", "route", "tolerance"),
    [(balancing_rig.ACTIVE, "bcr", 0.015), (balancing_rig.PASSIVE, "cell_voltages", 0.03)],
    ids=["active", "passive"],
)
def test_the_balancing_current_ratio_is_used_only_if_the_balancer_holds_the_cells_together(
    store, fleet, balancer, route, tolerance
):
    rows = balancing_rig.run_rig(balancer, 0, START, cycles=3)[0]
    without_currents = {name: values for name, values in rows.signals.items() if name != "balance_current_a"}
    spec = PackSpec(rated_ah=balancing_rig.RATED_AH, chemistry=Chemistry.NMC, series=6, pack_type="rig")
    store.write("rig", [Telemetry(rows.time, without_currents)], spec)
    fleet.analyze()
    assert "--balancer" in fleet.report()["vehicles"][0]["pack_health"]["why_not_bcr"]

    nominal_a = (balancing_rig.DUTY * balancer.on_a, balancing_rig.DUTY * balancer.others_a)
    fleet.set_pack_type("rig", balancer_a=nominal_a)
    fleet.analyze()

    (rig,) = fleet.report()["vehicles"]
    assert rig["pack_health"]["route"] == route
    assert rig["weakest_cells"][0] == 1
    true_capacity = balancing_rig.CAPACITIES_AH / np.median(balancing_rig.CAPACITIES_AH) - 1
    np.testing.assert_allclose(fleet.cells("rig")["capacity"], true_capacity, atol=tolerance)
