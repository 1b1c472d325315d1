"""Score the thesis CNN as printed and pruned, and compare transfer with training from scratch."""

from dataclasses import replace

import numpy as np
import polars as pl

from benchmarks.ageing_data import FAMILIES, SEEDS, Family, random_parts, rmse_percent
from benchmarks.capacity import mean_by_family, score_families, score_row
from packsight_models.capacity.charge_curves import LabelledCurve
from packsight_models.capacity.learned.packing import pack_cnn
from packsight_models.capacity.learned.pruning import prune
from packsight_models.capacity.learned.thesis_cnn import labelled_images, train_cnn
from packsight_models.capacity.learned.training import TrainingOptions, train_capacity_model, untrained_model
from packsight_models.capacity.learned.windows import labels_of
from packsight_models.numerics.torch_seeding import seeded_torch

WINDOW_SHARE = 0.4
TRANSFER_SOURCE = FAMILIES["CALCE CS2"]
TRANSFER_TARGET = FAMILIES["NASA at 24 °C"]
CHARGES_PER_TARGET_CELL = 12
TARGET_EFFORT = {"cnn": 1.0, "default": 0.3}


def score_thesis_cnn(family: Family, cell: str, seed: int) -> list[dict]:
    training = family.charges_without(cell)
    test = family.charges_of(cell)
    rng = np.random.default_rng(seed)
    untrained = untrained_model(training, family.rated_ah, "cnn", WINDOW_SHARE, rng)
    rows = []
    with seeded_torch(seed):
        data = labelled_images(training, WINDOW_SHARE, rng)
        whole = train_cnn(data, effort=1.0)
        networks = {"thesis CNN, 40%": whole, "pruned": prune(whole, data.images)}
        for name, network in networks.items():
            predicted = pack_cnn(untrained, network).read(random_parts(test, WINDOW_SHARE, seed)).share
            sizes = {"parameters": network.parameter_count, "dense_flops": network.dense_flops}
            rows.append(score_row(name, predicted, None, labels_of(test)) | sizes)
    return rows


def _target_split(seed: int) -> tuple[list[LabelledCurve], list[LabelledCurve]]:
    """Return a few charges of two target cells to train on, and all those of the other two to score."""
    by_cell = [TRANSFER_TARGET.charges_of(cell) for cell in np.roll(TRANSFER_TARGET.cells, seed)]
    training = []
    for charges in by_cell[:2]:
        chosen = np.linspace(0, len(charges) - 1, CHARGES_PER_TARGET_CELL, dtype=int)
        training += [charges[index] for index in chosen]
    return training, by_cell[2] + by_cell[3]


def score_transfer() -> pl.DataFrame:
    """Return each network's mean RMSE on the target, trained from scratch and by transfer from the source."""
    rows = []
    for method, window_share in (("cnn", WINDOW_SHARE), ("default", None)):
        options = TrainingOptions(method, window_share)
        parent = train_capacity_model(TRANSFER_SOURCE.charges(), TRANSFER_SOURCE.rated_ah, options)
        for seed in SEEDS:
            training, test = _target_split(seed)
            from_scratch = replace(options, seed=seed, effort=TARGET_EFFORT[method])
            trainings = {"from scratch": from_scratch, "transfer": replace(from_scratch, start=parent)}
            for name, target_options in trainings.items():
                model = train_capacity_model(training, TRANSFER_TARGET.rated_ah, target_options)
                predicted = model.read(random_parts(test, WINDOW_SHARE, seed)).share
                rows.append(
                    {"method": method, "training": name, "rmse": rmse_percent(predicted, labels_of(test))}
                )
    return pl.DataFrame(rows).pivot(
        "training", index="method", aggregate_function=pl.element().mean().round(2)
    )


def run() -> None:
    scores = score_families(score_thesis_cnn)
    print(mean_by_family(scores, "rmse"))
    print(scores.group_by("method", maintain_order=True).agg(pl.col("parameters", "dense_flops").max()))
    print(score_transfer())
