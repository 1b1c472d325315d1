"""The fleet's table, the health report and the battery passport."""

import json
import shutil
import zipfile

import polars as pl
import pytest

from packsight import open_fleet

HOSTILE_NAME = "=1+1<b>"
"""A vehicle's name that a spreadsheet would take for a formula, and a browser for markup."""


@pytest.fixture(scope="module")
def analysed_folder(simulated, tmp_path_factory):
    return shutil.copytree(simulated / "fleet", tmp_path_factory.mktemp("documents") / "fleet")


@pytest.fixture(scope="module")
def worst(analysed_folder):
    """The health of the vehicle with the lowest SoH."""
    with open_fleet(analysed_folder) as fleet:
        return fleet.health().sort("soh").row(0, named=True)


def import_hot_hour(fleet, tmp_path, vehicle_id):
    """Import an hour of discharge at 10 A, 400 V and 50 °C, and one more such row after a day's gap."""
    start_s = 1717164000
    times_s = [*range(0, 3601, 10), 90_000]
    rows = "".join(f"{start_s + time_s},-10,400,50\n" for time_s in times_s)
    path = tmp_path / "log.csv"
    path.write_text("time,current_a,voltage_v,temperature_c\n" + rows)
    fleet.import_files(path, vehicle=vehicle_id)


@pytest.mark.slow
def test_the_fleets_table_starts_with_the_lowest_soh(analysed_folder, worst, packsight, tmp_path):
    packsight("report", "-o", tmp_path / "fleet.csv", "--fleet", analysed_folder)
    first_row = pl.read_csv(tmp_path / "fleet.csv").row(0, named=True)
    assert first_row["vehicle"] == worst["id"]
    assert first_row["soh_percent"] == pytest.approx(100 * worst["soh"], abs=0.06)


@pytest.mark.slow
def test_the_health_report_shows_the_capacity_and_a_chart_and_fetches_nothing(
    analysed_folder, worst, packsight, tmp_path
):
    packsight("report", "--vehicle", worst["id"], "-o", tmp_path / "report.html", "--fleet", analysed_folder)
    html = (tmp_path / "report.html").read_text()
    assert f"{worst['capacity_ah']:.1f} Ah" in html
    assert "<polyline" in html
    assert "http" not in html


@pytest.mark.slow
def test_the_passport_gives_the_fade_with_its_interval(analysed_folder, worst, packsight, tmp_path):
    packsight("report", "--vehicle", worst["id"], "-o", tmp_path / "pass.json", "--fleet", analysed_folder)
    passport = json.loads((tmp_path / "pass.json").read_text())
    fade_percent = passport["batteryCondition"]["capacityFade"]["capacityFadeValue"]
    low, high = passport["intervals"]["capacityFade"]
    assert fade_percent == pytest.approx(100 - 100 * worst["soh"], abs=0.02)
    assert low < fade_percent < high


@pytest.mark.slow
def test_a_health_report_needs_a_vehicle(analysed_folder, packsight, tmp_path):
    refusal = packsight("report", "-o", tmp_path / "report.html", "--fleet", analysed_folder, code=2)
    assert "--vehicle" in refusal.stderr


def test_a_vehicles_name_stays_text_in_every_document(client, fleet, tmp_path):
    viewer = client("viewer")
    import_hot_hour(fleet, tmp_path, HOSTILE_NAME)

    html = viewer.get(f"/api/v1/vehicles/{HOSTILE_NAME}/report").raise_for_status().text
    assert "=1+1&lt;b&gt;" in html
    assert "<b>" not in html

    first_csv_row = viewer.get("/api/v1/table").text.splitlines()[1]
    assert first_csv_row.startswith("'=1+1")

    workbook = tmp_path / "fleet.xlsx"
    workbook.write_bytes(viewer.get("/api/v1/table?format=xlsx").content)
    with zipfile.ZipFile(workbook) as archive:
        assert b"<f>" not in archive.read("xl/worksheets/sheet1.xml")
    assert pl.read_excel(workbook)["vehicle"].item() == HOSTILE_NAME


def test_a_gap_in_the_log_adds_nothing_to_a_passport(client, fleet, tmp_path):
    viewer = client("viewer")
    import_hot_hour(fleet, tmp_path, HOSTILE_NAME)
    condition = viewer.get(f"/api/v1/vehicles/{HOSTILE_NAME}/passport").json()["batteryCondition"]
    assert condition["capacityThroughput"]["capacityThroughputValue"] == 10
    assert condition["energyThroughput"]["energyThroughputValue"] == 4
    assert condition["temperatureInformation"]["timeExtremeHighTemp"] == 60
    assert condition["remainingCapacity"] is None
