"""Routes for alerts, jobs and models."""

from typing import Literal

from fastapi import APIRouter

from packsight.web.context import Body, Fleet, Json, Listed, Number, Operator, Paging, Viewer
from packsight_compute.alerts.alert import Alert, AlertState
from packsight_compute.alerts.lifecycle import change_alert_state, find_alert, list_alerts
from packsight_compute.jobs import ledger
from packsight_compute.operations import decisions
from packsight_compute.registry import versions

router = APIRouter()


class AlertChange(Body):
    state: AlertState | None = None
    note: str = ""


class JobRequest(Body):
    kind: Literal["compact", "analyze", "retrain", "rollouts"]
    full: bool = False
    pack_type: str | None = None


@router.get("/alerts", tags=["alerts"])
def alerts(
    _: Viewer, fleet: Fleet, paging: Paging, vehicle: str | None = None, state: AlertState | None = None
) -> Listed:
    """The most urgent first."""
    return paging.of(
        [a for a in list_alerts(fleet.store) if vehicle in (None, a.vehicle) and state in (None, a.state)],
        Alert.to_json,
    )


@router.get("/alerts/{alert_id}", tags=["alerts"])
def alert(_: Viewer, fleet: Fleet, alert_id: Number) -> Json:
    found, evidence = find_alert(fleet.store, alert_id)
    return found.to_json() | {"evidence": evidence}


@router.patch("/alerts/{alert_id}", tags=["alerts"])
def change_alert(caller: Operator, fleet: Fleet, alert_id: Number, given: AlertChange) -> Json:
    with fleet.change(caller, f"Alert {alert_id}: {given.state or 'a note'}") as store:
        return change_alert_state(store, alert_id, given.state, given.note, str(caller)).to_json()


@router.get("/jobs", tags=["jobs"])
def jobs(_: Viewer, fleet: Fleet, paging: Paging) -> Listed:
    return paging.fetched(
        lambda offset, limit: ledger.list_jobs(fleet.store, offset, limit), ledger.Job.to_json
    )


@router.get("/jobs/{job_id}", tags=["jobs"])
def job(_: Viewer, fleet: Fleet, job_id: Number) -> Json:
    return ledger.find_job(fleet.store, job_id).to_json()


@router.post("/jobs", status_code=202, tags=["jobs"])
def start_job(caller: Operator, fleet: Fleet, given: JobRequest) -> Json:
    """`full` is for `analyze`. Without `pack_type`, `retrain` takes the types that are due."""
    own = {"analyze": {"full"}, "retrain": {"pack_type"}}.get(given.kind, set())
    with fleet.change(caller, f"Asked for a job: {given.model_dump_json(exclude_defaults=True)}") as store:
        return ledger.submit(
            store, given.kind, given.model_dump(include=own, exclude_defaults=True), str(caller)
        ).to_json()


@router.get("/models", tags=["models"])
def models(_: Viewer, fleet: Fleet, paging: Paging, pack_type: str | None = None) -> Listed:
    return paging.of(
        [v for v in versions.list_versions(fleet.store) if pack_type in (None, v.pack_type)],
        versions.ModelVersion.to_json,
    )


@router.get("/models/{model_id}", tags=["models"])
def model(_: Viewer, fleet: Fleet, model_id: Number) -> Json:
    return versions.find_version(fleet.store, model_id).to_json()


@router.post("/models/{model_id}/preview", status_code=202, tags=["models"])
def preview(caller: Operator, fleet: Fleet, model_id: Number) -> Json:
    """Work out how the fleet's SoH would move with this version in use. Gives the job."""
    return ledger.submit(
        fleet.store, "preview", {"model": versions.find_version(fleet.store, model_id).id}, str(caller)
    ).to_json()


@router.post("/models/{model_id}/promote", tags=["models"])
def promote(caller: Operator, fleet: Fleet, model_id: Number) -> Json:
    return decisions.promote(fleet.store, caller, model_id).to_json()


@router.post("/models/{model_id}/undo", tags=["models"])
def undo(caller: Operator, fleet: Fleet, model_id: Number) -> Json:
    return decisions.undo(fleet.store, caller, model_id).to_json()
