"""Public field data, against the facts in its manifest."""

import json

import numpy as np
import pytest

from benchmarks.field_data import VEHICLES, import_all
from packsight import open_fleet


@pytest.fixture(scope="module")
def real(data_dir, tmp_path_factory):
    with open_fleet(tmp_path_factory.mktemp("real"), create=True) as fleet:
        imports = import_all(fleet, data_dir)
        assert not fleet.analyze().failed
        yield fleet, imports, {vehicle["id"]: vehicle for vehicle in fleet.report()["vehicles"]}


@pytest.mark.parametrize("name", VEHICLES)
def test_rows_and_extremes_agree_with_the_manifest(real, data_dir, name):
    fleet, imports, _ = real
    path, report = VEHICLES[name][0], imports[name]
    source = json.loads((data_dir / "field" / "manifest.json").read_text())["sources"][path.split("/")[0]]
    facts = [file["facts"] for file in source["files"] if file["file"].startswith(path)]
    assert report.stored + report.vehicles[name].repeated + report.unreadable == sum(f["rows"] for f in facts)
    assert not report.warnings

    found = fleet.telemetry(name, signals=["current_a", "voltage_v"])
    current_a = found.current_a * (1 if path.startswith("bmw") else -1)
    ours = {"i_min": current_a.min(), "i_max": current_a.max()}
    ours |= {"pack_v_min": found.voltage_v.min(), "pack_v_max": found.voltage_v.max()}
    for fact, value in ours.items():
        listed = (min if fact.endswith("min") else max)(f[fact] for f in facts)
        if listed in (0.0, -800.0, 1310.7):
            assert abs(value - listed) > 0.1, "an invalid code was kept"
        else:
            assert float(value) == pytest.approx(listed, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "low", "high"), [("scut1", 137, 140), ("scut8", 585, 619), ("scut9", 461, 500)]
)
def test_capacity_is_near_the_plain_count(real, name, low, high):
    assert 0.97 * low <= real[2][name]["capacity_ah"]["value"] <= 1.03 * high


def test_the_leaf_imports_whole_but_for_its_torn_row(real):
    fleet, imports, health = real
    assert (len(imports["leaf24"].files), imports["leaf24"].unreadable, health["leaf24"]["cells"]) == (
        169,
        1,
        96,
    )
    found = fleet.telemetry("leaf24", end="2017-03-31")
    assert found.balancing.sum() == 338
    assert found.cell_voltage_v.min() > 3.5
    assert health["leaf24"]["capacity_ah"] is None
    assert "charges" in health["leaf24"]["why_unknown"]


def test_the_low_cells_are_found(real):
    assert real[2]["car2"]["weakest_cells"][0] == 83
    assert real[2]["car1"]["weakest_cells"][0] == 10


def test_the_thermal_event_survives_masking(real):
    event = real[0].telemetry("car4").sel(time="2019-07-09T14:14:40")
    assert (event.temperature_max_c, event.cell_voltage_min_v) == (109, 1.995)
    assert np.isnan(event.probe_temperature_c[0])


def test_the_only_critical_alert_is_the_thermal_event_at_its_first_row(real):
    critical = [(a["vehicle"], a["kind"], a["time"]) for a in real[0].alerts() if a["severity"] == "critical"]
    assert critical == [("car4", "thermal_event", "2019-07-09T14:14:40Z")]


def test_the_drifting_cell_is_found_by_the_middle_of_july(fleet, data_dir):
    fleet.import_files(data_dir / "field" / VEHICLES["car2"][0], vehicle="car2")
    fleet.remove("car2", start="2019-07-16")
    fleet.analyze()
    drifting = [
        (a["cell"], a["state"]) for a in fleet.report()["vehicles"][0]["alerts"] if a["kind"] == "cell_drift"
    ]
    assert drifting == [(83, "open")]
