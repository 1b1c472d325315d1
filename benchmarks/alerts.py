"""Measure the alerts: detection and severity against fault size and interval, and false alerts on real data.

It takes a few minutes on one core.
"""

import tempfile

import numpy as np
import polars as pl

from benchmarks.alert_trials.false_alerts import alerts_by_month, false_safety_alerts_when_thinned
from benchmarks.alert_trials.faults import BATTERY_FAULTS, SENSOR_FAULTS
from benchmarks.alert_trials.hosts import real_hosts, simulated_hosts
from benchmarks.alert_trials.scoring import CRITICAL, NONE, score_faults
from benchmarks.alert_trials.slow_faults import score_slow_faults
from benchmarks.drive_data import DATA
from benchmarks.field_data import import_all
from packsight import open_fleet
from packsight_compute.runtime.cluster import dask_client
from packsight_ingest.store import Store

HELD_OUT_SEED = 4100
"""The rules were developed on other seeds. The real vehicles are the same ones, for want of more."""

RELIABLE_SHARE = 0.9
"""A size is found reliably if it, and every worse one, raises an alert in this share of the trials."""

IS_FOUND = pl.col("raised") > NONE
IS_DUE = pl.col("due") > NONE


def percent(condition: pl.Expr) -> pl.Expr:
    return (100 * condition.mean()).round().cast(pl.Int64)


def detection_by_size(scores: pl.DataFrame) -> pl.DataFrame:
    """Give the share of trials in which an alert is due, and for each interval the share with an alert."""
    keys = ["fault", "size"]
    due = scores.group_by(keys, maintain_order=True).agg(
        trials=pl.len(), due=percent(IS_DUE), critical_due=percent(pl.col("due") == CRITICAL)
    )
    found = scores.group_by(*keys, "interval_s").agg(found=percent(IS_FOUND)).sort("interval_s")
    return due.join(found.pivot("interval_s", index=keys), on=keys, maintain_order="left")


def smallest_found(scores: pl.DataFrame) -> pl.DataFrame:
    shares = scores.group_by("fault", "interval_s", "step", "size").agg(share=IS_FOUND.mean())
    is_reliable = pl.col("share").cum_min() >= RELIABLE_SHARE
    worst_first = shares.sort("step", descending=True)
    smallest = worst_first.group_by("fault", "interval_s").agg(pl.col("size").filter(is_reliable).last())
    return smallest.sort("interval_s").pivot("interval_s", index="fault").sort("fault")


def severity_by(key: str, scores: pl.DataFrame) -> pl.DataFrame:
    """Compare the severity raised with the one that is due, in the trials in which an alert is due."""
    due = pl.col("due")
    raised = pl.col("raised")
    delay_min = pl.col("delay_s").filter(IS_DUE) / 60
    return (
        scores.group_by(key)
        .agg(
            due=IS_DUE.sum(),
            right=percent((raised == due).filter(IS_DUE)),
            too_low=percent((IS_FOUND & (raised < due)).filter(IS_DUE)),
            too_high=percent((raised > due).filter(IS_DUE)),
            missed=percent(~IS_FOUND.filter(IS_DUE)),
            median_delay_min=delay_min.median().round(1),
            p90_delay_min=delay_min.quantile(0.9).round(1),
            not_due=(~IS_DUE).sum(),
            raised_anyway=IS_FOUND.filter(~IS_DUE).sum(),
        )
        .sort(key)
    )


def print_safety_faults(store: Store, seed: int) -> None:
    rng = np.random.default_rng(seed)
    hosts = real_hosts(store, rng) + simulated_hosts(seed, rng)
    real_count = sum(host.is_real for host in hosts)
    print(f"Faults are added to {real_count} real and {len(hosts) - real_count} simulated stretches of log.")
    scores = score_faults(BATTERY_FAULTS, hosts, rng)
    print("Trials with an alert, %, by interval in seconds:", detection_by_size(scores), sep="\n")
    print("The smallest fault that is found reliably:", smallest_found(scores), sep="\n")
    for key in ("interval_s", "fault", "is_real"):
        print("Severity, in % of the trials in which an alert is due:", severity_by(key, scores), sep="\n")

    sensors = score_faults(SENSOR_FAULTS, hosts, rng).group_by("fault", "size", maintain_order=True)
    outcomes = sensors.agg(
        trials=pl.len(), told=percent(pl.col("told")), critical=percent(pl.col("raised") == CRITICAL)
    )
    print("Faulty sensors on sound packs, in % of the trials:", outcomes, sep="\n")


def print_false_alerts(store: Store, seed: int) -> None:
    months = alerts_by_month(store)
    by_vehicle = months.group_by("vehicle", maintain_order=True).agg(
        pl.len().alias("months"), pl.col("logged_h").sum().round(1), pl.sum("true", "false", "false_critical")
    )
    print("Warnings and critical alerts of the real vehicles:", by_vehicle, sep="\n")
    print("The months with a false alert:", months.filter(pl.col("false") > 0).drop("logged_h"), sep="\n")
    logged_h = months["logged_h"].sum()
    print(
        f"{months['false'].sum()} false alerts in {len(months)} vehicle-months, with {logged_h:.0f} h of log."
    )
    print(
        "False safety alerts by interval:",
        false_safety_alerts_when_thinned(store, np.random.default_rng(seed)),
    )


def run() -> None:
    with tempfile.TemporaryDirectory() as folder, open_fleet(folder, create=True) as fleet:
        import_all(fleet, DATA)
        fleet.import_files(DATA / "field" / "gbt32960_frames")
        if failed := fleet.analyze().failed:
            raise RuntimeError(str(failed))
        with Store(folder) as store:
            print_safety_faults(store, HELD_OUT_SEED)
            print_false_alerts(store, HELD_OUT_SEED)
    with dask_client() as client:
        slow = score_slow_faults(client, HELD_OUT_SEED)
    outcomes = slow.pivot(
        "interval_s", index=["fault", "size"], aggregate_function=pl.element().str.join("; ")
    )
    print("Slow faults in simulated cars, by interval in seconds:", outcomes, sep="\n")
