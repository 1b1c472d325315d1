"""The `packsight` command as users run it, in a process of its own."""

import json
import subprocess
import sys

import polars as pl
import pytest

from packsight import open_fleet

pytestmark = pytest.mark.slow


def test_from_a_file_to_a_report_and_back(packsight, simulated, tmp_path, monkeypatch):
    monkeypatch.setenv("PACKSIGHT_FLEET", str(tmp_path / "fleet"))
    path = simulated / "files" / "bus-004.parquet"
    name = "[bold]bus 8"  # Rich would take this for markup.
    rows = len(pl.read_parquet(path))
    assert f"{rows:,} rows stored, 0 already present" in packsight("import", path, "--vehicle", name).stdout
    assert f"0 rows stored, {rows:,} already present" in packsight("import", path, "--vehicle", name).stdout

    packsight("analyze")
    (health,) = json.loads(packsight("report", "--json").stdout)["vehicles"]
    assert (health["id"], health["rows"], health["cells"], health["why_unknown"]) == (name, rows, None, None)
    assert health["first_time"].endswith("Z")
    assert health["soh"]["low"] < health["soh"]["value"] < health["soh"]["high"]
    assert health["soh"]["value"] == pytest.approx(health["capacity_ah"]["value"] / 540, abs=1e-4)
    assert f"{name} (simulated)" in packsight("report").stdout

    packsight("remove", name, "--from", "2024-01-02")
    packsight("export", name, "-o", tmp_path / "left.csv")
    assert set(pl.read_csv(tmp_path / "left.csv")["time"].str.head(10)) == {"2024-01-01"}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["import", "absent.csv", "--vehicle", "v"], "absent.csv"),
        (["report", "--fleet", "nowhere"], "no fleet"),
        (["export", "nobody", "-o", "a.csv"], "no vehicle 'nobody'"),
        (["remove", "nobody"], "--all"),
        (["remove", "nobody", "--from", "yesterday"], "not a time"),
        (["pack-type", "any", "--warranty", "8,160000"], "like 8,160000,0.7"),
        (["rollout", "pause", "first"], "number of the rollout"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(packsight, fleet, tmp_path, arguments, words):
    done = packsight(*arguments, code=2, cwd=tmp_path)
    assert words in done.stderr
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)


def test_a_unit_is_stated_on_the_command_line(packsight, fleet, tmp_path):
    millivolts = range(350_000, 350_020)
    columns = {"time": range(1_717_164_000, 1_717_164_020), "current_a": 0.0, "voltage_v": millivolts}
    pl.DataFrame(columns).write_csv(tmp_path / "a.csv")
    command = ("import", "a.csv", "--vehicle", "v")
    assert "--unit voltage_v=" in packsight(*command, code=2, cwd=tmp_path).stderr
    assert "furlong" in packsight(*command, "--unit", "voltage_v=furlong", code=2, cwd=tmp_path).stderr
    packsight(*command, "--unit", "voltage_v=mV", cwd=tmp_path)
    assert fleet.telemetry("v")["voltage_v"].to_numpy() == pytest.approx([n / 1000 for n in millivolts])


def test_the_demo_is_labelled_and_keeps_out_of_a_real_fleet(packsight, fleet, tmp_path):
    done = packsight("demo", "--no-serve", "--vehicles", 2, "--days", 20, cwd=tmp_path)
    assert done.stdout.count("(simulated)") == 2
    (tmp_path / "a.csv").write_text("time,current_a,voltage_v\n1717164005,1,350")
    fleet.import_files(tmp_path / "a.csv", vehicle="real")
    assert "real vehicles" in packsight("demo", "--no-serve", "--fleet", tmp_path / "fleet", code=2).stderr


def test_help_loads_no_heavy_library():
    heavy = "{'numpy', 'polars', 'zarr', 'dask', 'torch', 'dash', 'sqlalchemy'}"
    check = f"import sys, packsight.cli; sys.exit(' '.join({heavy} & set(sys.modules)) or None)"
    done = subprocess.run([sys.executable, "-c", check], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_python_api_gives_frames_with_fixed_columns(simulated):
    with open_fleet(simulated / "fleet") as fleet:
        health = fleet.health()
        assert health["id"].to_list() == fleet.vehicles()
        assert (health["soh_low"] < health["soh"]).all()
        latest_capacity_ah = fleet.capacity_history("bus-004")["value"][-1]
        assert latest_capacity_ah == pytest.approx(health["capacity_ah"][0], abs=1e-3)
        assert set(fleet.episodes("bus-004")["activity"]) == {"drive", "charge", "rest"}
        assert fleet.cells("bus-004").columns == fleet.cells("car-001").columns
        assert fleet.telemetry("car-001").cell_voltage_v.dims == ("time", "cell")
