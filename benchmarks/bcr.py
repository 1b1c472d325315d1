"""Repeat Tang et al.'s Table III on the simulated rig: the worst cell's SoH error, by each method."""

from typing import NamedTuple

import numpy as np
import polars as pl

from packsight_models.cell.profile import OCV_SOC
from packsight_models.numerics.interpolation import knot_weights
from packsight_models.pack.bcr import (
    BalancingBatch,
    BatchHealth,
    StaticModel,
    batch_health,
    nominal_balance_a,
    split_batches,
)
from packsight_models.simulator.balancing_rig import (
    ACTIVE,
    CAPACITIES_AH,
    DUTY,
    NONE,
    PASSIVE,
    RATED_AH,
    run_rig,
)

START = np.datetime64("2024-01-01")
SEEDS = range(100, 110)

OCV_KNOTS = np.linspace(0.1, 0.95, 18)
MIN_OCV_SLOPE_V = 1e-5
"""Keeps a fitted OCV table strictly rising."""


class CellModel(NamedTuple):
    """The paper's static model of one cell."""

    ocv_v: np.ndarray
    resistance_ohm: float


def identify_cells(seed: int, material_share: float) -> list[CellModel]:
    """Fit each cell's OCV table and resistance by least squares, on a discharge without balancing."""
    rows, true_soc = run_rig(NONE, seed, START, material_share=material_share)
    discharge = slice(int(true_soc[:, 0].argmin()))
    current_a = rows.signals["current_a"][discharge]
    models = []
    for cell in range(len(CAPACITIES_AH)):
        regressors = np.column_stack([knot_weights(true_soc[discharge, cell], OCV_KNOTS), current_a])
        cell_v = rows.signals["cell_voltage_v"][discharge, cell]
        *knot_v, resistance_ohm = np.linalg.lstsq(regressors, cell_v)[0]
        ocv_v = np.maximum.accumulate(np.interp(OCV_SOC, OCV_KNOTS, knot_v)) + MIN_OCV_SLOPE_V * OCV_SOC
        models.append(CellModel(ocv_v, resistance_ohm))
    return models


def first_batch(seed: int, balancer, material_share: float) -> tuple[BalancingBatch, np.ndarray]:
    """Run the rig, and return its first batch with each cell's true SoC at the start."""
    rows, true_soc = run_rig(balancer, seed, START, material_share=material_share)
    current_a = rows.signals["current_a"]
    step_s = np.ones(len(rows))
    start, stop = split_batches(step_s, current_a / RATED_AH, after_gap=np.zeros(len(rows), bool))[0]
    balance_a = nominal_balance_a(rows.signals["balancing"], DUTY * balancer.on_a, DUTY * balancer.others_a)
    batch = BalancingBatch(
        step_s=step_s[start:stop],
        current_a=current_a[start:stop],
        cell_v=rows.signals["cell_voltage_v"][start:stop],
        balance_a=balance_a[start:stop],
    )
    return batch, true_soc[start]


def score_rig(seed: int, balancer=ACTIVE, material_share: float = 1.0) -> dict[str, float]:
    """Return the worst cell's SoH error in points by each method, and whether the batch passed the check."""
    batch, first_soc = first_batch(seed, balancer, material_share)
    models = identify_cells(seed, material_share)

    def with_model_of(cell: int, capacity_ah: float = RATED_AH, leader: int | None = None) -> BatchHealth:
        """Run the method with the model of this cell, counted from 1 as in the paper."""
        model = models[cell - 1]
        static_model = StaticModel(model.ocv_v, model.resistance_ohm * batch.current_a, capacity_ah)
        return batch_health(batch, static_model, first_soc, leader)

    by_own_models = [
        with_model_of(index + 1, capacity_ah).conventional_soh[index] * capacity_ah / RATED_AH
        for index, capacity_ah in enumerate(CAPACITIES_AH)
    ]
    by_model_1 = with_model_of(1)
    by_model_4 = with_model_of(4)
    soh_by_method = {
        "accurate models": np.array(by_own_models),
        "static model 1": by_model_1.conventional_soh,
        "static model 4": by_model_4.conventional_soh,
        "BCR, static model 1": by_model_1.soh,
        "BCR, static model 4": by_model_4.soh,
        "BCR, cell 4 leading": with_model_of(4, leader=4).soh,
    }
    true_soh = CAPACITIES_AH / RATED_AH
    errors = {method: 100 * float(np.abs(soh - true_soh).max()) for method, soh in soh_by_method.items()}
    return errors | {"valid, %": 100.0 if by_model_4.valid else 0.0}


def run() -> None:
    rigs = {"Active": (ACTIVE, 1.0), "Active, lithium lost": (ACTIVE, 0.75), "Passive": (PASSIVE, 1.0)}
    for name, (balancer, material_share) in rigs.items():
        scores = pl.DataFrame([score_rig(seed, balancer, material_share) for seed in SEEDS])
        print(f"{name}: the mean and the largest over ten rigs")
        print(pl.concat([scores.mean(), scores.max()]).select(pl.all().round(2)))
