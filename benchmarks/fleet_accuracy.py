"""Score capacity against the simulator's truth, through the store and the whole analysis."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import polars as pl

from benchmarks.simulated import analysed
from packsight_compute.queries.health import VehicleHealth, fleet_health
from packsight_compute.runtime.cluster import dask_client
from packsight_models.simulator.plans import VehiclePlan, plan_fleet

HELD_OUT_SEEDS = range(1000, 1012)
"""The estimators were developed on seeds below 100, and never on these."""

TOP_UP_SOC = 0.17
"""The SoC that a top-up adds: under the 20 points that coulomb counting needs."""


def score_fleets(seeds: Iterable[int], vehicles: int, days: int, top_ups: bool = False) -> pl.DataFrame:
    """Simulate and analyse some fleets, and return a row of scores for each vehicle.

    Args:
        seeds: Each seed is a fleet of its own, with other cells and another season.
        vehicles: The number of vehicles in each fleet.
        days: The length of their histories.
        top_ups: Whether every third vehicle only ever tops up. Only those are then scored.
    """
    rows = []
    with dask_client(processes=True) as client:
        for seed in seeds:
            plans = plan_fleet(vehicles, seed)
            if top_ups:
                plans[::3] = [_only_topping_up(plan) for plan in plans[::3]]
            scored_ids = {plan.id for plan in plans if plan.habits.top_up_soc or not top_ups}
            with analysed(client, plans, seed, days) as (store, truth):
                for health in fleet_health(store):
                    if health.vehicle.id in scored_ids:
                        rows.append(
                            {"seed": seed} | score_vehicle(health, truth[health.vehicle.id].capacity_ah)
                        )
    return pl.DataFrame(rows)


def _only_topping_up(plan: VehiclePlan) -> VehiclePlan:
    return replace(plan, habits=replace(plan.habits, top_up_soc=TOP_UP_SOC))


def score_vehicle(health: VehicleHealth, true_ah: float) -> dict[str, Any]:
    """Score one vehicle, in % of its rated capacity. The last three are None if its capacity is unknown."""
    spec = health.vehicle.spec
    capacity = health.capacity_ah
    return {
        "vehicle": health.vehicle.id,
        "chemistry": spec.chemistry.value,
        "scale": health.summary.scale,
        "methods": " ".join(health.summary.methods),
        "soh": 100 * true_ah / spec.rated_ah,
        "error": 100 * (capacity.value - true_ah) / spec.rated_ah if capacity else None,
        "half_width": 100 * (capacity.high - capacity.low) / 2 / spec.rated_ah if capacity else None,
        "covered": capacity.low <= true_ah <= capacity.high if capacity else None,
    }


def summarise(scores: pl.DataFrame, by: tuple[str, ...] = ("chemistry",)) -> pl.DataFrame:
    """Sum up the scores by group. Errors are in % of rated capacity, and coverage in % of vehicles."""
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
