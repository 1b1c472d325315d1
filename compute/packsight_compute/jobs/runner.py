"""What each kind of job does, and when one is due. Any of them may be run again, to the same end."""

import logging
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from distributed import Client

from packsight_compute.analysis.fleet_pipeline import analyse_fleet
from packsight_compute.jobs import ledger
from packsight_compute.jobs.uploads import import_upload
from packsight_compute.live.compaction import compact, waiting_batches
from packsight_compute.ota import rollouts, signing
from packsight_compute.registry.versions import ModelKind, find_version, promoted_version
from packsight_compute.results.freshness import is_current
from packsight_compute.retraining.preview import add_preview
from packsight_compute.retraining.retrain import retrain, types_due
from packsight_compute.runtime.cluster import service_client
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.timestamps import now_us

log = logging.getLogger("packsight.jobs")
# With no new data an analysis still has silence to notice, and failed vehicles to try again.
_IDLE_ANALYSIS_S = 6 * 3600


class _LeaseLost(BaseException):
    """Another worker has the job now. No handler of a vehicle's failure may swallow this."""


@dataclass
class _Run:
    store: Store
    settings: Settings
    share: float = 0.0
    lost: bool = False

    def progress(self, share: float) -> None:
        if self.lost:
            raise _LeaseLost
        self.share = share

    def cluster(self) -> AbstractContextManager[Client]:
        return service_client(self.store.root, self.settings.scheduler)


def run_job(store: Store, settings: Settings, job_id: int) -> None:
    """Does nothing if the job is not to be had, so a message that comes twice is harmless."""
    if (job := ledger.claim(store, job_id, settings.lease_s)) is None:
        return
    run, over, about = _Run(store, settings), threading.Event(), {"job": job.id, "kind": job.kind}

    def hold() -> None:
        while not over.wait(min(settings.lease_s / 4, 1.0)):
            try:
                run.lost = not ledger.renew(store, job, settings.lease_s, run.share)
            except Exception:
                log.exception("The lease could not be renewed", extra=about)

    threading.Thread(target=hold, daemon=True).start()
    log.info("Job begun", extra=about)
    try:
        outcome = ledger.DONE, _KINDS[job.kind](run, **job.arguments)
    except InputError as error:
        outcome = ledger.FAILED, str(error)
    except _LeaseLost:
        return
    except Exception as error:
        log.exception("Job interrupted", extra=about)
        ledger.retry_later(store, job, str(error) or type(error).__name__)
        return
    finally:
        over.set()
    if ledger.end(store, job, *outcome):
        log.info("Job ended", extra=about | {"state": outcome[0]})
        if "upload" in job.arguments:
            store.backend.delete(job.arguments["upload"])


def submit_due(store: Store, settings: Settings) -> None:
    """By the ledger's own times, so that a restart neither skips nor repeats."""

    def since_s(kind: str) -> float:
        last = ledger.list_jobs(store, limit=1, kind=kind)
        return float("inf") if not last else (now_us() - last[0].ended_us) / 1e6 if last[0].ended_us else 0.0

    if since_s("compact") >= settings.compact_every_s and waiting_batches(store):
        ledger.submit(store, "compact")
    if (idle_s := since_s("analyze")) >= settings.analyse_every_s:
        results, vehicles = store.results.all(), store.vehicles()
        behind = any(
            v.id not in results or not (results[v.id].error or is_current(v, results[v.id])) for v in vehicles
        )
        if behind or (vehicles and idle_s >= _IDLE_ANALYSIS_S):
            ledger.submit(store, "analyze")
    signing.refresh(store)
    if since_s("rollouts") >= settings.rollouts_every_s and any(
        r.state == rollouts.RUNNING for r in rollouts.list_rollouts(store)
    ):
        ledger.submit(store, "rollouts")
    # The first check waits for a whole period too, since the analysis trains a type's first models.
    if min(since_s("retrain"), ledger.age_s(store)) >= settings.retrain_every_s:
        ledger.submit(store, "retrain")


def _compact(run: _Run) -> str:
    return f"Batches stored: {compact(run.store, run.progress)}."


def _analyze(run: _Run, full: bool = False) -> str:
    with run.cluster() as client:
        return str(analyse_fleet(run.store, client, full=full, progress=run.progress))


def _import(run: _Run, **arguments: Any) -> str:
    message = import_upload(run.store, run.progress, **arguments)
    ledger.submit(run.store, "analyze")
    return message


def _retrain(run: _Run, pack_type: str | None = None) -> str:
    due = (
        {pack_type: "it was asked for"}
        if pack_type
        else types_due(run.store, run.settings.retrain_after_charges)
    )
    if not due:
        return "No pack type has enough new labels, and no network has drifted."
    lines: list[str] = []
    with run.cluster() as client:
        for name, reason in due.items():
            told = retrain(
                run.store, client, name, lambda share: run.progress((len(lines) + share) / len(due))
            )
            lines.append(f"{told} Tried because {reason}.")
    ledger.submit(run.store, "analyze")
    return "\n".join(lines)


def _preview(run: _Run, model: int) -> str:
    version = find_version(run.store, model)
    with run.cluster() as client:
        add_preview(
            run.store,
            client,
            version,
            promoted_version(run.store, version.pack_type, ModelKind(version.kind)),
        )
    return f"The metrics of model {model} now show how the fleet's SoH would move."


def _rollouts(run: _Run) -> str:
    return "\n".join(rollouts.advance(run.store)) or "No rollout has shown enough yet."


_KINDS: dict[str, Callable[..., str]] = {
    "compact": _compact,
    "analyze": _analyze,
    "import": _import,
    "retrain": _retrain,
    "preview": _preview,
    "rollouts": _rollouts,
}
