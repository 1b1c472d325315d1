"""Injected faults found, and false alerts, over 200 simulated vehicle-years: half of them healthy."""

from dataclasses import replace
from itertools import cycle

import numpy as np
import polars as pl

from benchmarks.simulated import analysed, start_of
from packsight_compute.alerts.lifecycle import list_alerts
from packsight_compute.runtime.cluster import dask_client
from packsight_models.alert_rules.findings import AlertKind, Severity
from packsight_models.simulator.faults import FAULTS
from packsight_models.simulator.plans import plan_fleet, with_fault

# The rules were developed on other seeds, and never on these.
HELD_OUT_SEEDS = range(4100, 4105)
CRITICAL_FAULTS = ("runaway", "cooling", "overcharge", "deep_discharge", "wet")


def score_fleets(seeds, vehicles: int = 40, days: int = 365) -> pl.DataFrame:
    """A row for each vehicle. An alert of its kind finds a fault, unless early or on another cell."""
    rows, names = [], cycle(FAULTS)
    with dask_client(processes=True) as client:
        for seed in seeds:
            plans = [
                with_fault(plan, next(names), days) if k // 4 % 2 else replace(plan, leaky_cell=None)
                for k, plan in enumerate(plan_fleet(vehicles, seed))
            ]
            with analysed(client, plans, seed, days) as (store, truth):
                rows += [
                    _scored(p, list_alerts(store, p.id), truth[p.id], start_of(seed)) | {"seed": seed}
                    for p in plans
                ]
    return pl.DataFrame(rows, infer_schema_length=None)


def _scored(plan, alerts, truth, start) -> dict:
    fault, delay_h = plan.fault, None
    if fault:
        began_s = truth.fault_began_s or (start + fault.day).astype("datetime64[s]").astype(np.int64)
        right = [a for a in alerts if a.kind is FAULTS[fault.name] and a.cell in (None, fault.cell)]
        delays_h = [(alert.first_time.timestamp() - began_s) / 3600 for alert in right]
        delay_h = min((delay for delay in delays_h if delay >= -24 * (fault.name == "modem")), default=None)
    # An old pack may truly be near its warranty's floor, with no fault at all.
    loud = [a for a in alerts if a.severity is not Severity.INFO and a.kind is not AlertKind.WARRANTY_RISK]
    return {
        "vehicle": plan.id,
        "fault": fault.name if fault else "none",
        "delay_h": delay_h,
        "warnings": len(loud),
        "false_critical": sum(a.severity is Severity.CRITICAL for a in loud)
        * (not fault or fault.name not in CRITICAL_FAULTS),
        "alerts": " ".join(f"{a.kind}:{a.severity[0]}" for a in alerts),
    }


def run() -> None:
    scores = score_fleets(HELD_OUT_SEEDS)
    healthy, faulty = scores.filter(fault="none"), scores.filter(pl.col("fault") != "none")
    delay = pl.col("delay_h")
    by_fault = faulty.group_by("fault").agg(
        pl.len(), found=delay.count(), median_h=delay.median(), longest_h=delay.max()
    )
    print(by_fault.with_columns(pl.col("median_h", "longest_h").round(2)).sort("median_h"))
    print(f"Found {faulty['delay_h'].count()} of {len(faulty)} faults.")
    print(f"{healthy['warnings'].sum()} false warnings in {len(healthy)} healthy vehicle-years.")
    print(f"{scores['false_critical'].sum()} false critical alerts in {len(scores)} vehicle-years.")
    print(scores.filter(pl.when(fault="none").then(pl.col("warnings") > 0).otherwise(delay.is_null())))
