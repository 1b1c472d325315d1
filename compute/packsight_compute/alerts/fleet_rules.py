"""The rules that compare a vehicle with its peers, its warranty or the calendar."""

from collections.abc import Sequence

import numpy as np

from packsight_compute.results.schema import LifeForecast, VehicleSummary
from packsight_ingest.store import Vehicle
from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Severity
from packsight_models.alert_rules.trends import TrendLimits
from packsight_models.protocol.timestamps import unix_seconds

FORECAST_ALERT_KINDS = (AlertKind.FAST_FADE, AlertKind.WARRANTY_RISK)
_FADE_STDS = 3.0
_DAY_S = 86400.0
_FEWEST_REPORTING = 3


def forecast_findings(
    vehicle: Vehicle, summary: VehicleSummary, outlook: LifeForecast, limits: TrendLimits
) -> list[Finding]:
    if not (summary.trend and vehicle.spec.rated_ah):
        return []
    time_s, soh = np.array(
        [(p.time.timestamp(), 100 * p.value / vehicle.spec.rated_ah) for p in summary.trend]
    ).T

    def finding(kind: AlertKind, severity: Severity, message: str, limit: float | None = None) -> Finding:
        return Finding(
            kind,
            severity,
            None,
            time_s[-1],
            time_s[-1],
            message,
            AlertEvidence.of("SoH, %", time_s, soh, limit),
        )

    findings, peers = [], outlook.peers
    # What a cell that has fallen behind holds back is not lost to age, and has an alert of its own.
    gain = summary.pack.rebalancing_gain if summary.pack and summary.outlying_cells else None
    held_back = gain.high if gain else 0.0
    if peers and peers.fade_a_year - held_back - peers.usual_fade_a_year > max(
        limits.fast_fade, _FADE_STDS * peers.fade_std
    ):
        own, usual = 100 * peers.fade_a_year, 100 * peers.usual_fade_a_year
        message = f"It loses {own:.1f} points of SoH a year, and its peers {usual:.1f}."
        findings.append(finding(AlertKind.FAST_FADE, Severity.WARNING, message))
    elif summary.steps and (step := summary.steps[-1]).share + held_back < -2 * limits.fast_fade:
        message = f"Its capacity fell by {-step.share:.0%} around {step.time:%Y-%m-%d}."
        findings.append(finding(AlertKind.FAST_FADE, Severity.WARNING, message))
    risk = max(outlook.warranty, key=lambda risk: risk.chance, default=None)
    if risk and risk.chance >= limits.warranty_risk and outlook.life:
        message = (
            f"The chance of falling below {risk.term.soh:.0%} by {risk.ends:%Y-%m} is {risk.chance:.0%}."
        )
        message += (
            "" if risk.age_known else " Its in-service date is not known, so the warranty may end sooner."
        )
        severity = Severity.WARNING if risk.age_known else Severity.INFO
        findings.append(finding(AlertKind.WARRANTY_RISK, severity, message, 100 * risk.term.soh))
    return findings


def last_seen_s(vehicle: Vehicle) -> float:
    return float(unix_seconds(np.array([vehicle.last_time]))[0])


def fleet_time_s(vehicles: Sequence[Vehicle]) -> float | None:
    """The time that a pack type's data has reached: files are often imported long after the fact."""
    return (
        float(np.median([last_seen_s(v) for v in vehicles])) if len(vehicles) >= _FEWEST_REPORTING else None
    )


def silence_findings(heard_s: float, now_s: float | None, limits: TrendLimits) -> list[Finding]:
    if now_s is None or (days := (now_s - heard_s) / _DAY_S) < limits.silent_days:
        return []
    evidence = AlertEvidence("Days without data", [heard_s, now_s], [0.0, round(days, 1)], limits.silent_days)
    first_s = heard_s + limits.silent_days * _DAY_S
    return [
        Finding(
            AlertKind.SILENT,
            Severity.WARNING,
            None,
            first_s,
            now_s,
            f"Nothing has come for {days:.0f} days.",
            evidence,
        )
    ]
