import json
import shutil
import zipfile

import polars as pl
import pytest

from packsight import open_fleet


def test_the_documents_agree_with_the_report(simulated, packsight, tmp_path):
    fleet = ("--fleet", shutil.copytree(simulated / "fleet", tmp_path / "fleet"))
    with open_fleet(tmp_path / "fleet") as opened:
        worst = opened.health().sort("soh").row(0, named=True)
    packsight("report", "-o", tmp_path / "fleet.csv", *fleet)
    for name in ("report.html", "passport.json"):
        packsight("report", "--vehicle", worst["id"], "-o", tmp_path / name, *fleet)
    first = pl.read_csv(tmp_path / "fleet.csv").row(0, named=True)
    assert (first["vehicle"], first["soh_percent"]) == (
        worst["id"],
        pytest.approx(100 * worst["soh"], abs=0.06),
    )
    report = (tmp_path / "report.html").read_text()
    assert f"{worst['capacity_ah']:.1f} Ah" in report
    assert "<polyline" in report
    assert "http" not in report
    passport = json.loads((tmp_path / "passport.json").read_text())
    fade = passport["batteryCondition"]["capacityFade"]["capacityFadeValue"]
    assert fade == pytest.approx(100 - 100 * worst["soh"], abs=0.02)
    assert passport["intervals"]["capacityFade"][0] < fade < passport["intervals"]["capacityFade"][1]
    assert "--vehicle" in packsight("report", "-o", tmp_path / "a.html", *fleet, code=2).stderr


def test_a_name_stays_text_and_a_gap_adds_nothing_to_a_passport(client, fleet, tmp_path):
    name, viewer = "=1+1<b>", client("viewer")
    times = [*range(0, 3601, 10), 90_000]
    rows = "".join(f"{1717164000 + time},-10,400,50\n" for time in times)
    (tmp_path / "a.csv").write_text("time,current_a,voltage_v,temperature_c\n" + rows)
    fleet.import_files(tmp_path / "a.csv", vehicle=name)
    assert "<b>" not in viewer.get(f"/api/v1/vehicles/{name}/report").raise_for_status().text
    assert viewer.get("/api/v1/table").text.splitlines()[1].startswith("'=1+1")
    (tmp_path / "a.xlsx").write_bytes(viewer.get("/api/v1/table?format=xlsx").content)
    assert b"<f>" not in zipfile.ZipFile(tmp_path / "a.xlsx").read("xl/worksheets/sheet1.xml")
    assert pl.read_excel(tmp_path / "a.xlsx")["vehicle"].item() == name

    condition = viewer.get(f"/api/v1/vehicles/{name}/passport").json()["batteryCondition"]
    assert condition["capacityThroughput"]["capacityThroughputValue"] == 10
    assert condition["energyThroughput"]["energyThroughputValue"] == 4
    assert condition["temperatureInformation"]["timeExtremeHighTemp"] == 60
    assert condition["remainingCapacity"] is None
