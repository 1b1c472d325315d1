"""Give simulated cars slow faults of graded size, and put them through the whole analysis."""

from dataclasses import replace
from typing import NamedTuple

import polars as pl

from benchmarks.simulated import analysed, start_of
from packsight_compute.alerts.lifecycle import list_alerts
from packsight_models.alert_rules.findings import AlertKind, Severity
from packsight_models.protocol.timestamps import DAY_S, unix_time_s
from packsight_models.simulator.faults import FAULTS, FROM_FIRST_DAY, Fault
from packsight_models.simulator.plans import plan_fleet

DAYS = 70
FAULT_DAY = 14
INTERVALS_S = (30, 300, 900)
HEALTHY_CARS = 3


class SlowFault(NamedTuple):
    label: str
    name: str
    """One of the simulator's `FAULTS`."""
    simulator_range: tuple[float, float]
    """What the simulator's sizes of 0 and 1 are, in the label's unit. Smaller faults have a size below 0."""
    sizes: tuple[float, ...]


SLOW_FAULTS = (
    SlowFault("Weak cell: capacity lost, %", "weak_cell", (9, 20), (4, 8, 16)),
    SlowFault("Loose joint: resistance added, %", "loose_joint", (50, 150), (25, 50, 100)),
    SlowFault("Cell out of balance: points", "unbalanced", (10, 15), (3, 6, 12)),
    SlowFault("Wrong gauge: points", "gauge", (22, 35), (10, 20, 30)),
)


def score_slow_faults(client, seed: int) -> pl.DataFrame:
    """Return a row for each car: one for each fault, size and interval, and a few healthy ones."""
    cases = [(fault, size) for fault in SLOW_FAULTS for size in fault.sizes] + [(None, 0)] * HEALTHY_CARS
    cases = [(fault, size, interval_s) for interval_s in INTERVALS_S for fault, size in cases]
    # Every other vehicle of a simulated fleet is a car.
    cars = plan_fleet(2 * len(cases), seed)[::2]
    plans = [
        replace(
            car, interval_s=float(interval_s), leaky_cell=None, fault=_fault(fault, size, cell=number + 1)
        )
        for number, (car, (fault, size, interval_s)) in enumerate(zip(cars, cases, strict=True))
    ]
    start_s = unix_time_s(start_of(seed))
    with analysed(client, plans, seed, DAYS) as (store, _):
        scores = [
            {"fault": fault.label if fault else "None", "size": size, "interval_s": interval_s}
            | _score_car(plan.fault, list_alerts(store, plan.id), start_s)
            for plan, (fault, size, interval_s) in zip(plans, cases, strict=True)
        ]
    return pl.DataFrame(scores, infer_schema_length=None)


def _fault(fault: SlowFault | None, size: float, cell: int) -> Fault | None:
    if fault is None:
        return None
    mildest, worst = fault.simulator_range
    day = 0 if fault.name in FROM_FIRST_DAY else FAULT_DAY
    return Fault(fault.name, day, cell, size=(size - mildest) / (worst - mildest))


def _score_car(fault: Fault | None, alerts, start_s: float) -> dict:
    onset_s = start_s + (fault.day if fault else 0) * DAY_S
    # An old pack may truly be near its warranty's floor, with no fault at all.
    alerts = [alert for alert in alerts if alert.kind is not AlertKind.WARRANTY_RISK]
    hits = [
        alert
        for alert in alerts
        if fault and alert.kind is FAULTS[fault.name] and alert.cell in (None, fault.cell)
        if alert.first_s >= onset_s
    ]
    others = [alert for alert in alerts if alert not in hits and alert.severity is not Severity.INFO]
    outcome = f"{hits[0].severity}, day {(hits[0].first_s - onset_s) / DAY_S:.0f}" if hits else "none"
    return {"outcome": outcome + "".join(f" (+{alert.kind})" for alert in others)}
