"""Run one job under its lease. Every kind of job can safely be run again after an interruption."""

import logging
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from distributed import Client

from packsight_compute.analysis.expiry import delete_expired
from packsight_compute.analysis.fleet_pipeline import analyse_fleet
from packsight_compute.jobs import ledger
from packsight_compute.jobs.uploads import import_upload
from packsight_compute.live.compaction import compact
from packsight_compute.ota import rollouts
from packsight_compute.registry.versions import ModelKind, find_version, promoted_version
from packsight_compute.retraining.preview import add_preview
from packsight_compute.retraining.retrain import retrain, types_due
from packsight_compute.runtime.cluster import service_client
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store
from packsight_models.protocol.errors import InputError, Unavailable

log = logging.getLogger("packsight.jobs")

_MIN_RENEWALS_PER_LEASE = 4
_MAX_RENEWAL_INTERVAL_S = 1.0
"""Each renewal also saves the progress that the dashboard shows. Both figures were chosen by judgement."""


class _LeaseLost(BaseException):
    """Another worker has the job. This is no `Exception`, so no handler of a vehicle's failure catches it."""


@dataclass
class _JobContext:
    """What a job's function works with, and shares with the thread that renews its lease."""

    store: Store
    settings: Settings
    fraction_done: float = 0.0
    lease_lost: bool = False

    def progress(self, fraction_done: float) -> None:
        """Note the progress, or stop the job if its lease has been lost."""
        if self.lease_lost:
            raise _LeaseLost
        self.fraction_done = fraction_done

    def cluster(self) -> AbstractContextManager[Client]:
        return service_client(self.store.root, self.settings.scheduler)


def run_job(store: Store, settings: Settings, job_id: int) -> None:
    """Run a job if its lease can be taken, so that a message that comes twice is harmless.

    Bad input fails the job. Any other error queues it to be tried again.
    """
    job = ledger.claim(store, job_id, settings.lease_s)
    if job is None:
        return
    context = _JobContext(store, settings)
    finished = threading.Event()
    threading.Thread(target=_keep_lease, args=(context, job, finished), daemon=True).start()
    log.info("Job begun", extra=_log_fields(job))
    try:
        message = _JOB_FUNCTIONS[job.kind](context, **job.arguments)
        state = ledger.DONE
    except InputError as error:
        message = str(error)
        state = ledger.FAILED
    except _LeaseLost:
        return
    except Exception as error:
        log.exception("Job interrupted", extra=_log_fields(job))
        # An upload was acknowledged, so it must not be given up. The schedule submits the other jobs anew.
        if "upload" in job.arguments and isinstance(error, Unavailable):
            ledger.wait_for_storage(store, job, str(error))
        else:
            ledger.retry_later(store, job, str(error) or type(error).__name__)
        return
    finally:
        finished.set()
    if ledger.end(store, job, state, message):
        log.info("Job ended", extra=_log_fields(job) | {"state": state})
        if "upload" in job.arguments:
            store.backend.delete(job.arguments["upload"])


def _keep_lease(context: _JobContext, job: ledger.Job, finished: threading.Event) -> None:
    lease_s = context.settings.lease_s
    interval_s = min(lease_s / _MIN_RENEWALS_PER_LEASE, _MAX_RENEWAL_INTERVAL_S)
    while not finished.wait(interval_s):
        try:
            context.lease_lost = not ledger.renew(context.store, job, lease_s, context.fraction_done)
        except Exception:
            log.exception("The lease could not be renewed", extra=_log_fields(job))


def _log_fields(job: ledger.Job) -> dict[str, object]:
    return {"job": job.id, "kind": job.kind}


def _compact(context: _JobContext) -> str:
    return f"Batches stored: {compact(context.store, context.progress)}."


def _analyze(context: _JobContext, full: bool = False) -> str:
    with context.cluster() as client:
        report = analyse_fleet(context.store, client, full=full, progress=context.progress)
    report.expired = str(delete_expired(context.store, context.settings))
    return str(report)


def _import(context: _JobContext, **arguments: Any) -> str:
    message = import_upload(context.store, context.progress, **arguments)
    ledger.submit(context.store, "analyze")
    return message


def _retrain(context: _JobContext, pack_type: str | None = None) -> str:
    if pack_type:
        reasons = {pack_type: "it was asked for"}
    else:
        reasons = types_due(context.store, context.settings.retrain_after_charges)
    if not reasons:
        return "No pack type has enough new labels, and no network has drifted."
    outcomes: list[str] = []

    def progress(fraction_of_type: float) -> None:
        context.progress((len(outcomes) + fraction_of_type) / len(reasons))

    with context.cluster() as client:
        for due_type, reason in reasons.items():
            outcome = retrain(context.store, client, due_type, progress)
            outcomes.append(f"{outcome} Tried because {reason}.")
    ledger.submit(context.store, "analyze")
    return "\n".join(outcomes)


def _preview(context: _JobContext, model: int) -> str:
    version = find_version(context.store, model)
    with context.cluster() as client:
        in_use = promoted_version(context.store, version.pack_type, ModelKind(version.kind))
        add_preview(context.store, client, version, in_use)
    return f"The metrics of model {model} now show how the fleet's SoH would move."


def _advance_rollouts(context: _JobContext) -> str:
    return "\n".join(rollouts.advance(context.store)) or "No rollout has shown enough yet."


_JOB_FUNCTIONS: dict[str, Callable[..., str]] = {
    "compact": _compact,
    "analyze": _analyze,
    "import": _import,
    "retrain": _retrain,
    "preview": _preview,
    "rollouts": _advance_rollouts,
}
"""Each returns the job's message. The kinds and the functions' parameter names are stored in the ledger."""
