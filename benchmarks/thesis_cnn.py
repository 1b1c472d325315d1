"""The thesis CNN as printed and pruned; and transfer against training from scratch."""

from dataclasses import replace

import numpy as np
import polars as pl

from benchmarks.ageing_data import FAMILIES, SEEDS, Family, labels_of, random_parts, rmse
from benchmarks.capacity import score_families, scored, table
from packsight_models.capacity.learned.pruning import prune
from packsight_models.capacity.learned.thesis_cnn import labelled_images, train_cnn
from packsight_models.capacity.learned.training import (
    TrainingOptions,
    pack_cnn,
    train_capacity_model,
    untrained,
)
from packsight_models.numerics.torch_seeding import seeded_torch

WINDOW = 0.4
TARGET_CHARGES = 12


def with_thesis(family: Family, cell: str, seed: int) -> list[dict]:
    training, test = family.split(cell)
    draw, rows = np.random.default_rng(seed), []
    bare = untrained(training, family.rated_ah, "cnn", WINDOW, draw)
    with seeded_torch(seed):
        x, y, validating = labelled_images(training, WINDOW, draw)
        network = train_cnn(x, y, validating, 1.0)
        for name, own in {"thesis CNN, 40%": network, "pruned": prune(network, x)}.items():
            found = pack_cnn(bare, own).read(random_parts(test, WINDOW, seed)).share
            sizes = {"parameters": own.parameter_count, "dense_flops": own.dense_flops}
            rows.append(scored(name, found, None, labels_of(test)) | sizes)
    return rows


def transfer() -> pl.DataFrame:
    """From all of CALCE to twelve charges of each of two NASA cells, scored on the other two."""
    source, target, rows = FAMILIES["CALCE CS2"], FAMILIES["NASA at 24 °C"], []
    for method, window in (("cnn", WINDOW), ("default", None)):
        parent = train_capacity_model(source.split("")[0], source.rated_ah, TrainingOptions(method, window))
        for seed in SEEDS:
            cells = [target.split(cell)[1] for cell in np.roll(target.cells, seed)]
            few = [
                own[k] for own in cells[:2] for k in np.linspace(0, len(own) - 1, TARGET_CHARGES, dtype=int)
            ]
            test, scratch = (
                cells[2] + cells[3],
                TrainingOptions(method, window, seed=seed, effort=0.3 if window is None else 1),
            )
            for name, recipe in {"from scratch": scratch, "transfer": replace(scratch, start=parent)}.items():
                found = train_capacity_model(few, target.rated_ah, recipe).read(
                    random_parts(test, WINDOW, seed)
                )
                rows.append({"method": method, "training": name, "rmse": rmse(found.share, labels_of(test))})
    return pl.DataFrame(rows).pivot(
        "training", index="method", aggregate_function=pl.element().mean().round(2)
    )


def run() -> None:
    scores = score_families(with_thesis)
    print(table(scores, "rmse"))
    print(scores.group_by("method", maintain_order=True).agg(pl.col("parameters", "dense_flops").max()))
    print(transfer())
