"""Count the injected faults found, and the false alerts, over 200 simulated vehicle-years, half healthy."""

from dataclasses import replace
from itertools import cycle

import numpy as np
import polars as pl

from benchmarks.simulated import analysed, start_of
from packsight_compute.alerts.lifecycle import list_alerts
from packsight_compute.runtime.cluster import dask_client
from packsight_models.alert_rules.findings import AlertKind, Severity
from packsight_models.protocol.timestamps import HOUR_S, unix_time_s
from packsight_models.simulator.faults import FAULTS
from packsight_models.simulator.plans import plan_fleet, with_fault

# The rules were developed on other seeds, and never on these.
HELD_OUT_SEEDS = range(4100, 4105)

CRITICAL_FAULTS = ("runaway", "cooling", "overcharge", "deep_discharge", "wet")
"""The faults for which a critical alert is right."""

GROUP_SIZE = 4
"""Healthy and faulty vehicles alternate in groups of this many."""

MODEM_TOLERANCE_H = 24
"""An alert for a dead modem may be dated this long before the fault."""


def plans_with_faults(seed: int, vehicles: int, days: int, fault_names) -> list:
    """Plan a fleet in which half the vehicles each get the next fault from the iterator `fault_names`."""
    plans = []
    for index, plan in enumerate(plan_fleet(vehicles, seed)):
        is_faulty = index // GROUP_SIZE % 2 == 1
        plans.append(
            with_fault(plan, next(fault_names), days) if is_faulty else replace(plan, leaky_cell=None)
        )
    return plans


def detection_delay_h(fault, alerts, truth, start: np.datetime64) -> float | None:
    """Return the hours until an alert of the fault's kind, unless it is early or names another cell."""
    began_s = truth.fault_began_s or unix_time_s(start + fault.day)
    earliest_h = -MODEM_TOLERANCE_H if fault.name == "modem" else 0
    delays_h = [
        (alert.first_time.timestamp() - began_s) / HOUR_S
        for alert in alerts
        if alert.kind is FAULTS[fault.name] and alert.cell in (None, fault.cell)
    ]
    return min((delay_h for delay_h in delays_h if delay_h >= earliest_h), default=None)


def score_vehicle(plan, alerts, truth, start: np.datetime64) -> dict:
    fault = plan.fault
    # An old pack may truly be near its warranty's floor, with no fault at all.
    warnings = [
        alert
        for alert in alerts
        if alert.severity is not Severity.INFO and alert.kind is not AlertKind.WARRANTY_RISK
    ]
    critical_count = sum(alert.severity is Severity.CRITICAL for alert in warnings)
    return {
        "vehicle": plan.id,
        "fault": fault.name if fault else "none",
        "delay_h": detection_delay_h(fault, alerts, truth, start) if fault else None,
        "warnings": len(warnings),
        "false_critical": 0 if fault and fault.name in CRITICAL_FAULTS else critical_count,
        "alerts": " ".join(f"{alert.kind}:{alert.severity[0]}" for alert in alerts),
    }


def score_fleets(seeds, vehicles: int = 40, days: int = 365) -> pl.DataFrame:
    """Simulate and analyse a fleet for each seed, and return a row for each vehicle."""
    rows = []
    fault_names = cycle(FAULTS)
    with dask_client(processes=True) as client:
        for seed in seeds:
            plans = plans_with_faults(seed, vehicles, days, fault_names)
            with analysed(client, plans, seed, days) as (store, truths):
                for plan in plans:
                    score = score_vehicle(plan, list_alerts(store, plan.id), truths[plan.id], start_of(seed))
                    rows.append(score | {"seed": seed})
    return pl.DataFrame(rows, infer_schema_length=None)


def run() -> None:
    scores = score_fleets(HELD_OUT_SEEDS)
    healthy = scores.filter(fault="none")
    faulty = scores.filter(pl.col("fault") != "none")
    delay = pl.col("delay_h")
    by_fault = faulty.group_by("fault").agg(
        pl.len(), found=delay.count(), median_h=delay.median(), longest_h=delay.max()
    )
    print(by_fault.with_columns(pl.col("median_h", "longest_h").round(2)).sort("median_h"))
    print(f"Found {faulty['delay_h'].count()} of {len(faulty)} faults.")
    print(f"{healthy['warnings'].sum()} false warnings in {len(healthy)} healthy vehicle-years.")
    print(f"{scores['false_critical'].sum()} false critical alerts in {len(scores)} vehicle-years.")
    is_mistake = pl.when(fault="none").then(pl.col("warnings") > 0).otherwise(delay.is_null())
    print(scores.filter(is_mistake))
