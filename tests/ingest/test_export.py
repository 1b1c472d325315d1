"""An exported file imports again as the same telemetry."""

import polars as pl
import pytest
import xarray as xr

from packsight import open_fleet
from packsight_ingest.lab.recordings import read_recording
from tests.ingest.log_files import NATIVE_HEADER, START_S, csv_log

FORMULA_ID = "=SUM(A1)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected_rated_ah"),
    [
        ("a.csv", None),
        ("a.csv.gz", None),
        ("a.parquet", 150),
        ("a.parquet.gz", 150),
        ("a.jsonl", None),
        ("[a] b.xlsx", None),
    ],
)
def test_an_export_gives_back_the_rows_and_in_parquet_the_nameplate(
    fleet, simulated, tmp_path, name, expected_rated_ah
):
    pl.read_parquet(simulated / "files" / "car-001.parquet").head(300).write_parquet(tmp_path / "in.parquet")
    fleet.import_files(tmp_path / "in.parquet", vehicle=FORMULA_ID, rated_ah=150)
    assert fleet.export(FORMULA_ID, tmp_path / name) == 300
    with open_fleet(tmp_path / "other", create=True) as other:
        other.import_files(tmp_path / name)
        xr.testing.assert_identical(other.telemetry(FORMULA_ID), fleet.telemetry(FORMULA_ID))
        assert other.health()["rated_ah"][0] == expected_rated_ah


def test_a_spreadsheet_would_not_run_an_exported_id_as_a_formula(import_log, fleet, tmp_path):
    import_log(csv_log([START_S]), vehicle=FORMULA_ID)
    fleet.export(FORMULA_ID, tmp_path / "a.csv")
    text = (tmp_path / "a.csv").read_text()
    assert ",=" not in text
    assert ",'=SUM(A1)," in text


def test_the_battery_data_format_goes_out_and_comes_back(import_log, fleet, tmp_path):
    import_log(f"{NATIVE_HEADER}\n1717164000.5,1,3.7\n1717164010,-2,3.6", vehicle="a")
    path = tmp_path / "a.bdf.csv"
    fleet.export("a", path)
    assert path.read_text().startswith("Test Time / s,Voltage / V,Current / A,")
    fleet.import_files(path, vehicle="b")
    assert fleet.telemetry_frame("a").drop("vehicle").equals(fleet.telemetry_frame("b").drop("vehicle"))
    assert read_recording(path, capacity_ah=2, reference=False).time_s.tolist() == [0, 9.5]
