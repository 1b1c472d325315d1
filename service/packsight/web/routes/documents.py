"""Routes for documents that are saved or printed."""

import tempfile
from pathlib import Path
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from fastapi import Path as PathParameter
from fastapi.responses import HTMLResponse

from packsight.web.context import VEHICLE_PATH, Admin, Context, Json, Operator, VehicleId, Viewer
from packsight.web.openapi import BINARY_CONTENT, NO_TELEMETRY, NO_VEHICLE, documented_as, errors
from packsight.web.schemas.passport import Passport
from packsight_compute.reports.fleet_table import write_fleet_table
from packsight_compute.reports.health_report import health_report
from packsight_compute.reports.passport import passport
from packsight_compute.reports.passport_declarations import declare_for_pack_type, declare_for_vehicle
from packsight_compute.reports.passport_fields import PackTypeDeclaration, VehicleDeclaration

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
    """Return the vehicle's battery passport, from estimates and from the figures that were declared."""
    return passport(context.store, vehicle_id)


@router.put(
    f"{VEHICLE_PATH}/passport",
    summary="Declare a vehicle's passport figures",
    status_code=204,
    responses=errors(NO_VEHICLE),
)
def declare_vehicle_passport(
    caller: Operator, context: Context, vehicle_id: VehicleId, declaration: VehicleDeclaration
) -> None:
    """Replace the figures that are declared for one vehicle's battery passport."""
    with context.audited(caller, f"Declared the passport's figures for {vehicle_id}") as store:
        declare_for_vehicle(store, vehicle_id, declaration)


@router.put(
    "/pack-types/{name:path}/passport",
    summary="Declare a pack type's passport figures",
    status_code=204,
    responses=errors({404: "There is no such pack type."}),
)
def declare_pack_type_passport(
    caller: Admin,
    context: Context,
    name: Annotated[str, PathParameter(description="The pack type's name.")],
    declaration: PackTypeDeclaration,
) -> None:
    """Replace the figures that are declared for the battery passports of a pack type's vehicles."""
    with context.audited(caller, f"Declared the passport's figures for {name}") as store:
        declare_for_pack_type(store, name, declaration)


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
