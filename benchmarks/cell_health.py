"""Each cell's capacity from its voltage alone: simulated packs, passively balanced, sampled every 10 s."""

from dataclasses import replace

import numpy as np
import polars as pl

from benchmarks.simulated import analysed
from packsight_compute.queries.health import vehicle_detail, vehicle_health
from packsight_compute.runtime.cluster import dask_client
from packsight_models.simulator.plans import plan_fleet

HELD_OUT_SEEDS = range(5000, 5005)
DAYS, CELL_SPREAD = 30, 0.02
ROUGH = {"voltage_step_v": 0.01, "cells_lag": True}


def score_pack(store, vehicle_id: str, capacity_ah: np.ndarray, resistance: np.ndarray | None = None) -> dict:
    """Errors are in points, against the median cell."""
    cells, weakest = (
        vehicle_detail(store, vehicle_id).cells,
        vehicle_health(store, vehicle_id).summary.weakest_cells,
    )
    row = {
        "weakest_in_three": 100.0 * (capacity_ah.argmin() + 1 in weakest[:3]),
        "spread": 100 * np.std(capacity_ah / np.median(capacity_ah)),
    }
    for name, truth in {"capacity": capacity_ah, "resistance": resistance}.items():
        found = [getattr(cell, name) for cell in cells]
        row |= {name: None, f"{name}_covered": None}
        if truth is not None and all(found):
            value, low, high = np.array([(own.value, own.low, own.high) for own in found]).T
            truth = truth / np.median(truth) - 1
            row[name] = 100 * np.sqrt(np.mean((value - truth) ** 2))
            row[f"{name}_covered"] = 100 * np.mean((low <= truth) & (truth <= high))
    return row


def score_fleets(seeds, vehicles: int = 16) -> pl.DataFrame:
    rows = []
    with dask_client(processes=True) as client:
        for seed in seeds:
            plans = [
                replace(p, interval_s=10.0, cell_spread=CELL_SPREAD, leaky_cell=None)
                for p in plan_fleet(vehicles, seed)
            ]
            plans = [plan for plan in plans if plan.design.reports_cells]
            for sensing, changes in {"1 mV": {}, "10 mV, unsynchronised": ROUGH}.items():
                with analysed(client, [replace(plan, **changes) for plan in plans], seed, DAYS) as (
                    store,
                    truth,
                ):
                    for plan in plans:
                        own = truth[plan.id]
                        labels = {"chemistry": plan.design.chemistry.value, "sensing": sensing}
                        rows.append(
                            labels | score_pack(store, plan.id, own.cell_capacity_ah, own.cell_resistance)
                        )
    return pl.DataFrame(rows, infer_schema_length=None)


def summarise(scores: pl.DataFrame, *by: str) -> pl.DataFrame:
    figures = pl.all().mean().round(2)
    return (
        scores.group_by(*by).agg(figures, packs=pl.len(), unknown=pl.col("capacity").null_count()).sort(*by)
    )


def run() -> None:
    print(summarise(score_fleets(HELD_OUT_SEEDS), "chemistry", "sensing"))
