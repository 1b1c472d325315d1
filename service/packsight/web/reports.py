"""Routes for what is saved or printed."""

import tempfile
from pathlib import Path
from typing import Literal

from fastapi import APIRouter, Response
from fastapi.responses import HTMLResponse

from packsight.web.context import Fleet, Json, Viewer
from packsight_compute.reports.fleet_table import write_table
from packsight_compute.reports.health_report import health_report
from packsight_compute.reports.passport import passport

router = APIRouter(tags=["documents"])
_TYPES = {"csv": "text/csv", "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"}


@router.get("/vehicles/{vehicle_id:path}/report", response_class=HTMLResponse)
def report(_: Viewer, fleet: Fleet, vehicle_id: str) -> str:
    """The printable health report, in one file."""
    return health_report(fleet.store, vehicle_id)


@router.get("/vehicles/{vehicle_id:path}/passport")
def battery_passport(_: Viewer, fleet: Fleet, vehicle_id: str) -> Json:
    """The battery passport's condition fields, as estimates."""
    return passport(fleet.store, vehicle_id)


@router.get("/table", response_class=Response)
def table(
    _: Viewer, fleet: Fleet, format: Literal["csv", "xlsx"] = "csv", group: str | None = None
) -> Response:
    """A row for each vehicle."""
    with tempfile.TemporaryDirectory() as folder:
        write_table(fleet.store, path := Path(folder, f"fleet.{format}"), group)
        saved = {"content-disposition": f'attachment; filename="{path.name}"'}
        return Response(path.read_bytes(), headers=saved, media_type=_TYPES[format])
