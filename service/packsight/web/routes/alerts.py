"""Routes for alerts and for the destinations that they are sent to."""

from typing import Annotated

from fastapi import APIRouter, Path, Query

from packsight.web.context import ID_LIMIT, Admin, Context, Json, Operator, Paging, Viewer
from packsight.web.openapi import documented_as, errors
from packsight.web.schemas.alerts import (
    Alert,
    AlertChange,
    AlertWithEvidence,
    Destination,
    DestinationStatus,
    NewDestination,
)
from packsight.web.schemas.common import Page
from packsight_compute.alerts import delivery
from packsight_compute.alerts.alert import AlertState
from packsight_compute.alerts.lifecycle import change_alert_state, find_alert, list_alerts
from packsight_compute.auth import audit

router = APIRouter(tags=["alerts"])

AlertId = Annotated[int, Path(ge=1, lt=ID_LIMIT, description="The alert's number.")]
DestinationId = Annotated[int, Path(ge=1, lt=ID_LIMIT, description="The destination's number.")]

_NO_ALERT = {404: "There is no such alert."}


@router.get("/alerts", summary="List alerts", response_model=documented_as(Page[Alert]))
def alerts(
    _: Viewer,
    context: Context,
    paging: Paging,
    vehicle: Annotated[str | None, Query(description="List only this vehicle's alerts.")] = None,
    state: Annotated[AlertState | None, Query(description="List only the alerts in this state.")] = None,
) -> Json:
    """List alerts, the most urgent first and resolved ones last."""
    matching = [
        candidate
        for candidate in list_alerts(context.store)
        if vehicle in (None, candidate.vehicle) and state in (None, candidate.state)
    ]
    return paging.from_list(matching, lambda match: match.to_json())


@router.get(
    "/alerts/{alert_id}",
    summary="Read an alert",
    response_model=documented_as(AlertWithEvidence),
    responses=errors(_NO_ALERT),
)
def alert(_: Viewer, context: Context, alert_id: AlertId) -> Json:
    """Return one alert, with the series that raised it."""
    stored_alert, evidence = find_alert(context.store, alert_id)
    return stored_alert.to_json() | {"evidence": evidence}


@router.patch(
    "/alerts/{alert_id}",
    summary="Change an alert",
    response_model=documented_as(Alert),
    responses=errors(_NO_ALERT),
)
def change_alert(caller: Operator, context: Context, alert_id: AlertId, change: AlertChange) -> Json:
    """Acknowledge, resolve or reopen an alert, or add a note to it."""
    with context.audited(caller, f"Alert {alert_id}: {change.state or 'a note'}") as store:
        return change_alert_state(store, alert_id, change.state, change.note, str(caller)).to_json()


@router.get(
    "/destinations", summary="List destinations", response_model=documented_as(Page[DestinationStatus])
)
def destinations(_: Admin, context: Context, paging: Paging) -> Json:
    """List the webhooks and mailboxes that alerts are sent to, with their undelivered alerts."""
    return paging.from_list(delivery.list_destinations(context.store))


@router.post(
    "/destinations",
    summary="Add a destination",
    status_code=201,
    response_model=documented_as(NewDestination),
    responses=errors({400: "The target is no URL or address, or e-mail lacks the setting `smtp_url`."}),
)
def add_destination(caller: Admin, context: Context, destination: Destination) -> Json:
    """Send new and worsened alerts of this severity and above to a webhook or a mailbox."""
    store = context.store
    # The audit entry needs the new id, so `context.audited` cannot be used.
    with store.catalog.writing():
        added = delivery.add_destination(store, context.settings, destination.target, destination.severity)
        audit.record(store, caller, f"Added destination {added['id']}")
    return added


@router.delete(
    "/destinations/{destination_id}",
    summary="Remove a destination",
    status_code=204,
    responses=errors({404: "There is no such destination."}),
)
def remove_destination(caller: Admin, context: Context, destination_id: DestinationId) -> None:
    """Stop sending alerts to a destination, and drop its waiting deliveries."""
    with context.audited(caller, f"Removed destination {destination_id}") as store:
        delivery.remove_destination(store, destination_id)
