"""Routes that read the analysis's results."""

from fastapi import APIRouter
from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from packsight.web.context import VEHICLE_PATH, Context, Json, Paging, VehicleId, Viewer
from packsight.web.openapi import NO_TELEMETRY, documented_as, errors
from packsight.web.schemas.cells import CellHealth
from packsight.web.schemas.common import Page
from packsight.web.schemas.health import Charge, Forecast, VehicleHealth, VoltagePoint
from packsight_compute.queries.health import fleet_health, vehicle_detail, vehicle_health
from packsight_compute.queries.voltage_curves import voltage_curve_frame

router = APIRouter(tags=["health"])


@router.get(
    "/health", summary="List every vehicle's health", response_model=documented_as(Page[VehicleHealth])
)
def health(_: Viewer, context: Context, paging: Paging) -> Json:
    """List the health of each vehicle that has telemetry, as `packsight report --json` gives it."""
    return paging.from_list(fleet_health(context.store), lambda vehicle: vehicle.to_json())


@router.get(
    f"{VEHICLE_PATH}/health",
    name="own_health",
    summary="Read a vehicle's health",
    response_model=documented_as(VehicleHealth),
    responses=errors(NO_TELEMETRY),
)
def health_of_vehicle(_: Viewer, context: Context, vehicle_id: VehicleId) -> Json:
    """Return one vehicle's capacity, SoH, cells, forecast and alerts, or the reason why they are unknown."""
    return vehicle_health(context.store, vehicle_id).to_json()


@router.get(
    f"{VEHICLE_PATH}/cells",
    summary="List a vehicle's cells",
    response_model=documented_as(Page[CellHealth]),
    responses=errors(NO_TELEMETRY),
)
def cells(_: Viewer, context: Context, paging: Paging, vehicle_id: VehicleId) -> Json:
    """Compare each cell with the pack's median cell. Without data on single cells, the list is empty."""
    return paging.from_list(vehicle_detail(context.store, vehicle_id).cells, _result_json)


@router.get(
    f"{VEHICLE_PATH}/charges",
    summary="List a vehicle's capacity evidence",
    response_model=documented_as(Page[Charge]),
    responses=errors(NO_TELEMETRY),
)
def charges(_: Viewer, context: Context, paging: Paging, vehicle_id: VehicleId) -> Json:
    """List the capacity that each method estimated from each usable charge."""
    return paging.from_list(vehicle_detail(context.store, vehicle_id).charges, _result_json)


@router.get(
    f"{VEHICLE_PATH}/voltage-curves",
    summary="List a vehicle's charge against voltage",
    response_model=documented_as(Page[VoltagePoint]),
    responses=errors(NO_TELEMETRY),
)
def voltage_curves(_: Viewer, context: Context, paging: Paging, vehicle_id: VehicleId) -> Json:
    """List the charge and dQ/dV at each voltage, early in the log and now."""
    points = voltage_curve_frame(context.store, vehicle_id).to_dicts()
    return paging.from_list(points, to_jsonable_python)


@router.get(
    f"{VEHICLE_PATH}/forecast",
    summary="Read a vehicle's life forecast",
    response_model=documented_as(Forecast),
    responses=errors(NO_TELEMETRY),
)
def forecast(_: Viewer, context: Context, vehicle_id: VehicleId) -> Json:
    """Return the forecast end of life and the warranty risks, with the capacity history behind them."""
    history = [_result_json(point) for point in vehicle_detail(context.store, vehicle_id).history]
    life_forecast = vehicle_health(context.store, vehicle_id).forecast
    return life_forecast.model_dump(mode="json", exclude={"version", "soh_vs_peers"}) | {"history": history}


def _result_json(result: BaseModel) -> Json:
    """Return a stored result as JSON, without the version of its stored format."""
    return result.model_dump(mode="json", exclude={"version"})
