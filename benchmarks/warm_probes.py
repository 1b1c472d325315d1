"""Warm one probe of the real logs by graded amounts, and count the alerts, there and on unaltered logs."""

import numpy as np
import polars as pl

from benchmarks.altered_logs import RealLog, alerts_of_copies, read_log
from benchmarks.leaks import UNALTERED_LOGS
from packsight_compute.alerts.alert import Alert
from packsight_models.alert_rules.findings import AlertKind
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import DAY_S

LOGS = ("car2", "car4", "leaf24", "scut1", "scut8", "scut9")
EXCESSES_C = (1.0, 2.0, 3.0, 4.0, 6.0, 10.0)
STARTS = 4

DAYS_BEFORE = 7
DAYS_ALLOWED = 14
"""A probe turns warm after at least that many days with data, and must be found within this many more."""


def with_warm_probe(log: RealLog, first_day: int, excess_c: float, rng: np.random.Generator) -> Telemetry:
    """Return the log's temperatures, with a random probe or else the hottest raised from that day on."""
    days = log.logged_days
    added_c = excess_c * (log.time_s >= days[first_day])
    if "probe_temperature_c" in log.rows.signals:
        probe_c = log.rows.signals["probe_temperature_c"].copy()
        probe_c[:, rng.choice(np.flatnonzero(np.isfinite(probe_c).any(axis=0)))] += added_c
        signals = {"probe_temperature_c": probe_c}
    else:
        coldest_c = log.rows.column("temperature_min_c")
        hottest_c = log.rows.column("temperature_max_c") + added_c
        signals = {"temperature_min_c": coldest_c, "temperature_max_c": hottest_c}
    return Telemetry(log.rows.time, signals).rows(log.time_s < days[first_day + DAYS_ALLOWED - 1] + DAY_S)


def warm_times_s(alerts: list[Alert]) -> list[float]:
    return [alert.first_time.timestamp() for alert in alerts if alert.kind is AlertKind.WARM_PROBE]


def score_log(vehicle_id: str) -> list[dict]:
    """Return a row for each copy, with the days with data from the change to the alert."""
    log = read_log(vehicle_id)
    rng = np.random.default_rng(0)
    days = log.logged_days
    first_days = np.linspace(DAYS_BEFORE, len(days) - DAYS_ALLOWED, STARTS).astype(int)
    cases = [(first_day, excess_c) for excess_c in EXCESSES_C for first_day in first_days]
    copies = (with_warm_probe(log, first_day, excess_c, rng) for first_day, excess_c in cases)
    route = "each probe" if "probe_temperature_c" in log.rows.signals else "extremes"
    rows = []
    for (first_day, excess_c), alerts in zip(cases, alerts_of_copies(log.spec, copies), strict=True):
        delays = np.searchsorted(days, warm_times_s(alerts)) - first_day
        rows.append(
            {"log has": route, "°C": excess_c, "days": min(delays[delays > 0].tolist(), default=None)}
        )
    return rows


def run() -> None:
    scores = pl.DataFrame(
        [row for vehicle_id in LOGS for row in score_log(vehicle_id)], infer_schema_length=None
    )
    days = pl.col("days")
    table = scores.group_by("log has", "°C").agg(
        cases=pl.len(), found=days.count(), median_days=days.median()
    )
    print(table.sort("log has", "°C"))
    logs = [read_log(vehicle_id) for vehicle_id in UNALTERED_LOGS]
    false_count = sum(len(warm_times_s(*alerts_of_copies(log.spec, [log.rows]))) for log in logs)
    day_count = sum(len(log.logged_days) for log in logs)
    print(f"{false_count} false alerts in {day_count} days with data of {len(logs)} unaltered logs.")
