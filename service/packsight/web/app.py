"""The web application: the gate, then the API, and the dashboard on every other path."""

import gc
import logging
import os
from pathlib import Path

import numpy as np
from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Receive, Scope, Send

from packsight.runtime.logs import log_as_json
from packsight.web import admin, agents, metrics, operations, reports, sign_in, telemetry, vehicles
from packsight.web.auth_middleware import API, OPEN, AuthMiddleware, refusal
from packsight.web.context import BEARER, AppContext, Fleet, Viewer
from packsight_compute.auth.callers import Forbidden
from packsight_compute.runtime.settings import Settings
from packsight_dashboard.app import dashboard
from packsight_ingest.store import Store
from packsight_models.alert_rules.safety.limits import SafetyLimits
from packsight_models.alert_rules.safety.monitor import SafetyMonitor
from packsight_models.protocol.errors import Conflict, InputError, NotFound, PacksightError, TooLarge
from packsight_models.protocol.signals import TIME_DTYPE, Telemetry

log = logging.getLogger("packsight.http")

_STATUS = {NotFound: 404, Conflict: 409, TooLarge: 413, InputError: 400, Forbidden: 403}
_OWN = (*OPEN, "/sign-out", "/metrics")


def create_api(store: Store, settings: Settings) -> FastAPI:
    api = FastAPIOffline(
        title="Packsight",
        version="1",
        docs_url="/api/docs",
        redoc_url=None,
        openapi_url="/api/openapi.json",
        static_url="/api/static",
        swagger_ui_oauth2_redirect_url="/api/docs/redirect",
        swagger_ui_parameters={"validatorUrl": None},
        redirect_slashes=False,
    )
    api.state.served, api.state.intake = AppContext(store, settings), telemetry.Intake(store)
    versioned = APIRouter(prefix=API, dependencies=[BEARER])
    for part in (telemetry, agents, reports, vehicles, operations, admin):
        versioned.include_router(part.router)
    api.include_router(versioned)
    api.include_router(sign_in.router)

    @api.get("/healthz")
    def healthz(fleet: Fleet) -> dict[str, str]:
        with fleet.store.catalog.reading():
            return {"status": "ok"}

    @api.get("/metrics", response_class=Response, dependencies=[BEARER])
    def prometheus(_: Viewer, fleet: Fleet) -> Response:
        return Response(metrics.exposition(fleet.store), media_type=CONTENT_TYPE_LATEST)

    api.add_exception_handler(PacksightError, _refuse)
    api.add_exception_handler(RequestValidationError, _refuse)
    api.add_exception_handler(ClientDisconnect, _refuse)
    return api


def create_app(store: Store, settings: Settings) -> ASGIApp:
    api, pages = create_api(store, settings), dashboard(store, settings)
    # The first batch must not wait for the rules to be compiled.
    SafetyMonitor(SafetyLimits(), 1, 1.0).check(Telemetry(np.zeros(1, TIME_DTYPE), {}))

    async def route(scope: Scope, receive: Receive, send: Send) -> None:
        own = scope["type"] != "http" or scope["path"] in _OWN or scope["path"].startswith("/api/")
        await (api if own else pages)(scope, receive, send)

    return AuthMiddleware(route, store, settings)


def from_environment() -> ASGIApp:
    """For each of uvicorn's processes."""
    log_as_json("api")
    settings = Settings.of(root := Path(os.environ["PACKSIGHT_FLEET"]))
    app = create_app(Store(root, create=True), settings)
    # A page of a large fleet makes many objects, and each collection would walk all that was imported.
    gc.freeze()
    gc.set_threshold(50_000)
    return app


def _refuse(_: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        fault = error.errors()[0]
        return refusal(422, _printable(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}."))
    if isinstance(error, ClientDisconnect):
        return refusal(400, "The body was cut short.")
    if status := next((status for kind, status in _STATUS.items() if isinstance(error, kind)), None):
        return refusal(status, _printable(str(error)))
    log.error("Storage failed", extra={"cause": str(error)})
    return refusal(
        503, "The fleet's storage cannot be used; the server's log has the cause.", retry_after="5"
    )


def _printable(message: str) -> str:
    return message.encode(errors="replace").decode()
