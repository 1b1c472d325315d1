"""Submit the routine jobs when they are due."""

import math

from packsight_compute.jobs import ledger
from packsight_compute.live.compaction import waiting_batches
from packsight_compute.ota import rollouts, signing
from packsight_compute.results.freshness import is_current
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import AnalysisFailure, Store, StoredResult, Vehicle
from packsight_models.protocol.timestamps import HOUR_S, now_us

_IDLE_ANALYSIS_INTERVAL_S = 6 * HOUR_S
"""With no new data, an analysis still notices silent vehicles and applies the retention. A judgement."""

_FIRST_RETRY_WAIT_S = 60
"""How soon a vehicle whose analysis failed is tried again. The wait doubles each time. A judgement."""
_MAX_RETRY_DOUBLINGS = 6
"""The wait stops growing at about an hour."""


def submit_due(store: Store, settings: Settings) -> None:
    """Submit each routine job that is due, and renew the update metadata if it will soon expire.

    The intervals are measured by the ledger's own times, so a restart neither skips nor repeats a job.
    """
    if _idle_s(store, "compact") >= settings.compact_every_s and waiting_batches(store):
        ledger.submit(store, "compact")
    if _is_analysis_due(store, settings):
        ledger.submit(store, "analyze")
    signing.refresh(store)
    if _idle_s(store, "rollouts") >= settings.rollouts_every_s and _is_a_rollout_running(store):
        ledger.submit(store, "rollouts")
    # The first check waits for a whole interval too, since the analysis trains a type's first models.
    if min(_idle_s(store, "retrain"), ledger.age_s(store)) >= settings.retrain_every_s:
        ledger.submit(store, "retrain")


def _idle_s(store: Store, kind: str) -> float:
    """Return the time since the last job of a kind ended: 0 if it has not, and infinity if none exists."""
    jobs = ledger.list_jobs(store, limit=1, kind=kind)
    if not jobs:
        return math.inf
    ended_us = jobs[0].ended_us
    return (now_us() - ended_us) / 1e6 if ended_us else 0.0


def _is_analysis_due(store: Store, settings: Settings) -> bool:
    idle_s = _idle_s(store, "analyze")
    failures = store.failures.all().values()
    if any(idle_s >= _retry_wait_s(failure) for failure in failures):
        return True
    if idle_s < settings.analyse_every_s:
        return False
    results = store.results.all()
    if any(_awaits_analysis(vehicle, results.get(vehicle.id)) for vehicle in store.vehicles()):
        return True
    return idle_s >= _IDLE_ANALYSIS_INTERVAL_S and bool(store.registrations())


def _retry_wait_s(failure: AnalysisFailure) -> float:
    return _FIRST_RETRY_WAIT_S * 2.0 ** min(failure.attempts - 1, _MAX_RETRY_DOUBLINGS)


def _awaits_analysis(vehicle: Vehicle, result: StoredResult | None) -> bool:
    has_rows_of_its_pack = vehicle.pack_changed is None or vehicle.pack_changed <= vehicle.last_time
    if not (vehicle.rows and has_rows_of_its_pack):
        return False
    return result is None or not (result.failure or is_current(vehicle, result))


def _is_a_rollout_running(store: Store) -> bool:
    return any(rollout.state == rollouts.RUNNING for rollout in rollouts.list_rollouts(store))
