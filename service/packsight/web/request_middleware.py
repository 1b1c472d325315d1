"""Limit the size of each request, add security headers to its response, and time and log it."""

import logging
import time

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from packsight.web.errors import refusal
from packsight.web.metrics import REQUESTS
from packsight.web.paths import OPEN_PATHS, UPLOAD_PATHS
from packsight_compute.runtime.settings import Settings
from packsight_models.protocol.batches import MAX_BATCH_BYTES

log = logging.getLogger("packsight.http")

_KIB = 1024
_MIB = 1024 * _KIB

_MAX_OPEN_BODY_BYTES = 8 * _KIB
"""The most that someone who has not signed in may send. It is ample for the sign-in form."""

_MAX_LENGTH_DIGITS = 20
"""Only this much of a Content-Length is read, since `int` refuses a number of thousands of digits."""

_WEBSOCKET_POLICY_VIOLATION = 1008

_SECURITY_HEADERS = {
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "content-security-policy": "frame-ancestors 'none'; connect-src 'self'; img-src 'self' data: blob:",
}

_UNNAMED_ROUTE = "other"
_FREQUENT_ROUTES = ("send_batch", _UNNAMED_ROUTE)
"""Like reads, these are logged only at the debug level when they succeed."""


class _BodyTooLarge(BaseException):
    """The body has passed its limit. This is no `Exception`, so that no handler on the way catches it."""


class RequestMiddleware:
    """The outermost layer of the application, which every request and every response passes."""

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._max_upload_bytes = settings.upload_mib * _MIB

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            await self._handle_http(scope, receive, send)
        elif scope["type"] == "websocket":
            # Nothing uses websockets, and they would not be authenticated.
            await send({"type": "websocket.close", "code": _WEBSOCKET_POLICY_VIOLATION})
        else:
            await self._app(scope, receive, send)

    async def _handle_http(self, scope: Scope, receive: Receive, send: Send) -> None:
        started_s = time.perf_counter()
        max_bytes = self._max_body_bytes(scope["path"])
        status = 0

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                _add_response_headers(message, scope["path"])
            await send(message)

        try:
            if _declared_length(scope) > max_bytes:
                raise _BodyTooLarge
            await self._app(scope, _limited(receive, max_bytes), send_with_headers)
        except* _BodyTooLarge:
            response = refusal(413, f"The body is larger than {max_bytes // _KIB:,} KiB. Send it in parts.")
            await response(scope, receive, send_with_headers)
        finally:
            _record(scope, status, time.perf_counter() - started_s)

    def _max_body_bytes(self, path: str) -> int:
        if path in OPEN_PATHS:
            return _MAX_OPEN_BODY_BYTES
        if path in UPLOAD_PATHS:
            return self._max_upload_bytes
        return MAX_BATCH_BYTES


def _declared_length(scope: Scope) -> int:
    length = Headers(scope=scope).get("content-length", "0")
    return int(length[:_MAX_LENGTH_DIGITS]) if length.isdecimal() else 0


def _limited(receive: Receive, max_bytes: int) -> Receive:
    """Count the body as it arrives, since a chunked one declares no length."""
    received_bytes = 0

    async def receive_within_limit() -> Message:
        nonlocal received_bytes
        message = await receive()
        received_bytes += len(message.get("body", b""))
        if received_bytes > max_bytes:
            raise _BodyTooLarge
        return message

    return receive_within_limit


def _add_response_headers(response_start: Message, path: str) -> None:
    headers = MutableHeaders(scope=response_start)
    headers.update(_SECURITY_HEADERS)
    # Dash's larger scripts are megabytes, so a browser may keep them and revalidate them by their ETag.
    is_dash_script = "etag" in headers and path.startswith("/_dash-component-suites/")
    may_be_kept = is_dash_script or response_start["status"] == 304
    headers.setdefault("cache-control", "no-cache" if may_be_kept else "no-store")


def _record(scope: Scope, status: int, duration_s: float) -> None:
    """Add a request to the metrics and the log. A status of 0 means that no response was begun."""
    route = getattr(scope.get("route"), "name", None) or _UNNAMED_ROUTE
    REQUESTS.labels(route, str(status or 500)).observe(duration_s)
    succeeded = 0 < status < 400
    is_routine = succeeded and (scope["method"] == "GET" or route in _FREQUENT_ROUTES)
    details = {
        "method": scope["method"],
        "path": scope["path"],
        "status": status,
        "ms": round(1000 * duration_s, 1),
    }
    log.log(logging.DEBUG if is_routine else logging.INFO, "Request", extra=details)
