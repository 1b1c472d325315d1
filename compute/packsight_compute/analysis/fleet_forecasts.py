"""The last stage of an analysis: forecast every pack's life, and compare each vehicle with its peers."""

import time
from collections import defaultdict
from collections.abc import Mapping

from packsight_compute.alerts.fleet_rules import (
    FORECAST_ALERT_KINDS,
    fleet_time_s,
    forecast_findings,
    last_seen_s,
    silence_findings,
)
from packsight_compute.alerts.lifecycle import reconcile_alerts
from packsight_compute.analysis.life_forecasts import forecast_lives
from packsight_compute.analysis.peer_capacity import compare_with_peers
from packsight_compute.inventory.devices import list_devices
from packsight_compute.inventory.pack_settings import PackSettings, read_settings
from packsight_compute.results.schema import LifeForecast, VehicleSummary
from packsight_compute.results.staleness import why_withheld
from packsight_ingest.store import Store, StoredResult, Vehicle
from packsight_models.alert_rules.findings import AlertKind, Finding

FLEET_ALERT_KINDS = (*FORECAST_ALERT_KINDS, AlertKind.SILENT)
"""The alerts that this stage raises and withdraws."""

_RETIRED = "It is retired."


def update_forecasts(store: Store) -> None:
    """Cover every vehicle that has a result, since its peers or the calendar may have moved on."""
    results = store.results.all()
    agent_heard_s = {device.id: device.heard_s for device in list_devices(store)}
    summaries_by_type: dict[str, list[tuple[Vehicle, VehicleSummary]]] = defaultdict(list)
    for vehicle in store.vehicles():
        if not why_withheld(vehicle, results.get(vehicle.id)):
            summary = VehicleSummary.model_validate(results[vehicle.id].summary)
            summaries_by_type[summary.pack_type].append((vehicle, summary))
    for pack_type, summaries in summaries_by_type.items():
        _update_type(store, read_settings(store, pack_type), summaries, results, agent_heard_s)


def _update_type(
    store: Store,
    settings: PackSettings,
    summaries: list[tuple[Vehicle, VehicleSummary]],
    results: Mapping[str, StoredResult],
    agent_heard_s: Mapping[str, float | None],
) -> None:
    """A retired vehicle gets no forecast and no alert, but its history still informs its peers' forecasts."""
    forecasts = forecast_lives(summaries, settings)
    in_service = [(vehicle, summary) for vehicle, summary in summaries if not vehicle.is_retired]
    soh_vs_peers = compare_with_peers({vehicle.id: summary for vehicle, summary in in_service})
    limits = settings.trend_limits
    peers_time_s = fleet_time_s([vehicle for vehicle, _ in in_service])
    outlooks = {}
    for vehicle, summary in summaries:
        forecast = LifeForecast(why_unknown=_RETIRED)
        findings: list[Finding] = []
        if not vehicle.is_retired:
            forecast = forecasts[vehicle.id].model_copy(update={"soh_vs_peers": soh_vs_peers.get(vehicle.id)})
            findings += forecast_findings(vehicle, summary, forecast, limits)
            if heard_s := agent_heard_s.get(vehicle.id):
                # A vehicle that sends its own data is held to the clock, and not to its peers.
                findings += silence_findings(heard_s, time.time(), limits)
            else:
                findings += silence_findings(last_seen_s(vehicle), peers_time_s, limits)
        with store.catalog.writing():
            if store.find_registration(vehicle.id):
                reconcile_alerts(store, vehicle.id, findings, FLEET_ALERT_KINDS, last_seen_s(vehicle))
        outlooks[vehicle.id] = (results[vehicle.id].key, forecast.model_dump(mode="json"))
    store.results.save_outlooks(outlooks)
