import json
import shutil

import numpy as np
import polars as pl
import pytest

from benchmarks.coestimation import cycles_of
from benchmarks.life import score_family
from packsight import InputError, capacity, soc


@pytest.fixture(scope="module")
def calce(data_dir, packsight, tmp_path_factory):
    """Two cells to train on, and a model; the third cell's capacities."""
    source, folder = data_dir / "ageing" / "calce_cs2", tmp_path_factory.mktemp("calce")
    for name in ("capacity.csv", "CS2_35.parquet", "CS2_36.parquet"):
        shutil.copy(source / name, folder)
    packsight("capacity", "train", folder, "--rated-ah", 1.1, "--effort", 0.3, "-o", folder / "model")
    labels = pl.read_csv(source / "capacity.csv").filter(pl.col("flag").is_null(), cell="CS2_37")
    return (
        folder,
        pl.read_parquet(source / "CS2_37.parquet"),
        dict(labels["cycle", "discharge_capacity_ah"].rows()),
    )


def test_an_unseen_cell_is_read_from_48_minutes_of_each_charge(calce, packsight, tmp_path):
    folder, rows, truth = calce
    since_s = pl.col("time_s") - pl.col("time_s").first().over("cycle")
    rows = rows.filter(pl.col("current_a") > 0.05, pl.col("cycle").is_in(list(truth)[5:700:10]))
    rows.filter(since_s.is_between(600, 3480)).write_csv(tmp_path / "pieces.csv")
    printed = packsight(
        "capacity", "estimate", tmp_path / "pieces.csv", "--model", folder / "model", "--json"
    )
    found = [(e["capacity_ah"], truth[e["cycle"]]) for e in json.loads(printed.stdout)["estimates"]]
    assert len(found) == 70
    assert np.sqrt(np.mean([(own["value"] - ah) ** 2 for own, ah in found])) < 0.025 * 1.1
    assert np.mean([own["low"] < ah < own["high"] for own, ah in found]) > 0.8


def test_a_charge_of_another_chemistry_is_declined(calce, data_dir):
    rows = capacity.estimate(
        data_dir / "ageing" / "a123_lfp_71" / "cell01.parquet", capacity.load(calce[0] / "model")
    )
    assert rows[0]["capacity_ah"] is None
    assert "unlike" in rows[0]["why_unknown"]


def test_a_pruned_cnn_is_transferred_to_another_family(calce, data_dir, packsight, tmp_path):
    train = ("capacity", "train", "--effort", 0.02)
    packsight(*train, calce[0], "--rated-ah", 1.1, "--method", "cnn", "-o", tmp_path / "a")
    nasa = data_dir / "ageing" / "nasa_pcoe"
    packsight(*train, nasa, "--rated-ah", 2, "--from", tmp_path / "a", "--prune", "-o", tmp_path / "b")
    parent, child = capacity.load(tmp_path / "a"), capacity.load(tmp_path / "b")
    assert child.facts["parameters"] < 0.55 * parent.facts["parameters"]
    assert np.array_equal(*(model.arrays["convolutions.1.weight"] for model in (parent, child)))


def test_an_updated_capacity_improves_the_soc_of_an_aged_cell(calce, tmp_path):
    def written(run, name):
        columns = {name: getattr(run, name) for name in ("time_s", "current_a", "voltage_v")}
        pl.DataFrame(columns | {"soc_ref": run.soc}).write_parquet(tmp_path / name)
        return tmp_path / name

    files = [written(run, f"{k}.parquet") for k, run in enumerate(cycles_of("CS2_35", 40))]
    profile, model = soc.fit_profile(files[:1], 1.1, "lco", model="ocv-r"), soc.train_model(files, 1.1, "gp")
    aged, lssvm = cycles_of("CS2_37", 40)[-2], capacity.train(calce[0], 1.1, method="lssvm")
    without, updated = (
        soc.estimate_file(written(aged, "aged.parquet"), profile, "gp", model=model, capacity_model=own)
        for own in (None, lssvm)
    )
    errors = [np.sqrt(np.nanmean((found["soc"].to_numpy() - aged.soc) ** 2)) for found in (without, updated)]
    assert errors[1] < errors[0] / 2
    assert updated["capacity_ah"][0] == 1.1 > updated["capacity_ah"][-1] + 0.1


def test_bad_input_is_named(calce, packsight, tmp_path):
    assert (
        "capacity.csv" in packsight("capacity", "train", tmp_path, "--rated-ah", 1, "-o", "m", code=2).stderr
    )
    with pytest.raises(InputError, match="--rated-ah"):
        capacity.train(calce[0], 1100)
    with pytest.raises(InputError, match=r"capacity\.csv is no capacity model"):
        capacity.load(calce[0] / "capacity.csv")
    (tmp_path / "a.csv").write_text("cycle,time_s,current_a,voltage_v\n1,5,1,3.7\n1,2,1,3.7")
    with pytest.raises(InputError, match="backwards in cycle 1"):
        capacity.estimate(tmp_path / "a.csv", capacity.load(calce[0] / "model"))
    with pytest.raises(InputError, match="threshold"):
        capacity.forecast("a", "b", 85)


def test_a_forecast_does_not_read_the_cells_own_future_among_its_peers(data_dir, packsight, tmp_path):
    peers = data_dir / "ageing" / "fade" / "attia_lfp.csv"
    rows = pl.read_csv(peers)
    own = pl.col("cell") == rows["cell"][0]
    short = rows.head(3).with_columns(cell=pl.lit("007"))
    pl.concat([rows.filter(own).head(300), short]).write_csv(tmp_path / "history.csv")
    rows.filter(~own).write_csv(tmp_path / "others.csv")
    printed = packsight("forecast", tmp_path / "history.csv", "--peers", peers, "--threshold", 0.85, "--json")
    first, second = forecasts = json.loads(printed.stdout)["forecasts"]
    assert forecasts == capacity.forecast(tmp_path / "history.csv", tmp_path / "others.csv", 0.85)
    assert 300 < first["end_cycle"]["low"] < first["end_cycle"]["value"] < first["end_cycle"]["high"]
    assert (second["cell"], second["end_cycle"]) == ("007", None)


@pytest.mark.usefixtures("data_dir")
def test_the_forecast_meets_its_target_on_severson():
    found = score_family("severson_lfp").row(0, named=True)
    assert found["error"] <= 4.5
    assert 80 <= found["covered"] <= 98
