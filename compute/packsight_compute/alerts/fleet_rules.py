"""Run the alert rules that compare a vehicle with its peers, its warranty or the calendar."""

from collections.abc import Sequence

import numpy as np

from packsight_compute.results.schema import LifeForecast, VehicleSummary, WarrantyRisk
from packsight_ingest.store import Vehicle
from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Severity
from packsight_models.alert_rules.trends import TrendLimits
from packsight_models.protocol.timestamps import DAY_S, unix_time_s

FORECAST_ALERT_KINDS = (AlertKind.FAST_FADE, AlertKind.WARRANTY_RISK)
"""The kinds that `forecast_findings` can return."""

# The values below were chosen by judgement.
_FAST_FADE_STDS = 3.0
"""A pack's fade must exceed its peers' by this many standard deviations, as well as by the limit."""
_SUDDEN_FALL_YEARS = 2
"""A sudden fall counts as fast fade if it exceeds this many years' worth of the limit."""
_MIN_VEHICLES_FOR_FLEET_TIME = 3
"""With fewer vehicles, the median of their last times says nothing of any one of them."""


def forecast_findings(
    vehicle: Vehicle, summary: VehicleSummary, forecast: LifeForecast, limits: TrendLimits
) -> list[Finding]:
    """Run the fast fade and warranty rules. Both need a SoH history, which is their evidence."""
    baseline_ah = summary.baseline_ah(vehicle.spec.rated_ah)
    if not (summary.trend and baseline_ah):
        return []
    time_s = np.array([point.time.timestamp() for point in summary.trend])
    soh_percent = np.array([100 * point.value / baseline_ah for point in summary.trend])

    def finding(kind: AlertKind, severity: Severity, message: str, limit: float | None = None) -> Finding:
        return Finding(
            kind=kind,
            severity=severity,
            cell=None,
            first_s=time_s[-1],
            last_s=time_s[-1],
            message=message,
            evidence=AlertEvidence.of("SoH, %", time_s, soh_percent, limit),
        )

    findings = []
    if message := _fast_fade_message(summary, forecast, limits):
        findings.append(finding(AlertKind.FAST_FADE, Severity.WARNING, message))
    risk = max(forecast.warranty, key=lambda risk: risk.chance, default=None)
    if risk and risk.chance >= limits.warranty_risk and forecast.life:
        severity = Severity.WARNING if risk.age_known else Severity.INFO
        findings.append(
            finding(AlertKind.WARRANTY_RISK, severity, _warranty_message(risk), limit=100 * risk.term.soh)
        )
    return findings


def _fast_fade_message(summary: VehicleSummary, forecast: LifeForecast, limits: TrendLimits) -> str | None:
    """Say how the pack is ageing fast, against its peers or by a sudden fall; None if it is not."""
    recoverable = _recoverable_share(summary)
    peers = forecast.peers
    if peers:
        excess_fade = peers.fade_a_year - recoverable - peers.usual_fade_a_year
        if excess_fade > max(limits.fast_fade, _FAST_FADE_STDS * peers.fade_std):
            points = 100 * peers.fade_a_year
            peer_points = 100 * peers.usual_fade_a_year
            return f"It loses {points:.1f} points of SoH a year, and its peers {peer_points:.1f}."
    if summary.steps:
        step = summary.steps[-1]
        if step.share + recoverable < -_SUDDEN_FALL_YEARS * limits.fast_fade:
            return f"Its capacity fell by {-step.share:.0%} around {step.time:%Y-%m-%d}."
    return None


def _recoverable_share(summary: VehicleSummary) -> float:
    """Return the most capacity that an outlying cell may be holding back.

    That capacity is not lost to age, and the cell has an alert of its own.
    """
    if summary.outlying_cells and summary.pack and summary.pack.rebalancing_gain:
        return summary.pack.rebalancing_gain.high
    return 0.0


def _warranty_message(risk: WarrantyRisk) -> str:
    message = f"The chance of falling below {risk.term.soh:.0%} by {risk.ends:%Y-%m} is {risk.chance:.0%}."
    if not risk.age_known:
        message += " Its in-service date is not known, so the warranty may end sooner."
    return message


def last_seen_s(vehicle: Vehicle) -> float:
    """Return the time of the vehicle's last row, in seconds since 1970."""
    return unix_time_s(vehicle.last_time)


def fleet_time_s(vehicles: Sequence[Vehicle]) -> float | None:
    """Return the time that a pack type's data has reached, or None if it has too few vehicles to tell.

    Silence is measured against this and not the clock, because files are often imported long after the fact.
    """
    if len(vehicles) < _MIN_VEHICLES_FOR_FLEET_TIME:
        return None
    return float(np.median([last_seen_s(vehicle) for vehicle in vehicles]))


def silence_findings(heard_s: float, now_s: float | None, limits: TrendLimits) -> list[Finding]:
    """Raise a finding if the time from `heard_s` to `now_s`, both in seconds since 1970, is too long."""
    if now_s is None:
        return []
    silent_days = (now_s - heard_s) / DAY_S
    if silent_days < limits.silent_days:
        return []
    evidence = AlertEvidence(
        label="Days without data",
        time_s=[heard_s, now_s],
        values=[0.0, round(silent_days, 1)],
        limit=limits.silent_days,
    )
    finding = Finding(
        kind=AlertKind.SILENT,
        severity=Severity.WARNING,
        cell=None,
        first_s=heard_s + limits.silent_days * DAY_S,
        last_s=now_s,
        message=f"Nothing has come for {silent_days:.0f} days.",
        evidence=evidence,
    )
    return [finding]
