"""Each pack's replacement date and warranty risk, from its own history and those of its type."""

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
from packsight_models.numerics.statistics import Z_90
from packsight_models.protocol.timestamps import YEAR_S

_USUAL_FADE_A_YEAR = 0.02
_HISTORY_NOISE = 0.004
_SHORTEST_YEARS, _HORIZON_YEARS = 0.15, 30.0
_NEW_SOH = 0.98
_FEWEST_PEERS, _MOST_PEERS = 5, 1000
_TOO_SHORT = "A forecast needs a SoH, and two months of its history."
_TOO_WIDE = "Its history and its peers' do not yet show how fast this pack type fades. More months will."


def forecast_lives(
    summaries: Sequence[tuple[Vehicle, VehicleSummary]], settings: PackSettings
) -> dict[str, LifeForecast]:
    """For the vehicles of one pack type."""
    curves = {vehicle.id: curve for vehicle, summary in summaries if (curve := _curve(vehicle, summary))}
    forecaster, numbers = (
        Forecaster(list(curves.values()), _USUAL_FADE_A_YEAR),
        {n: k for k, n in enumerate(curves)},
    )
    found, peers = {}, _among(curves)
    for vehicle, summary in summaries:
        if vehicle.id not in curves:
            life = _already_reached(vehicle, summary, settings.end_of_life_soh)
            found[vehicle.id] = LifeForecast(life=life, why_unknown=None if life else _TOO_SHORT)
            continue
        levels = {settings.end_of_life_soh, *(term.soh for term in settings.warranty)}
        forecasts = {level: forecaster.forecast(numbers[vehicle.id], level) for level in levels}
        end, now = forecasts[settings.end_of_life_soh], float(curves[vehicle.id].age[-1])
        risks = (_risk(vehicle, summary, term, forecasts[term.soh], now) for term in settings.warranty)
        found[vehicle.id] = LifeForecast(
            life=_life(summary, settings.end_of_life_soh, end, now) if end.telling else None,
            why_unknown=None if end.telling else _TOO_WIDE,
            warranty=[risk for risk in risks if risk],
            peers=peers.get(vehicle.id),
        )
    return found


def _already_reached(vehicle: Vehicle, summary: VehicleSummary, soh: float) -> EndOfLife | None:
    """With too little history for a forecast, a pack may still be plainly below its end of life."""
    capacity, rated_ah, now = summary.capacity_ah, vehicle.spec.rated_ah, summary.last_time
    if not (capacity and rated_ah and capacity.high < soh * rated_ah):
        return None
    return EndOfLife(soh=soh, date=now, earliest=now, latest=now, odometer_km=None, method="reached")


def _curve(vehicle: Vehicle, summary: VehicleSummary) -> FadeCurve | None:
    if not (summary.capacity_ah and summary.trend and (rated_ah := vehicle.spec.rated_ah)):
        return None
    years = np.array([(p.time - summary.trend[0].time).total_seconds() for p in summary.trend]) / YEAR_S
    soh = np.array([point.value for point in summary.trend]) / rated_ah
    level_std = (summary.capacity_ah.high - summary.capacity_ah.low) / rated_ah / 2 / Z_90
    if years[-1] < _SHORTEST_YEARS:
        return None
    # A pack that is known only roughly also shows its fade only roughly.
    return FadeCurve(
        years, soh, max(_HISTORY_NOISE, level_std / 4), level_std, bool(soh[0] >= _NEW_SOH), rated_ah
    )


def _life(summary: VehicleSummary, soh: float, forecast: EndOfLifeDistribution, now: float) -> EndOfLife:
    years = np.minimum(np.array(forecast.interval) - now, _HORIZON_YEARS)
    date, earliest, latest = (_later(summary, float(ahead)) for ahead in years)
    odometer_km = None
    if summary.odometer_km is not None and summary.km_a_year is not None:
        value, low, high = np.maximum(summary.odometer_km + summary.km_a_year * years, 0).round(-2)
        odometer_km = Estimate(value=value, low=low, high=high)
    return EndOfLife(
        soh=soh, date=date, earliest=earliest, latest=latest, odometer_km=odometer_km, method=forecast.method
    )


def _risk(
    vehicle: Vehicle, summary: VehicleSummary, term: WarrantyTerm, forecast: EndOfLifeDistribution, now: float
) -> WarrantyRisk | None:
    since = vehicle_records(vehicle).in_service
    age_years = (summary.trend[-1].time - since).total_seconds() / YEAR_S if since else None
    left = term.years_left(age_years, summary.odometer_km, summary.km_a_year)
    if left is None or left <= 0:
        return None
    chance = round(forecast.chance_by(now + left), 2)
    return WarrantyRisk(term=term, ends=_later(summary, left), chance=chance, age_known=since is not None)


def _later(summary: VehicleSummary, years: float) -> datetime:
    return summary.trend[-1].time + timedelta(days=round(365.25 * years))


def _among(curves: Mapping[str, FadeCurve]) -> dict[str, PeerFade]:
    """Fade over the last year at most, for packs that have half a year of history."""
    names = [name for name, curve in curves.items() if curve.age[-1] >= 0.5]
    if len(names) <= _FEWEST_PEERS:
        return {}
    fades = np.array([curves[name].line(min(1 / curves[name].age[-1], 1))[1] for name in names])
    sample, found = evenly_spaced_indices(len(names), _MOST_PEERS), {}
    for number, name in enumerate(names):
        others, own = fades[sample[sample != number]], curves[name]
        usual = float(np.median(others))
        spread = np.hypot(1.4826 * np.median(np.abs(others - usual)), 1.4 * own.noise / min(own.age[-1], 1))
        found[name] = PeerFade(
            fade_a_year=round(fades[number], 4), usual_fade_a_year=round(usual, 4), fade_std=round(spread, 4)
        )
    return found
