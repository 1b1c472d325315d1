"""`packsight profile`, `packsight soc` and `packsight.soc`, on a measured LFP cell."""

import shutil

import numpy as np
import polars as pl
import pytest

from packsight import InputError, open_fleet, soc

CAPACITY_AH = 1.0518


@pytest.fixture(scope="module")
def recordings(data_dir):
    return data_dir / "drive" / "calce_a123_18650"


@pytest.fixture(scope="module")
def profile_file(recordings, packsight, tmp_path_factory):
    path = tmp_path_factory.mktemp("lab") / "cell.json"
    files = [recordings / "ocv_20C_charge.parquet", recordings / "dst_20C.parquet"]
    packsight("profile", "fit", *files, "--capacity-ah", CAPACITY_AH, "--chemistry", "lfp", "-o", path)
    return path


@pytest.mark.slow
def test_fit_then_estimate_never_reads_the_reference(recordings, profile_file, packsight, tmp_path):
    rows = pl.read_parquet(recordings / "fuds_20C.parquet")
    rows.with_columns(soc_ref=pl.lit("not for you")).write_csv(tmp_path / "run.csv")
    packsight("soc", tmp_path / "run.csv", "--profile", profile_file, "--initial-soc", 0.7, "-o", tmp_path)
    estimated = pl.read_parquet(tmp_path / "run.parquet")
    error_once_converged = (estimated["soc"] - rows["soc_ref"])[300:]
    assert estimated.columns == ["time_s", "soc", "soc_std"]
    assert np.sqrt((error_once_converged**2).mean()) < 0.012
    assert "Open-circuit voltage" in profile_file.with_name("cell.fit.html").read_text()


@pytest.mark.slow
def test_a_learned_method_runs_from_its_stored_model(recordings, profile_file, packsight, tmp_path):
    model_file = tmp_path / "svr.json"
    training_run = recordings / "dst_20C.parquet"
    test_run = recordings / "us06_20C.parquet"
    packsight(
        "profile", "train", training_run, "--capacity-ah", CAPACITY_AH, "--method", "svr", "-o", model_file
    )
    profile = soc.load_profile(profile_file)
    model = soc.load_model(model_file)
    estimated = soc.estimate_file(test_run, profile, "svr", model=model)
    assert np.corrcoef(estimated["soc"], pl.read_parquet(test_run)["soc_ref"])[0, 1] > 0.7
    with pytest.raises(InputError, match="profile train"):
        soc.estimate_file(test_run, profile, "gru", model=model)


@pytest.mark.slow
def test_a_result_never_overwrites_its_input(recordings, profile_file, packsight, tmp_path):
    recording = shutil.copy(recordings / "fuds_20C.parquet", tmp_path)
    refused = packsight("soc", recording, "--profile", profile_file, "-o", tmp_path, code=2)
    assert "overwritten" in refused.stderr


@pytest.mark.slow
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
def test_a_file_that_would_be_misread_is_refused(recordings, tmp_path, change, cause):
    pl.read_parquet(recordings / "dst_20C.parquet").with_columns(change).write_parquet(
        tmp_path / "bad.parquet"
    )
    with pytest.raises(InputError, match=cause):
        soc.fit_profile([tmp_path / "bad.parquet"], CAPACITY_AH, "lfp")


@pytest.mark.parametrize("text", ["", "[]", '{"version": 1}', '{"version": 99}'])
def test_a_damaged_profile_is_named(tmp_path, text):
    (tmp_path / "cell.json").write_text(text)
    with pytest.raises(InputError, match=r"cell\.json is no cell profile"):
        soc.load_profile(tmp_path / "cell.json")


@pytest.mark.slow
def test_a_pack_type_gets_its_own_method(simulated, packsight, tmp_path):
    folder = shutil.copytree(simulated / "fleet", tmp_path / "fleet")
    name = "LFP 108s 200 Ah (simulated)"
    packsight("pack-type", name, "--soc-method", "sigma-delta", "--fleet", folder)
    refused = packsight("pack-type", name, "--soc-method", "kalman", "--fleet", folder, code=2)
    assert "smoother" in refused.stderr
    with open_fleet(folder) as fleet:
        assert fleet.analyze().analysed == ["van-002"]
        methods = [vehicle["soc_method"] for vehicle in fleet.report()["vehicles"]]
        assert methods == ["smoother", "smoother", "smoother", "sigma-delta"]
        assert np.isfinite(fleet.soc("van-002").soc).all()
