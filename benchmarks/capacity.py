"""Score the capacity models on one partial charge, holding out one cell at a time, with three seeds."""

import time
from collections.abc import Callable

import numpy as np
import polars as pl
from sklearn.ensemble import ExtraTreesRegressor

from benchmarks.ageing_data import FAMILIES, SEEDS, Family, random_parts, rmse_percent
from benchmarks.paused_charges import LOGGERS, paused_pieces
from packsight_models.capacity.charge_curves import CurveTable, LabelledCurve, PartialChargeCurve
from packsight_models.capacity.learned.training import TrainingOptions, train_capacity_model
from packsight_models.capacity.learned.windows import labels_of
from packsight_models.numerics.statistics import Z_90

WINDOW_SHARES = (0.2, 0.4)
TRACKED_WINDOW_SHARE = 0.4
PAUSED_FAMILY = FAMILIES["CALCE CS2"]
PAUSED_WINDOW_SHARE = 0.4
TREE_TRAINING_WINDOWS = 8000
TREE_SEED_OFFSET = 10
"""Keeps the trees' training windows apart from the test windows of every seed."""

Scorer = Callable[[Family, str, int], list[dict]]
"""Takes a family, its held-out cell and a seed, and returns a row of scores for each method."""


def score_row(method: str, predicted: np.ndarray, std: np.ndarray | None, labels: np.ndarray) -> dict:
    """Return the RMSE, the share that the 90% intervals cover and the share declined, all in percent."""
    is_declined = ~np.isfinite(predicted)
    covered = None
    if std is not None:
        is_covered = np.abs(predicted - labels) <= Z_90 * std
        covered = 100 * float(np.mean(is_covered[~is_declined]))
    return {
        "method": method,
        "rmse": rmse_percent(predicted, labels),
        "covered": covered,
        "declined": 100 * is_declined.mean(),
    }


def score_default(family: Family, cell: str, seed: int) -> list[dict]:
    training = family.charges_without(cell)
    test = family.charges_of(cell)
    labels = labels_of(test)
    started = time.perf_counter()
    model = train_capacity_model(training, family.rated_ah, TrainingOptions(seed=seed))
    training_s = time.perf_counter() - started

    rows = []
    for share in WINDOW_SHARES:
        single = model.judge(random_parts(test, share, seed))
        rows.append(score_row(f"default, {share:.0%}", single.share, single.std, labels))
    tracked = model.judge(random_parts(test, TRACKED_WINDOW_SHARE, seed), cycles=range(len(test)))
    rows.append(
        score_row(f"default, {TRACKED_WINDOW_SHARE:.0%}, tracked", tracked.share, tracked.std, labels)
    )
    if family is PAUSED_FAMILY:
        for logger in LOGGERS:
            pieces, truth = paused_pieces(family, cell, PAUSED_WINDOW_SHARE, logger, seed)
            paused = model.judge(pieces)
            rows.append(score_row(f"default, through a pause, {logger}", paused.share, paused.std, truth))
    return [row | {"seconds": training_s} for row in rows]


def score_baselines(family: Family, cell: str, seed: int) -> list[dict]:
    training = family.charges_without(cell)
    test = family.charges_of(cell)
    labels = labels_of(test)
    rows = [score_row("training mean", np.full(len(test), labels_of(training).mean()), None, labels)]

    for share in WINDOW_SHARES:
        trees = _train_trees(training, share, seed)
        predicted = trees.predict(_tree_features(random_parts(test, share, seed)))
        rows.append(score_row(f"extra trees, {share:.0%}", predicted, None, labels))

    svm = train_capacity_model(training, family.rated_ah, TrainingOptions("lssvm", seed=seed))
    by_svm = svm.judge([charge.curve for charge in test])
    rows.append(score_row("LS-SVM, whole charge", by_svm.share, by_svm.std, labels))
    return rows


def _train_trees(training: list[LabelledCurve], share: float, seed: int) -> ExtraTreesRegressor:
    repeated = training * (1 + TREE_TRAINING_WINDOWS // len(training))
    parts = random_parts(repeated, share, seed + TREE_SEED_OFFSET)
    trees = ExtraTreesRegressor(n_estimators=60, min_samples_leaf=2, max_features=0.33, random_state=seed)
    return trees.fit(_tree_features(parts), labels_of(repeated))


def _tree_features(curves: list[PartialChargeCurve]) -> np.ndarray:
    """Return each curve's voltage in 32 bins, its steps from bin to bin, and every fourth bin's current."""
    table = CurveTable(curves)
    windows = table.cut(np.arange(len(curves)), np.zeros(len(curves)), table.share, 32)
    return np.hstack([windows.voltage_v, np.diff(windows.voltage_v, axis=1), windows.c_rate[:, 3::4]])


def score_families(*scorers: Scorer, seeds=SEEDS, families=tuple(FAMILIES)) -> pl.DataFrame:
    """Return a row for each family, held-out cell, seed and method."""
    rows = []
    for name in families:
        family = FAMILIES[name]
        for cell in family.cells:
            for seed in seeds:
                fold = {"family": name, "cell": cell, "seed": seed}
                for scorer in scorers:
                    rows += [fold | row for row in scorer(family, cell, seed)]
    return pl.DataFrame(rows, infer_schema_length=None).fill_nan(None)


def mean_by_family(scores: pl.DataFrame, figure: str) -> pl.DataFrame:
    """Average one figure over cells and seeds, with a row for each method and a column for each family."""
    means = scores.group_by("method", "family", maintain_order=True).agg(pl.col(figure).mean().round(2))
    return means.drop_nulls().pivot("family", index="method").rename({"method": figure})


def run() -> None:
    scores = score_families(score_baselines, score_default)
    for figure in ("rmse", "covered", "declined"):
        print(mean_by_family(scores, figure))
    print(f"The longest training took {scores['seconds'].max():.0f} s.")
