"""Forecast each pack's end of life and warranty risk, from its own history and those of its type."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

import numpy as np

from packsight_compute.inventory.pack_settings import PackSettings
from packsight_compute.inventory.vehicle_records import vehicle_records
from packsight_compute.results.schema import (
    EndOfLife,
    Estimate,
    LifeForecast,
    PeerFade,
    VehicleSummary,
    WarrantyRisk,
)
from packsight_ingest.store import Vehicle
from packsight_models.forecast.fade_curve import FadeCurve
from packsight_models.forecast.forecaster import EndOfLifeDistribution, Forecaster
from packsight_models.forecast.warranty import WarrantyTerm
from packsight_models.numerics.arrays import evenly_spaced_indices
from packsight_models.numerics.statistics import MAD_TO_STD, Z_90
from packsight_models.protocol.timestamps import DAY_S, YEAR_S

# The values below were chosen by judgement.
_PRIOR_FADE_PER_YEAR = 0.02
"""The SoH that a pack is assumed to lose in a year, until its type's histories say otherwise."""
_MIN_SOH_NOISE = 0.004
"""The least scatter of a SoH history about its trend, as a fraction."""
_NOISE_PER_LEVEL_STD = 0.25
"""A history's scatter over the error of its level: a roughly known pack shows its fade only roughly."""
_MIN_HISTORY_YEARS = 0.15
"""The shortest history from which a forecast is made: about two months."""
_MAX_FORECAST_YEARS = 30.0
"""No date is put further ahead than this."""
_NEW_PACK_SOH = 0.98
"""A history that starts at or above this SoH is taken to start with a new pack."""
_MIN_PEER_HISTORY_YEARS = 0.5
"""The shortest history whose fade is compared with that of other packs."""
_MIN_PEERS = 5
"""The other packs that such a comparison needs."""
_MAX_PEERS = 1000
"""The most packs that each is compared with, which keeps the work linear in a large fleet."""

_DIFFERENCE_STD_RATIO = 1.4
"""The error of a difference of two readings over that of one: the square root of 2, rounded."""

_HISTORY_TOO_SHORT = "A forecast needs a SoH, and two months of its history."
_INTERVAL_TOO_WIDE = (
    "Its history and its peers' do not yet show how fast this pack type fades. More months will."
)


def forecast_lives(
    summaries: Sequence[tuple[Vehicle, VehicleSummary]], settings: PackSettings
) -> dict[str, LifeForecast]:
    """Forecast the life of each vehicle of one pack type, with all the others as its peers.

    Returns:
        A forecast for every vehicle id. Where none can be made, it says why.
    """
    curves = {}
    for vehicle, summary in summaries:
        if curve := _fade_curve(vehicle, summary):
            curves[vehicle.id] = curve
    forecaster = Forecaster(list(curves.values()), _PRIOR_FADE_PER_YEAR)
    curve_index = {vehicle_id: index for index, vehicle_id in enumerate(curves)}
    peer_fades = _compare_fade_with_peers(curves)
    thresholds = {settings.end_of_life_soh, *(term.soh for term in settings.warranty)}

    forecasts = {}
    for vehicle, summary in summaries:
        if vehicle.id in curves:
            distributions = {soh: forecaster.forecast(curve_index[vehicle.id], soh) for soh in thresholds}
            history_years = float(curves[vehicle.id].age[-1])
            forecasts[vehicle.id] = _life_forecast(
                vehicle, summary, settings, distributions, history_years, peer_fades.get(vehicle.id)
            )
        else:
            forecasts[vehicle.id] = _forecast_without_history(vehicle, summary, settings.end_of_life_soh)
    return forecasts


def _fade_curve(vehicle: Vehicle, summary: VehicleSummary) -> FadeCurve | None:
    """Return the SoH against years since the history began, or None if there is too little of it."""
    baseline_ah = summary.baseline_ah(vehicle.spec.rated_ah)
    if not (summary.capacity_ah and summary.trend and baseline_ah):
        return None
    start = summary.trend[0].time
    years = np.array([(point.time - start).total_seconds() for point in summary.trend]) / YEAR_S
    if years[-1] < _MIN_HISTORY_YEARS:
        return None
    soh = np.array([point.value for point in summary.trend]) / baseline_ah
    level_std = (summary.capacity_ah.high - summary.capacity_ah.low) / baseline_ah / 2 / Z_90
    return FadeCurve(
        age=years,
        health=soh,
        noise=max(_MIN_SOH_NOISE, _NOISE_PER_LEVEL_STD * level_std),
        level_std=level_std,
        from_new=bool(soh[0] >= _NEW_PACK_SOH),
        baseline_ah=baseline_ah,
    )


def _forecast_without_history(vehicle: Vehicle, summary: VehicleSummary, threshold: float) -> LifeForecast:
    """Report a pack whose whole interval is already below the threshold; any other is unknown."""
    capacity = summary.capacity_ah
    baseline_ah = summary.baseline_ah(vehicle.spec.rated_ah)
    if not (capacity and baseline_ah and capacity.high < threshold * baseline_ah):
        return LifeForecast(why_unknown=_HISTORY_TOO_SHORT)
    now = summary.last_time
    life = EndOfLife(soh=threshold, date=now, earliest=now, latest=now, odometer_km=None, method="reached")
    return LifeForecast(life=life)


def _life_forecast(
    vehicle: Vehicle,
    summary: VehicleSummary,
    settings: PackSettings,
    distributions: Mapping[float, EndOfLifeDistribution],
    history_years: float,
    peer_fade: PeerFade | None,
) -> LifeForecast:
    """Turn the distributions of the age at each SoH threshold into dates and warranty risks."""
    risks = []
    for term in settings.warranty:
        if risk := _warranty_risk(vehicle, summary, term, distributions[term.soh], history_years):
            risks.append(risk)
    distribution = distributions[settings.end_of_life_soh]
    if not distribution.is_informative:
        return LifeForecast(why_unknown=_INTERVAL_TOO_WIDE, warranty=risks, peers=peer_fade)
    life = _end_of_life(summary, settings.end_of_life_soh, distribution, history_years)
    return LifeForecast(life=life, warranty=risks, peers=peer_fade)


def _end_of_life(
    summary: VehicleSummary, threshold: float, distribution: EndOfLifeDistribution, history_years: float
) -> EndOfLife:
    years_ahead = np.minimum(np.array(distribution.interval) - history_years, _MAX_FORECAST_YEARS)
    date, earliest, latest = (_date_after(summary, float(years)) for years in years_ahead)
    odometer_km = None
    if summary.odometer_km is not None and summary.km_a_year is not None:
        value, low, high = np.maximum(summary.odometer_km + summary.km_a_year * years_ahead, 0).round(-2)
        odometer_km = Estimate(value=value, low=low, high=high)
    return EndOfLife(
        soh=threshold,
        date=date,
        earliest=earliest,
        latest=latest,
        odometer_km=odometer_km,
        method=distribution.method,
    )


def _warranty_risk(
    vehicle: Vehicle,
    summary: VehicleSummary,
    term: WarrantyTerm,
    distribution: EndOfLifeDistribution,
    history_years: float,
) -> WarrantyRisk | None:
    """Return the chance of breaking the term, or None if it has ended or its end is unknown."""
    in_service = vehicle_records(vehicle).in_service
    age_years = (summary.trend[-1].time - in_service).total_seconds() / YEAR_S if in_service else None
    years_left = term.years_left(age_years, summary.odometer_km, summary.km_a_year)
    if years_left is None or years_left <= 0:
        return None
    return WarrantyRisk(
        term=term,
        ends=_date_after(summary, years_left),
        chance=round(distribution.chance_by(history_years + years_left), 2),
        age_known=in_service is not None,
    )


def _date_after(summary: VehicleSummary, years: float) -> datetime:
    """Return the time that many years after the end of the capacity history, in whole days."""
    return summary.trend[-1].time + timedelta(days=round(YEAR_S / DAY_S * years))


def _compare_fade_with_peers(curves: Mapping[str, FadeCurve]) -> dict[str, PeerFade]:
    """Compare each pack's recent fade with the median of the others'. Empty if there are too few."""
    vehicle_ids = [name for name, curve in curves.items() if curve.age[-1] >= _MIN_PEER_HISTORY_YEARS]
    if len(vehicle_ids) - 1 < _MIN_PEERS:
        return {}
    fades = np.array([_recent_fade_per_year(curves[vehicle_id]) for vehicle_id in vehicle_ids])
    sample = evenly_spaced_indices(len(vehicle_ids), _MAX_PEERS)
    comparisons = {}
    for index, vehicle_id in enumerate(vehicle_ids):
        curve = curves[vehicle_id]
        peer_fades = fades[sample[sample != index]]
        median_fade = float(np.median(peer_fades))
        peer_std = MAD_TO_STD * np.median(np.abs(peer_fades - median_fade))
        measurement_std = _DIFFERENCE_STD_RATIO * curve.noise / min(curve.age[-1], 1)
        comparisons[vehicle_id] = PeerFade(
            fade_a_year=round(fades[index], 4),
            usual_fade_a_year=round(median_fade, 4),
            fade_std=round(np.hypot(peer_std, measurement_std), 4),
        )
    return comparisons


def _recent_fade_per_year(curve: FadeCurve) -> float:
    """Fit a line through the last year of the history, or all of it if it is shorter."""
    share_of_history = min(1 / curve.age[-1], 1)
    _, fade_per_year = curve.line(share_of_history)
    return fade_per_year
