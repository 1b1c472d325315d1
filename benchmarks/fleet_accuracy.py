"""Capacity and SoC against the simulator's truth, through the store and the whole analysis."""

from collections.abc import Iterable
from dataclasses import replace

import polars as pl

from benchmarks.simulated import analysed
from packsight_compute.queries.health import fleet_health
from packsight_compute.runtime.cluster import dask_client
from packsight_models.simulator.plans import plan_fleet

# The estimators were developed on seeds below 100, and never on these.
HELD_OUT_SEEDS = range(1000, 1012)


def score_fleets(seeds: Iterable[int], vehicles: int, days: int, top_ups: bool = False) -> pl.DataFrame:
    """A row for each vehicle. Each seed is a fleet of its own, with other cells and another season.

    With `top_ups`, every third vehicle never charges more than 20 points, and only those are scored.
    """
    rows = []
    with dask_client(processes=True) as client:
        for seed in seeds:
            plans = plan_fleet(vehicles, seed)
            if top_ups:
                plans[::3] = [replace(p, habits=replace(p.habits, top_up_soc=0.17)) for p in plans[::3]]
            scored = {plan.id for plan in plans if plan.habits.top_up_soc or not top_ups}
            with analysed(client, plans, seed, days) as (store, truth):
                for health in (h for h in fleet_health(store) if h.vehicle.id in scored):
                    spec, found, true_ah = (
                        health.vehicle.spec,
                        health.capacity_ah,
                        truth[health.vehicle.id].capacity_ah,
                    )
                    rows.append(
                        {
                            "seed": seed,
                            "vehicle": health.vehicle.id,
                            "chemistry": spec.chemistry.value,
                            "scale": health.summary.scale,
                            "methods": " ".join(health.summary.methods),
                            "soh": 100 * true_ah / spec.rated_ah,
                            "error": found and 100 * (found.value - true_ah) / spec.rated_ah,
                            "half_width": found and 50 * (found.high - found.low) / spec.rated_ah,
                            "covered": found and found.low <= true_ah <= found.high,
                        }
                    )
    return pl.DataFrame(rows)


def summarise(scores: pl.DataFrame, by: tuple[str, ...] = ("chemistry",)) -> pl.DataFrame:
    """Errors are in % of rated capacity."""
    return (
        scores.group_by(*by)
        .agg(
            vehicles=pl.len(),
            unknown=pl.col("error").null_count(),
            rmse=pl.col("error").pow(2).mean().sqrt().round(2),
            bias=pl.col("error").mean().round(2),
            half_width=pl.col("half_width").median().round(2),
            covered=(100 * pl.col("covered").mean()).round(1),
        )
        .sort(*by)
    )


def run() -> None:
    scores = score_fleets(HELD_OUT_SEEDS, vehicles=20, days=120)
    print(summarise(scores))
    print(f"The 90% intervals cover the truth for {scores['covered'].mean():.1%} of {len(scores)} vehicles.")
