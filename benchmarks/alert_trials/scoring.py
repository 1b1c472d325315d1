"""Run the safety rules on each faulty log at each interval, and compare their alerts with the truth."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from benchmarks.alert_trials.faults import FaultModel, Trial
from benchmarks.alert_trials.hosts import DURATION_S, Host
from packsight_models.alert_rules.findings import AlertKind, Finding, Severity
from packsight_models.alert_rules.merging import merge_findings
from packsight_models.alert_rules.safety.limits import default_limits
from packsight_models.alert_rules.safety.monitor import SafetyMonitor
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import unix_seconds

INTERVALS_S = (1, 10, 60, 300, 900)

NONE, WARNING, CRITICAL = range(3)

MIN_DANGER_S = 30
MIN_COLD_CHARGE_S = 300
"""An alert is due if the truth is beyond a limit for this long in all."""


def thinned(rows: Telemetry, interval_s: float, rng: np.random.Generator) -> Telemetry:
    """Keep the first row of each interval. The intervals begin at a random time."""
    phase_s = rng.integers(interval_s)
    _, first_rows = np.unique((unix_seconds(rows.time) + phase_s) // interval_s, return_index=True)
    return rows.rows(first_rows)


def due_grades(trial: Trial) -> np.ndarray:
    """Grade each second by the default limits, from what is truly so and not from any reading."""
    limits = default_limits(trial.host.chemistry)
    grades = [np.zeros(DURATION_S, int)]
    if trial.hottest_c is not None:
        grades.append(np.digitize(trial.hottest_c, [limits.hot_c, limits.critical_hot_c]))
    if trial.cell_v is not None:
        grades.append(np.digitize(trial.cell_v, [limits.cell_high_v, limits.cell_critical_high_v]))
        grades.append(np.digitize(-trial.cell_v, [-limits.cell_low_v, -limits.cell_critical_low_v]))
    if trial.insulation_ohm_per_v is not None:
        bounds = [-limits.insulation_ohm_per_v, -limits.critical_insulation_ohm_per_v]
        grades.append(np.digitize(-trial.insulation_ohm_per_v, bounds))
    if trial.c_rate is not None:
        grades.append(trial.c_rate < -limits.discharge_c_rate)
    if trial.coldest_c is not None:
        is_plating = (trial.coldest_c < limits.cold_c) & (trial.c_rate > limits.cold_charge_c_rate)
        grades.append(is_plating * (is_plating.sum() >= MIN_COLD_CHARGE_S))
    return np.max(grades, axis=0)


def safety_findings(host: Host, rows: Telemetry) -> list[Finding]:
    """Run the rules as the pass over stored rows does."""
    monitor = SafetyMonitor(default_limits(host.chemistry), host.series, host.rated_ah)
    return merge_findings(monitor.check(rows) + monitor.pending_findings())


def score_trial(trial: Trial, rows: Telemetry) -> dict:
    grades = due_grades(trial)
    due = max(
        (grade for grade in (WARNING, CRITICAL) if (grades >= grade).sum() >= MIN_DANGER_S), default=NONE
    )
    findings = safety_findings(trial.host, rows)
    dangers = [finding for finding in findings if finding.kind is not AlertKind.SENSOR_FAULT]
    raised = max(
        (CRITICAL if each.severity is Severity.CRITICAL else WARNING for each in dangers), default=NONE
    )
    delay_s = None
    if due and dangers:
        danger_began_s = unix_seconds(trial.host.rows.time)[0] + np.argmax(grades > NONE)
        delay_s = float(min(finding.first_s for finding in dangers) - danger_began_s)
    return {"due": due, "raised": raised, "told": bool(findings), "delay_s": delay_s}


def score_faults(
    models: Sequence[FaultModel], hosts: Sequence[Host], rng: np.random.Generator
) -> pl.DataFrame:
    """Return a row for each fault, size, host and interval. A host serves no interval below its own."""
    scores = []
    for model in models:
        for host in filter(model.suits, hosts):
            for step, size in enumerate(model.sizes):
                trial = Trial(host, rng)
                model.add(trial, size)
                rows = trial.rows()
                label = {"fault": model.name, "step": step, "size": float(size), "is_real": host.is_real}
                scores += [
                    label | {"interval_s": interval_s} | score_trial(trial, thinned(rows, interval_s, rng))
                    for interval_s in INTERVALS_S
                    if interval_s >= host.interval_s
                ]
    return pl.DataFrame(scores, infer_schema_length=None)
