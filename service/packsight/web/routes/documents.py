"""Routes for documents that are saved or printed."""

import tempfile
from pathlib import Path
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from fastapi.responses import HTMLResponse

from packsight.web.context import VEHICLE_PATH, Context, Json, VehicleId, Viewer
from packsight.web.openapi import BINARY_CONTENT, NO_TELEMETRY, documented_as, errors
from packsight.web.schemas.passport import Passport
from packsight_compute.reports.fleet_table import write_fleet_table
from packsight_compute.reports.health_report import health_report
from packsight_compute.reports.passport import passport

router = APIRouter(tags=["documents"])

_MEDIA_TYPES = {
    "csv": "text/csv",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}


@router.get(
    f"{VEHICLE_PATH}/report",
    summary="Download a health report",
    response_class=HTMLResponse,
    response_description="The report.",
    responses=errors(NO_TELEMETRY),
)
def report(_: Viewer, context: Context, vehicle_id: VehicleId) -> str:
    """Return the vehicle's printable health report, as one self-contained HTML page."""
    return health_report(context.store, vehicle_id)


@router.get(
    f"{VEHICLE_PATH}/passport",
    summary="Download a battery passport",
    response_model=documented_as(Passport),
    responses=errors(NO_TELEMETRY),
)
def battery_passport(_: Viewer, context: Context, vehicle_id: VehicleId) -> Json:
    """Return the condition fields of the vehicle's battery passport, as estimated from telemetry."""
    return passport(context.store, vehicle_id)


@router.get(
    "/table",
    summary="Download the fleet's table",
    response_class=Response,
    responses={
        200: {"description": "The table.", "content": dict.fromkeys(_MEDIA_TYPES.values(), BINARY_CONTENT)}
    },
)
def table(
    _: Viewer,
    context: Context,
    format: Annotated[Literal["csv", "xlsx"], Query(description="The file's format.")] = "csv",
    group: Annotated[str | None, Query(description="Include only this group's vehicles.")] = None,
) -> Response:
    """Return a spreadsheet with a row for each vehicle, the lowest SoH first."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"fleet.{format}")
        write_fleet_table(context.store, path, group)
        content = path.read_bytes()
    headers = {"content-disposition": f'attachment; filename="{path.name}"'}
    return Response(content, headers=headers, media_type=_MEDIA_TYPES[format])
