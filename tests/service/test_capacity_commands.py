"""`packsight capacity`, `packsight forecast` and `packsight.capacity`, on measured cells."""

import json
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest

from benchmarks.coestimation import cycles_of
from benchmarks.life import score_family
from packsight import InputError, capacity, soc

pytestmark = pytest.mark.slow

RATED_AH = 1.1


class Calce(NamedTuple):
    training_folder: Path
    """Two cells of the CALCE CS2 family."""
    model_file: Path
    """A default model trained on those two."""
    unseen_rows: pl.DataFrame
    """The charges of a third cell."""
    unseen_capacity_ah: dict[int, float]
    """The third cell's measured capacity, by cycle."""


@pytest.fixture(scope="module")
def calce(data_dir, packsight, tmp_path_factory):
    source = data_dir / "ageing" / "calce_cs2"
    folder = tmp_path_factory.mktemp("calce")
    for name in ("capacity.csv", "CS2_35.parquet", "CS2_36.parquet"):
        shutil.copy(source / name, folder)
    packsight("capacity", "train", folder, "--rated-ah", RATED_AH, "--effort", 0.3, "-o", folder / "model")
    labels = pl.read_csv(source / "capacity.csv").filter(pl.col("flag").is_null(), cell="CS2_37")
    return Calce(
        training_folder=folder,
        model_file=folder / "model",
        unseen_rows=pl.read_parquet(source / "CS2_37.parquet"),
        unseen_capacity_ah=dict(labels["cycle", "discharge_capacity_ah"].rows()),
    )


def rmse(errors):
    return np.sqrt(np.nanmean(np.square(errors)))


def test_an_unseen_cell_is_read_from_48_minutes_of_each_charge(calce, packsight, tmp_path):
    cycles = list(calce.unseen_capacity_ah)[5:700:10]
    charging = calce.unseen_rows.filter(pl.col("current_a") > 0.05, pl.col("cycle").is_in(cycles))
    since_start_s = pl.col("time_s") - pl.col("time_s").first().over("cycle")
    charging.filter(since_start_s.is_between(600, 3480)).write_csv(tmp_path / "charges.csv")

    done = packsight("capacity", "estimate", tmp_path / "charges.csv", "--model", calce.model_file, "--json")
    estimates = json.loads(done.stdout)["estimates"]
    measured_ah = np.array([calce.unseen_capacity_ah[entry["cycle"]] for entry in estimates])
    value_ah, low_ah, high_ah = (
        np.array([entry["capacity_ah"][key] for entry in estimates]) for key in ("value", "low", "high")
    )
    assert len(estimates) == 70
    assert np.isfinite(value_ah).all()
    assert rmse(value_ah - measured_ah) < 0.025 * RATED_AH
    assert np.mean((low_ah < measured_ah) & (measured_ah < high_ah)) > 0.8


def test_a_charge_of_another_chemistry_is_declined(calce, data_dir):
    lfp_cell = data_dir / "ageing" / "a123_lfp_71" / "cell01.parquet"
    estimates = capacity.estimate(lfp_cell, capacity.load(calce.model_file))
    assert estimates[0]["capacity_ah"] is None
    assert "unlike" in estimates[0]["why_unknown"]


def test_a_pruned_cnn_is_transferred_to_another_family(calce, data_dir, packsight, tmp_path):
    train = ("capacity", "train", "--effort", 0.02)
    nasa = data_dir / "ageing" / "nasa_pcoe"
    packsight(
        *train, calce.training_folder, "--rated-ah", RATED_AH, "--method", "cnn", "-o", tmp_path / "parent"
    )
    packsight(
        *train, nasa, "--rated-ah", 2, "--from", tmp_path / "parent", "--prune", "-o", tmp_path / "child"
    )
    parent = capacity.load(tmp_path / "parent")
    child = capacity.load(tmp_path / "child")
    frozen_layer = "convolutions.1.weight"
    assert child.facts["parameters"] < 0.55 * parent.facts["parameters"]
    assert np.array_equal(parent.arrays[frozen_layer], child.arrays[frozen_layer])


def write_recording(recording, path):
    columns = {
        "time_s": recording.time_s,
        "current_a": recording.current_a,
        "voltage_v": recording.voltage_v,
        "soc_ref": recording.soc,
    }
    pl.DataFrame(columns).write_parquet(path)
    return path


def test_an_updated_capacity_improves_the_soc_of_an_aged_cell(calce, tmp_path):
    training_files = [
        write_recording(recording, tmp_path / f"{number}.parquet")
        for number, recording in enumerate(cycles_of("CS2_35", 40))
    ]
    profile = soc.fit_profile(training_files[:1], RATED_AH, "lco", model="ocv-r")
    soc_model = soc.train_model(training_files, RATED_AH, "gp")
    lssvm = capacity.train(calce.training_folder, RATED_AH, method="lssvm")
    aged = cycles_of("CS2_37", 40)[-2]
    aged_file = write_recording(aged, tmp_path / "aged.parquet")

    fixed = soc.estimate_file(aged_file, profile, "gp", model=soc_model)
    updated = soc.estimate_file(aged_file, profile, "gp", model=soc_model, capacity_model=lssvm)
    assert rmse(updated["soc"].to_numpy() - aged.soc) < rmse(fixed["soc"].to_numpy() - aged.soc) / 2
    assert updated["capacity_ah"][0] == RATED_AH
    assert updated["capacity_ah"][-1] < RATED_AH - 0.1


def test_bad_input_is_named(calce, packsight, tmp_path):
    refused = packsight("capacity", "train", tmp_path, "--rated-ah", 1, "-o", tmp_path / "model", code=2)
    assert "capacity.csv" in refused.stderr
    with pytest.raises(InputError, match="--rated-ah"):
        capacity.train(calce.training_folder, 1100)
    with pytest.raises(InputError, match=r"capacity\.csv is no capacity model"):
        capacity.load(calce.training_folder / "capacity.csv")
    (tmp_path / "a.csv").write_text("cycle,time_s,current_a,voltage_v\n1,5,1,3.7\n1,2,1,3.7")
    with pytest.raises(InputError, match="backwards in cycle 1"):
        capacity.estimate(tmp_path / "a.csv", capacity.load(calce.model_file))
    with pytest.raises(InputError, match="threshold"):
        capacity.forecast("a", "b", 85)


def test_a_forecast_does_not_read_the_cells_own_future_among_its_peers(data_dir, packsight, tmp_path):
    peers = data_dir / "ageing" / "fade" / "attia_lfp.csv"
    rows = pl.read_csv(peers)
    is_first_cell = pl.col("cell") == rows["cell"][0]
    too_short = rows.head(3).with_columns(cell=pl.lit("007"))
    pl.concat([rows.filter(is_first_cell).head(300), too_short]).write_csv(tmp_path / "history.csv")
    rows.filter(~is_first_cell).write_csv(tmp_path / "others.csv")
    printed = packsight("forecast", tmp_path / "history.csv", "--peers", peers, "--threshold", 0.85, "--json")
    forecasts = json.loads(printed.stdout)["forecasts"]
    first, second = forecasts
    assert forecasts == capacity.forecast(tmp_path / "history.csv", tmp_path / "others.csv", 0.85)
    assert 300 < first["end_cycle"]["low"] < first["end_cycle"]["value"] < first["end_cycle"]["high"]
    assert (second["cell"], second["end_cycle"]) == ("007", None)


@pytest.mark.usefixtures("data_dir")
def test_the_forecast_meets_its_target_on_severson():
    score = score_family("severson_lfp").row(0, named=True)
    assert score["error"] <= 4.5
    assert 80 <= score["covered"] <= 98
