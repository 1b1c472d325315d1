"""Estimate each cell's capacity from its voltage, in simulated packs with passive balancing."""

from dataclasses import replace

import numpy as np
import polars as pl

from benchmarks.simulated import analysed
from packsight_compute.queries.health import vehicle_detail, vehicle_health
from packsight_compute.runtime.cluster import dask_client
from packsight_models.simulator.plans import plan_fleet

HELD_OUT_SEEDS = range(5000, 5005)
DAYS = 30
INTERVAL_S = 10.0

CELL_SPREAD = 0.02
"""The standard deviation of the cells' capacities, as a fraction."""

SENSING = {"1 mV": {}, "10 mV, unsynchronised": {"voltage_step_v": 0.01, "cells_lag": True}}
"""The changes to each vehicle's plan for good and for rough voltage sensors."""


def score_quantity(name: str, estimates: list, true_values: np.ndarray | None) -> dict:
    """Return the RMS error in points and the coverage in percent, or None for both if either is unknown."""
    if true_values is None or not all(estimates):
        return {name: None, f"{name}_covered": None}
    value, low, high = np.array([(estimate.value, estimate.low, estimate.high) for estimate in estimates]).T
    truth = true_values / np.median(true_values) - 1
    return {
        name: 100 * np.sqrt(np.mean((value - truth) ** 2)),
        f"{name}_covered": 100 * np.mean((low <= truth) & (truth <= high)),
    }


def score_pack(store, vehicle_id: str, capacity_ah: np.ndarray, resistance: np.ndarray | None = None) -> dict:
    """Score an analysed pack against its cells' true capacities and resistances, relative to the median."""
    cells = vehicle_detail(store, vehicle_id).cells
    weakest_cells = vehicle_health(store, vehicle_id).summary.weakest_cells
    smallest_cell = capacity_ah.argmin() + 1
    return {
        "weakest_in_three": 100.0 if smallest_cell in weakest_cells[:3] else 0.0,
        "spread": 100 * np.std(capacity_ah / np.median(capacity_ah)),
        **score_quantity("capacity", [cell.capacity for cell in cells], capacity_ah),
        **score_quantity("resistance", [cell.resistance for cell in cells], resistance),
    }


def score_fleet(client, seed: int, vehicles: int, sensing: str) -> list[dict]:
    """Simulate and analyse one fleet, and score each of its packs that reports its cells."""
    plans = [
        replace(plan, interval_s=INTERVAL_S, cell_spread=CELL_SPREAD, leaky_cell=None, **SENSING[sensing])
        for plan in plan_fleet(vehicles, seed)
        if plan.design.reports_cells
    ]
    rows = []
    with analysed(client, plans, seed, DAYS) as (store, truths):
        for plan in plans:
            truth = truths[plan.id]
            labels = {"chemistry": plan.design.chemistry.value, "sensing": sensing}
            rows.append(labels | score_pack(store, plan.id, truth.cell_capacity_ah, truth.cell_resistance))
    return rows


def score_fleets(seeds, vehicles: int = 16) -> pl.DataFrame:
    """Return a row for each pack of each seed's fleet, with each kind of sensing."""
    rows = []
    with dask_client(processes=True) as client:
        for seed in seeds:
            for sensing in SENSING:
                rows += score_fleet(client, seed, vehicles, sensing)
    return pl.DataFrame(rows, infer_schema_length=None)


def summarise(scores: pl.DataFrame, *by: str) -> pl.DataFrame:
    """Average the scores within groups, and count the packs whose cells' capacities stayed unknown."""
    means = pl.all().mean().round(2)
    return scores.group_by(*by).agg(means, packs=pl.len(), unknown=pl.col("capacity").null_count()).sort(*by)


def run() -> None:
    print(summarise(score_fleets(HELD_OUT_SEEDS), "chemistry", "sensing"))
