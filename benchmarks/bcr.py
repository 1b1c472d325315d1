"""Tang et al.'s Table III on the simulated rig: the worst cell's SoH error, by each method."""

import numpy as np
import polars as pl

from packsight_models.cell.profile import OCV_SOC
from packsight_models.numerics.interpolation import knot_weights
from packsight_models.pack.bcr import (
    BalancingBatch,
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


def identified(seed: int, material_share: float) -> list[tuple[np.ndarray, float]]:
    """Each cell's OCV table and resistance, by least squares on a drive with no balancing."""
    rows, soc = run_rig(NONE, seed, START, material_share=material_share)
    drive, knots, models = slice(int(soc[:, 0].argmin())), np.linspace(0.1, 0.95, 18), []
    for cell in range(len(CAPACITIES_AH)):
        columns = np.column_stack([knot_weights(soc[drive, cell], knots), rows.signals["current_a"][drive]])
        *volts, ohm = np.linalg.lstsq(columns, rows.signals["cell_voltage_v"][drive, cell])[0]
        models.append((np.maximum.accumulate(np.interp(OCV_SOC, knots, volts)) + 1e-5 * OCV_SOC, ohm))
    return models


def score_rig(seed: int, balancer=ACTIVE, material_share: float = 1.0) -> dict[str, float]:
    rows, soc = run_rig(balancer, seed, START, material_share=material_share)
    current_a, step_s = rows.signals["current_a"], np.ones(len(rows))
    own = slice(*split_batches(step_s, current_a / RATED_AH, step_s == 0)[0])
    nominal_a = nominal_balance_a(rows.signals["balancing"], DUTY * balancer.on_a, DUTY * balancer.others_a)
    batch = BalancingBatch(step_s[own], current_a[own], rows.signals["cell_voltage_v"][own], nominal_a[own])
    models = identified(seed, material_share)

    def by(cell: int, capacity_ah: float, leader=None):
        model = StaticModel(models[cell][0], models[cell][1] * batch.current_a, capacity_ah)
        return batch_health(batch, model, soc[own.start], leader)

    static = {cell: by(cell - 1, RATED_AH) for cell in (1, 4)}
    found = {
        "accurate models": np.array(
            [by(c, ah).conventional_soh[c] * ah / RATED_AH for c, ah in enumerate(CAPACITIES_AH)]
        ),
        **{f"static model {cell}": health.conventional_soh for cell, health in static.items()},
        **{f"BCR, static model {cell}": health.soh for cell, health in static.items()},
        "BCR, cell 4 leading": by(3, RATED_AH, leader=4).soh,
    }
    errors = {name: 100 * float(np.abs(soh - CAPACITIES_AH / RATED_AH).max()) for name, soh in found.items()}
    return errors | {"valid, %": 100.0 * static[4].valid}


def run() -> None:
    rigs = {"Active": (ACTIVE, 1.0), "Active, lithium lost": (ACTIVE, 0.75), "Passive": (PASSIVE, 1.0)}
    for name, rig in rigs.items():
        scores = pl.DataFrame([score_rig(seed, *rig) for seed in range(100, 110)])
        print(f"{name}: the mean and the largest over ten rigs")
        print(pl.concat([scores.mean(), scores.max()]).select(pl.all().round(2)))
