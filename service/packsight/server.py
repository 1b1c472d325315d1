"""The web application, and serving it on loopback."""

import socket
from collections.abc import Callable

import uvicorn
from fastapi import FastAPI
from fastapi.middleware.trustedhost import TrustedHostMiddleware

from packsight_dashboard.app import mount_dashboard
from packsight_ingest.store import Store
from packsight_models.errors import InputError

_HOST = "127.0.0.1"


def create_app(store: Store) -> FastAPI:
    # FastAPI's own documentation pages load from a CDN.
    app = FastAPI(title="Packsight", docs_url=None, redoc_url=None, openapi_url=None)

    @app.get("/healthz")
    def healthz() -> dict[str, str]:
        return {"status": "ok"}

    mount_dashboard(app, store)
    # Keeps a web page whose name was pointed at this machine from reading the fleet.
    app.add_middleware(TrustedHostMiddleware, allowed_hosts=[_HOST, "localhost"])
    return app


def listen(port: int) -> socket.socket:
    """Port 0 takes any free one."""
    try:
        return socket.create_server((_HOST, port))
    except OSError as error:
        raise InputError(
            f"Port {port} cannot be used ({error.strerror}): choose another with --port."
        ) from error


def serve(store: Store, listener: socket.socket, announce: Callable[[str], None]) -> None:
    """Serve until interrupted. `announce` is given the URL."""
    server = uvicorn.Server(uvicorn.Config(create_app(store), log_level="warning"))
    announce(f"http://{_HOST}:{listener.getsockname()[1]}")
    try:
        server.run([listener])
    except KeyboardInterrupt:
        return
