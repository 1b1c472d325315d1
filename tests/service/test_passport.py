"""A battery passport is complete once the operator has declared what telemetry cannot give."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from packsight_compute.alerts.lifecycle import raise_on_arrival
from packsight_compute.inventory.pack_changes import move_pack
from packsight_compute.reports.passport import passport
from packsight_compute.reports.passport_declarations import read_declaration
from packsight_compute.reports.passport_fields import PackTypeDeclaration, VehicleDeclaration
from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Severity
from packsight_models.protocol.errors import InputError

MANUAL = (Path(__file__).parents[2] / "docs/operators/passport.md").read_text()
OF_PACK_TYPE, OF_VEHICLE = (
    json.loads(example) for example in re.findall(r"```json\n(.*?)```", MANUAL, re.S)[:2]
)

# The names that PerformanceAndDurability 1.2.1 of the Battery Pass data model does not mark as optional.
REQUIRED = {
    "batteryTechicalProperties": """
        cRateLifeCycleTest capacityThresholdForExhaustion expectedLifetime expectedNumberOfCycles
        initialInternalResistance initialSelfDischarge lifetimeReferenceTest maximumVoltage minimumVoltage
        nominalVoltage originalPowerCapability powerCapabilityRatio powerFade ratedCapacity ratedEnergy
        ratedMaximumPower roundTripEfficiencyFade roundTripEfficiencyat50PerCentCycleLife roundtripEfficiency
        temperatureRangeIdleState
    """,
    "batteryCondition": """
        capacityFade capacityThroughput currentSelfDischargingRate energyThroughput evolutionOfSelfDischarge
        internalResistanceIncrease negativeEvents numberOfFullCycles remainingCapacity remainingEnergy
        remainingPowerCapability remainingRoundTripEnergyEfficiency stateOfCertifiedEnergy stateOfCharge
        temperatureInformation
    """,
}


def absent_fields(document):
    return {
        f"{section}.{name}"
        for section, names in REQUIRED.items()
        for name in names.split()
        if document[section].get(name) is None
    }


@pytest.fixture
def buses(fleet, tmp_path):
    """Two buses of one pack type, each with an hour of discharge at 10 A, and no analysis."""
    rows = "".join(f"{1717164000 + time_s},-10,400,25\n" for time_s in range(0, 3601, 10))
    (tmp_path / "log.csv").write_text("time,current_a,voltage_v,temperature_c\n" + rows)
    for vehicle in ("bus-1", "bus-2"):
        fleet.import_files(tmp_path / "log.csv", vehicle=vehicle, rated_ah=150, pack_type="city")


def dated(name, value):
    return {name: {f"{name}Value": value, "lastUpdate": "2026-03-01"}}


def test_it_names_exactly_the_required_fields_that_it_lacks(buses, store):
    document = passport(store, "bus-1")
    assert set(document["missing"]) == absent_fields(document)
    assert "batteryCondition.remainingPowerCapability" in document["missing"]
    assert document["batteryTechicalProperties"] == {"ratedCapacity": 150}
    assert any("not a valid Battery Pass document" in note for note in document["notes"])


def test_declarations_complete_it_but_replace_no_estimate(buses, client):
    admin = client("admin")
    condition = OF_VEHICLE["batteryCondition"] | dated("capacityThroughput", 999)
    for name in ("capacityFade", "numberOfFullCycles", "remainingCapacity", "remainingEnergy"):
        condition |= dated(name, 10)
    condition |= dated("stateOfCertifiedEnergy", 90) | dated("stateOfCharge", 50)
    resistance = dated("internalResistanceIncrease", 5)["internalResistanceIncrease"]
    condition["internalResistanceIncrease"] = [resistance | {"batteryComponent": "pack"}]
    of_vehicle = {"batteryCondition": condition, "batteryTechicalProperties": {"powerFade": 7}}
    admin.put("/api/v1/pack-types/city/passport", json=OF_PACK_TYPE).raise_for_status()
    admin.put("/api/v1/vehicles/bus-1/passport", json=of_vehicle).raise_for_status()

    document = admin.get("/api/v1/vehicles/bus-1/passport").json()
    assert absent_fields(document) == set(document["missing"]) == set()
    assert document["batteryTechicalProperties"]["powerFade"] == 7
    assert document["batteryCondition"]["capacityThroughput"]["capacityThroughputValue"] == 10
    assert document["batteryCondition"]["capacityFade"]["lastUpdate"] == "2026-03-01T00:00:00Z"
    assert "batteryCondition.capacityFade" in document["declared"]
    assert "batteryCondition.capacityThroughput" not in document["declared"]

    other = admin.get("/api/v1/vehicles/bus-2/passport").json()
    assert {name.partition(".")[0] for name in other["missing"]} == {"batteryCondition"}
    assert admin.put("/api/v1/vehicles/nobody/passport", json={}).status_code == 404
    assert admin.put("/api/v1/pack-types/none/passport", json={}).status_code == 404


def test_the_figures_and_events_go_with_a_pack_that_is_moved(buses, store):
    time_s = 1717164060
    evidence = AlertEvidence("Temperature, °C", [time_s], [80.0])
    finding = Finding(
        kind=AlertKind.THERMAL_EVENT,
        severity=Severity.CRITICAL,
        cell=7,
        first_s=time_s,
        last_s=time_s,
        message="It is at 80 °C.",
        evidence=evidence,
    )
    raise_on_arrival(store, "bus-1", [finding])
    after_45_minutes = np.datetime64(1717164000 + 2700, "s")
    move_pack(store, "bus-2", after_45_minutes, "bus-1", after_45_minutes)

    donor, receiver = (passport(store, name)["batteryCondition"] for name in ("bus-1", "bus-2"))
    assert donor["capacityThroughput"]["capacityThroughputValue"] == pytest.approx(2.5, abs=0.05)
    assert receiver["capacityThroughput"]["capacityThroughputValue"] == pytest.approx(10, abs=0.05)
    assert (len(donor["negativeEvents"]), len(receiver["negativeEvents"])) == (0, 1)


@pytest.mark.parametrize(
    ("model", "content", "words"),
    [
        (PackTypeDeclaration, '{"batteryTechicalProperties": {"ratedEnergy": "55 kWh"}}', "ratedEnergy"),
        (PackTypeDeclaration, '{"batteryTechicalProperties": {"ratedEnergie": 55}}', "ratedEnergie"),
        (PackTypeDeclaration, '{"batteryCondition": {}}', "batteryCondition"),
        (
            VehicleDeclaration,
            '{"batteryCondition": {"capacityFade": {"capacityFadeValue": 1}}}',
            "lastUpdate",
        ),
        (VehicleDeclaration, "ratedEnergy = 55", "Invalid JSON"),
    ],
)
def test_a_wrong_declaration_is_refused_by_its_field(tmp_path, model, content, words):
    (tmp_path / "declared.json").write_text(content)
    with pytest.raises(InputError, match=words):
        read_declaration(tmp_path / "declared.json", model)


@pytest.mark.slow
def test_the_commands_declare_figures_and_list_those_still_missing(buses, store, packsight, tmp_path):
    (tmp_path / "city.json").write_text(json.dumps(OF_PACK_TYPE))
    packsight("passport", tmp_path / "city.json", "--pack-type", "city", "--fleet", store.root)
    done = packsight("report", "--vehicle", "bus-1", "-o", tmp_path / "pass.json", "--fleet", store.root)
    assert "batteryCondition.evolutionOfSelfDischarge" in done.stderr
    assert "batteryTechicalProperties" not in done.stderr
