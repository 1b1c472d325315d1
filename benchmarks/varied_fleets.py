"""Score capacity on simulated pack types whose sensors, logging, BMS and ageing vary widely.

`python -m benchmarks.varied_fleets` scores a small sample of other seeds, for development.
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.fleet_accuracy import score_vehicle, summarise
from benchmarks.simulated import analysed
from packsight_compute.analysis.fleet_pipeline import analyse_fleet
from packsight_compute.inventory.pack_settings import SettingsChange, change_settings, pack_type_names
from packsight_compute.queries.health import fleet_health
from packsight_compute.runtime.cluster import dask_client
from packsight_models.capacity.estimate import DEFAULT_CURRENT_GAIN_STD
from packsight_models.simulator.plans import VehiclePlan, plan_fleet
from packsight_models.simulator.variation import (
    BMS_KINDS,
    INTERVALS_S,
    SENSOR_GRADES,
    Conditions,
    draw_ageing_kind,
    with_conditions,
)

FIRST_HELD_OUT_SEED = 5000
"""The estimators were developed on seeds below 100, and never on these."""
VEHICLES_PER_TYPE = 5
DAYS = 45
DESIGNS = ("car", "van")
"""One is NMC and the other LFP."""


class PackType(NamedTuple):
    """Some vehicles of one design and one make of BMS, which are analysed as a fleet of their own."""

    seed: int
    design: str
    conditions: Conditions


def pack_types(first_seed: int) -> list[PackType]:
    """Return a type for each design, BMS and grade of sensors. Each BMS meets every logging interval once."""
    types = []
    for bms_number, bms in enumerate(BMS_KINDS):
        intervals_s = np.roll(INTERVALS_S, bms_number)
        for (design, sensors), interval_s in zip(product(DESIGNS, SENSOR_GRADES), intervals_s, strict=True):
            conditions = Conditions(sensors, float(interval_s), bms)
            types.append(PackType(first_seed + len(types), design, conditions))
    return types


def score_types(types: Sequence[PackType]) -> pl.DataFrame:
    """Return two rows for each vehicle: with the default `current_gain_std`, and with the true one."""
    with dask_client() as client:
        return pl.DataFrame([row for pack_type in types for row in _score_type(client, pack_type)])


def _plans(pack_type: PackType) -> list[VehiclePlan]:
    # A quarter of a simulated fleet, at least, is of each design.
    fleet = plan_fleet(4 * VEHICLES_PER_TYPE, pack_type.seed)
    plans = [plan for plan in fleet if plan.design.name == pack_type.design][:VEHICLES_PER_TYPE]
    return [
        with_conditions(plan, replace(pack_type.conditions, ageing=draw_ageing_kind(plan)), DAYS)
        for plan in plans
    ]


def _score_type(client, pack_type: PackType) -> list[dict]:
    plans = _plans(pack_type)
    true_gain_std = SENSOR_GRADES[pack_type.conditions.sensors].current_gain_std
    with analysed(client, plans, pack_type.seed, DAYS) as (store, truth):
        healths = {"default": fleet_health(store)}
        if true_gain_std != DEFAULT_CURRENT_GAIN_STD:
            (name,) = pack_type_names(store)
            change_settings(store, name, SettingsChange(current_gain_std=true_gain_std))
            report = analyse_fleet(store, client)
            if report.failed:
                raise RuntimeError(str(report))
        healths["true"] = fleet_health(store)

    ageing_kinds = {plan.id: draw_ageing_kind(plan) for plan in plans}
    return [
        {"gain_setting": setting, "seed": pack_type.seed}
        | vars(pack_type.conditions)
        | {"ageing": ageing_kinds[health.vehicle.id]}
        | score_vehicle(health, truth[health.vehicle.id].usable_capacity_ah)
        for setting, fleet in healths.items()
        for health in fleet
    ]


def _print_tables(scores: pl.DataFrame) -> None:
    print(summarise(scores, by=("gain_setting",)))
    print(summarise(scores, by=("sensors", "gain_setting")))
    print(summarise(scores, by=("bms", "gain_setting")))
    print("With the true gain setting:")
    for condition in ("chemistry", "interval_s", "ageing"):
        print(summarise(scores.filter(gain_setting="true"), by=(condition,)))


def run() -> None:
    _print_tables(score_types(pack_types(FIRST_HELD_OUT_SEED)))


def _run_development_sample() -> None:
    parser = argparse.ArgumentParser(description="Score some pack types of development seeds, by vehicle.")
    parser.add_argument("--bms", nargs="+", choices=BMS_KINDS, default=BMS_KINDS)
    parser.add_argument("--sensors", nargs="+", choices=list(SENSOR_GRADES), default=["good"])
    parser.add_argument("--design", nargs="+", choices=DESIGNS, default=DESIGNS)
    parser.add_argument("--interval-s", type=float, help="Log every type at this interval.")
    parser.add_argument("--first-seed", type=int, default=0, help="Keep it below 64.")
    options = parser.parse_args()
    types = [
        PackType(seed, design, replace(conditions, interval_s=options.interval_s or conditions.interval_s))
        for seed, design, conditions in pack_types(options.first_seed)
        if conditions.bms in options.bms
        and conditions.sensors in options.sensors
        and design in options.design
    ]
    scores = score_types(types)
    with pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=250, fmt_str_lengths=60, float_precision=1):
        print(scores.filter(gain_setting="true").drop("gain_setting"))
        _print_tables(scores)


if __name__ == "__main__":
    _run_development_sample()
