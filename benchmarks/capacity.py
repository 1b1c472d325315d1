"""Capacity from one piece of a charge: one cell held out at a time, and three seeds."""

import time

import numpy as np
import polars as pl
from sklearn.ensemble import ExtraTreesRegressor

from benchmarks.ageing_data import FAMILIES, SEEDS, Family, labels_of, random_parts, rmse
from packsight_models.capacity.charge_curves import CurveTable
from packsight_models.capacity.learned.training import TrainingOptions, train_capacity_model
from packsight_models.numerics.statistics import Z_90


def scored(name, found, std, labels) -> dict:
    read = np.isfinite(found)
    covered = None if std is None else 100 * float(np.mean((np.abs(found - labels) <= Z_90 * std)[read]))
    return {"method": name, "rmse": rmse(found, labels), "covered": covered, "declined": 100 * (~read).mean()}


def with_default(family: Family, cell: str, seed: int) -> list[dict]:
    training, test = family.split(cell)
    began = time.perf_counter()
    model = train_capacity_model(training, family.rated_ah, TrainingOptions(seed=seed))
    rows, labels, seconds = [], labels_of(test), time.perf_counter() - began
    for share in (0.2, 0.4):
        found = model.judge(random_parts(test, share, seed))
        rows.append(scored(f"default, {share:.0%}", found.share, found.std, labels))
    tracked = model.judge(random_parts(test, 0.4, seed), range(len(test)))
    rows.append(scored("default, 40%, tracked", tracked.share, tracked.std, labels))
    return [row | {"seconds": seconds} for row in rows]


def with_baselines(family: Family, cell: str, seed: int) -> list[dict]:
    training, test = family.split(cell)
    labels = labels_of(test)
    rows = [scored("training mean", np.full(len(test), labels_of(training).mean()), None, labels)]

    def curves(pieces):
        table = CurveTable(pieces)
        windows = table.cut(np.arange(len(pieces)), 0 * table.share, table.share, 32)
        volts = windows.voltage_v
        return np.hstack([volts, np.diff(volts, axis=1), windows.c_rate[:, 3::4]])

    copies = 1 + 8000 // len(training)
    for share in (0.2, 0.4):
        trees = ExtraTreesRegressor(60, min_samples_leaf=2, max_features=0.33, random_state=seed)
        trees.fit(curves(random_parts(training * copies, share, seed + 10)), labels_of(training * copies))
        found = trees.predict(curves(random_parts(test, share, seed)))
        rows.append(scored(f"extra trees, {share:.0%}", found, None, labels))
    svm = train_capacity_model(training, family.rated_ah, TrainingOptions("lssvm", seed=seed))
    found = svm.judge([item.piece for item in test])
    return [*rows, scored("LS-SVM, whole charge", found.share, found.std, labels)]


def score_families(*methods, seeds=SEEDS, families=tuple(FAMILIES)) -> pl.DataFrame:
    rows = [
        {"family": name, "cell": cell, "seed": seed} | row
        for name in families
        for cell in FAMILIES[name].cells
        for seed in seeds
        for method in methods
        for row in method(FAMILIES[name], cell, seed)
    ]
    return pl.DataFrame(rows, infer_schema_length=None).fill_nan(None)


def table(scores: pl.DataFrame, figure: str) -> pl.DataFrame:
    """The mean over cells and seeds."""
    means = scores.group_by("method", "family", maintain_order=True).agg(pl.col(figure).mean().round(2))
    return means.drop_nulls().pivot("family", index="method").rename({"method": figure})


def run() -> None:
    scores = score_families(with_baselines, with_default)
    for figure in ("rmse", "covered", "declined"):
        print(table(scores, figure))
    print(f"The longest training took {scores['seconds'].max():.0f} s.")
