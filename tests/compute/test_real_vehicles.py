"""Public field data, against the facts in its manifest."""

import json
from dataclasses import dataclass

import numpy as np
import pytest

from benchmarks.field_data import VEHICLES, import_all
from packsight import Fleet, open_fleet

pytestmark = pytest.mark.slow

INVALID_CODES = (0.0, -800.0, 1310.7)
"""What these loggers write in place of a current or a voltage that they do not have."""


@dataclass
class RealFleet:
    fleet: Fleet
    imports: dict
    report: dict[str, dict]


@pytest.fixture(scope="module")
def real(data_dir, tmp_path_factory):
    with open_fleet(tmp_path_factory.mktemp("real"), create=True) as fleet:
        imports = import_all(fleet, data_dir)
        assert not fleet.analyze().failed
        report = {vehicle["id"]: vehicle for vehicle in fleet.report()["vehicles"]}
        yield RealFleet(fleet, imports, report)


def source_path(vehicle_id):
    return VEHICLES[vehicle_id][0]


def manifest_facts(data_dir, vehicle_id):
    """Return what the manifest says of each of the vehicle's files."""
    path = source_path(vehicle_id)
    manifest = json.loads((data_dir / "field" / "manifest.json").read_text())
    source = manifest["sources"][path.split("/")[0]]
    return [file["facts"] for file in source["files"] if file["file"].startswith(path)]


@pytest.mark.parametrize("vehicle_id", VEHICLES)
def test_every_row_in_the_manifest_is_accounted_for(real, data_dir, vehicle_id):
    outcome = real.imports[vehicle_id]
    rows = outcome.stored + outcome.vehicles[vehicle_id].repeated + outcome.unreadable
    assert rows == sum(facts["rows"] for facts in manifest_facts(data_dir, vehicle_id))
    assert not outcome.warnings


@pytest.mark.parametrize("vehicle_id", VEHICLES)
def test_the_extremes_agree_with_the_manifest_unless_they_are_invalid_codes(real, data_dir, vehicle_id):
    files = manifest_facts(data_dir, vehicle_id)
    telemetry = real.fleet.telemetry(vehicle_id, signals=["current_a", "voltage_v"])
    # The manifest keeps each source's own sign, and only the BMW's current is positive when charging.
    current_a = telemetry.current_a if source_path(vehicle_id).startswith("bmw") else -telemetry.current_a
    stored_and_listed = [
        (current_a.min(), min(facts["i_min"] for facts in files)),
        (current_a.max(), max(facts["i_max"] for facts in files)),
        (telemetry.voltage_v.min(), min(facts["pack_v_min"] for facts in files)),
        (telemetry.voltage_v.max(), max(facts["pack_v_max"] for facts in files)),
    ]
    for stored, listed in stored_and_listed:
        if listed in INVALID_CODES:
            assert abs(stored - listed) > 0.1, "an invalid code was kept"
        else:
            assert float(stored) == pytest.approx(listed, abs=1e-3)


@pytest.mark.parametrize(
    ("vehicle_id", "low_ah", "high_ah"), [("scut1", 137, 140), ("scut8", 585, 619), ("scut9", 461, 500)]
)
def test_capacity_is_near_the_plain_coulomb_count(real, vehicle_id, low_ah, high_ah):
    assert 0.97 * low_ah <= real.report[vehicle_id]["capacity_ah"]["value"] <= 1.03 * high_ah


def test_the_leaf_imports_whole_but_for_its_torn_row(real):
    outcome = real.imports["leaf24"]
    assert len(outcome.files) == 169
    assert outcome.unreadable == 1
    assert real.report["leaf24"]["cells"] == 96
    first_month = real.fleet.telemetry("leaf24", end="2017-03-31")
    assert first_month.balancing.sum() == 338
    assert first_month.cell_voltage_v.min() > 3.5


def test_the_leafs_drives_give_a_history_that_ends_near_the_capacity_that_its_bms_logs(real):
    """The BMS logs 52.1 Ah at the end, in a column that Packsight does not read."""
    history = real.fleet.capacity_history("leaf24")
    assert (history["time"][-1] - history["time"][0]).days > 600
    assert history["value"][-1] == pytest.approx(52.1, rel=0.1)


def test_the_low_cells_are_found(real):
    assert real.report["car2"]["weakest_cells"][0] == 83
    assert real.report["car1"]["weakest_cells"][0] == 10


def test_the_thermal_event_survives_the_masking_of_invalid_codes(real):
    event = real.fleet.telemetry("car4").sel(time="2019-07-09T14:14:40")
    assert event.temperature_max_c == 109
    assert event.cell_voltage_min_v == 1.995
    assert np.isnan(event.probe_temperature_c[0])


def test_the_only_critical_alert_is_the_thermal_event_at_its_first_row(real):
    (alert,) = (alert for alert in real.fleet.alerts() if alert["severity"] == "critical")
    assert alert["vehicle"] == "car4"
    assert alert["kind"] == "thermal_event"
    assert alert["time"] == "2019-07-09T14:14:40Z"


def test_the_drifting_cell_is_found_by_the_first_days_of_july(fleet, data_dir):
    """The data runs to the end of 3 July, before the cell's steep fall.

    By the manifest the cell sits 28 mV low in April and May, 39 mV in June and 98 mV in July. The data
    gives no date by which it must be found, so this guards against the alert coming later than it does,
    or before the cell began to drift.
    """
    fleet.import_files(data_dir / "field" / source_path("car2"), vehicle="car2")
    fleet.remove("car2", start="2019-07-04")
    fleet.analyze()
    (alert,) = (alert for alert in fleet.alerts("car2") if alert["kind"] == "cell_drift")
    assert alert["cell"] == 83
    assert alert["state"] == "open"
    assert alert["time"] >= "2019-06-01"


def test_no_healthy_cell_or_probe_of_the_real_vehicles_is_raised_as_leaking_or_warm(real):
    slow_faults = [alert for alert in real.fleet.alerts() if alert["kind"] in ("cell_drift", "warm_probe")]
    assert [(alert["vehicle"], alert["cell"]) for alert in slow_faults] == [("car2", 83)]
