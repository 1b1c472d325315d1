"""Assemble the web application: the middleware, the API, and the dashboard on every other path."""

import gc
import os
from pathlib import Path
from typing import Any, cast

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.middleware.proxy_headers import ProxyHeadersMiddleware

from packsight.runtime.logs import log_as_json
from packsight.web import openapi
from packsight.web.auth_middleware import AuthMiddleware
from packsight.web.batch_writer import BatchWriter
from packsight.web.context import AppContext
from packsight.web.errors import add_error_handlers
from packsight.web.health_check import HealthCheck
from packsight.web.paths import API_PREFIX, OPEN_PATHS
from packsight.web.request_middleware import RequestMiddleware
from packsight.web.routes import (
    access,
    agents,
    alerts,
    documents,
    health,
    jobs,
    models,
    monitoring,
    rollouts,
    sign_in,
    telemetry,
    vehicles,
)
from packsight_compute.runtime.settings import Settings
from packsight_dashboard.app import dashboard
from packsight_ingest.store import Store

# `vehicles` must follow every module that has a route under a vehicle's path: see `context.VEHICLE_PATH`.
_VERSIONED_ROUTES = (telemetry, agents, documents, health, vehicles, alerts, jobs, models, rollouts, access)

_API_PATHS_AT_ROOT = (*OPEN_PATHS, "/sign-out", "/metrics")

_LOOPBACK_PROXIES = ("127.0.0.1", "::1")
"""uvicorn trusts a proxy at these addresses by itself."""

_GC_THRESHOLD = 50_000
"""The number of allocations between garbage collections, in place of Python 3.11's 700."""


def create_api(store: Store, settings: Settings) -> FastAPI:
    """Return the API's routes and their documentation, without authentication. `create_app` adds that."""
    api = FastAPIOffline(
        title="Packsight",
        version="1",
        description=openapi.DESCRIPTION,
        openapi_tags=[{"name": name, "description": text} for name, text in openapi.TAGS.items()],
        docs_url="/api/docs",
        redoc_url=None,
        openapi_url="/api/openapi.json",
        static_url="/api/static",
        swagger_ui_oauth2_redirect_url="/api/docs/redirect",
        swagger_ui_parameters={"validatorUrl": None},
        redirect_slashes=False,
    )
    api.state.context = AppContext(store, settings)
    api.state.batch_writer = BatchWriter(store)
    api.state.health_check = HealthCheck(store)
    for module in _VERSIONED_ROUTES:
        api.include_router(module.router, prefix=API_PREFIX)
    api.include_router(sign_in.router)
    api.include_router(monitoring.router)
    add_error_handlers(api)
    openapi.complete_document(api)
    return api


def create_app(store: Store, settings: Settings) -> ASGIApp:
    """Return the whole application for one fleet."""
    api = create_api(store, settings)
    pages = dashboard(store, settings)

    async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
        app = api if _is_for_api(scope) else pages
        await app(scope, receive, send)

    app = RequestMiddleware(AuthMiddleware(dispatch, store, settings), settings)
    return _behind_proxies(app, settings) if settings.trusted_proxies else app


def from_environment() -> ASGIApp:
    """Return the application for the fleet in PACKSIGHT_FLEET. Each of uvicorn's processes calls this."""
    log_as_json("api")
    root = Path(os.environ["PACKSIGHT_FLEET"])
    settings = Settings.of(root)
    app = create_app(Store(root, create=True), settings)
    # A page of a large fleet makes many objects, and each collection would walk all that was imported.
    gc.freeze()
    gc.set_threshold(_GC_THRESHOLD)
    return app


def _behind_proxies(app: ASGIApp, settings: Settings) -> ASGIApp:
    """Take the client's address from a trusted proxy's header, so that its users are throttled apart."""
    proxies = [*_LOOPBACK_PROXIES, *map(str, settings.trusted_proxies)]
    # uvicorn and Starlette each have their own types for the same interface.
    return cast(ASGIApp, ProxyHeadersMiddleware(cast(Any, app), proxies))


def _is_for_api(scope: Scope) -> bool:
    if scope["type"] != "http":
        return True
    return bool(scope["path"] in _API_PATHS_AT_ROOT or scope["path"].startswith("/api/"))
