import shutil

import numpy as np
import polars as pl
import pytest

from packsight import InputError, open_fleet, soc


@pytest.fixture(scope="module")
def lab(data_dir, packsight, tmp_path_factory):
    cell, folder = data_dir / "drive" / "calce_a123_18650", tmp_path_factory.mktemp("lab")
    files = cell / "ocv_20C_charge.parquet", cell / "dst_20C.parquet"
    packsight(
        "profile", "fit", *files, "--capacity-ah", 1.0518, "--chemistry", "lfp", "-o", folder / "cell.json"
    )
    return folder, cell


def test_fit_then_estimate_never_reads_the_reference(lab, packsight, tmp_path):
    folder, cell = lab
    rows = pl.read_parquet(cell / "fuds_20C.parquet")
    rows.with_columns(soc_ref=pl.lit("not for you")).write_csv(tmp_path / "run.csv")
    packsight(
        "soc", tmp_path / "run.csv", "--profile", folder / "cell.json", "--initial-soc", 0.7, "-o", tmp_path
    )
    found = pl.read_parquet(tmp_path / "run.parquet")
    assert found.columns == ["time_s", "soc", "soc_std"]
    assert np.sqrt(((found["soc"] - rows["soc_ref"])[300:] ** 2).mean()) < 0.012
    assert "Open-circuit voltage" in (folder / "cell.fit.html").read_text()


def test_a_learned_method_runs_from_its_stored_model(lab, packsight, tmp_path):
    folder, cell = lab
    model, run = tmp_path / "svr.json", cell / "us06_20C.parquet"
    packsight(
        "profile", "train", cell / "dst_20C.parquet", "--capacity-ah", 1.0518, "--method", "svr", "-o", model
    )
    profile = soc.load_profile(folder / "cell.json")
    found = soc.estimate_file(run, profile, "svr", model=soc.load_model(model))
    assert np.corrcoef(found["soc"], pl.read_parquet(run)["soc_ref"])[0, 1] > 0.7
    with pytest.raises(InputError, match="profile train"):
        soc.estimate_file(run, profile, "gru", model=soc.load_model(model))


def test_a_result_never_overwrites_its_input(lab, packsight, tmp_path):
    run = shutil.copy(lab[1] / "fuds_20C.parquet", tmp_path)
    assert (
        "overwritten"
        in packsight("soc", run, "--profile", lab[0] / "cell.json", "-o", tmp_path, code=2).stderr
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (pl.col("voltage_v") * 1000, "millivolts"),
        (pl.col("current_a") * 1000, "milliamperes"),
        (-pl.col("current_a"), "charging positive"),
        (pl.col("soc_ref") * 100, "fraction"),
        (pl.col("time_s") * 60, "seconds"),
        (pl.col("time_s").reverse(), "backwards at data row 2"),
    ],
)
def test_a_file_that_would_be_misread_is_refused(lab, tmp_path, change, cause):
    pl.read_parquet(lab[1] / "dst_20C.parquet").with_columns(change).write_parquet(tmp_path / "bad.parquet")
    with pytest.raises(InputError, match=cause):
        soc.fit_profile([tmp_path / "bad.parquet"], 1.0518, "lfp")


@pytest.mark.parametrize("text", ["", "[]", '{"version": 1}', '{"version": 99}'])
def test_a_damaged_profile_is_named(tmp_path, text):
    (tmp_path / "cell.json").write_text(text)
    with pytest.raises(InputError, match=r"cell\.json is no cell profile"):
        soc.load_profile(tmp_path / "cell.json")


def test_a_pack_type_gets_its_own_method(simulated, packsight, tmp_path):
    folder = shutil.copytree(simulated / "fleet", tmp_path / "fleet")
    name = "LFP 108s 200 Ah (simulated)"
    packsight("pack-type", name, "--soc-method", "sigma-delta", "--fleet", folder)
    assert (
        "smoother" in packsight("pack-type", name, "--soc-method", "kalman", "--fleet", folder, code=2).stderr
    )
    with open_fleet(folder) as fleet:
        assert fleet.analyze().analysed == ["van-002"]
        methods = [vehicle["soc_method"] for vehicle in fleet.report()["vehicles"]]
        assert methods == ["smoother", "smoother", "smoother", "sigma-delta"]
        assert np.isfinite(fleet.soc("van-002").soc).all()
