"""What every request passes first: who sent it, from where, how large it is and how often they ask."""

import logging
import time
from urllib.parse import quote, urlsplit

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from packsight.web.metrics import REQUESTS
from packsight_compute.auth import tokens
from packsight_compute.auth.callers import CALLER, Caller
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store
from packsight_models.protocol.batches import MAX_BATCH_BYTES
from packsight_models.protocol.errors import StorageError

log = logging.getLogger("packsight.http")

API = "/api/v1"
COOKIE = "packsight_session"
OPEN = ("/healthz", "/sign-in")
_BURST_S, _OPEN_BYTES = 10, 8 << 10
_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_HEADERS = {
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "content-security-policy": "frame-ancestors 'none'; connect-src 'self'; img-src 'self' data: blob:",
}


class _BodyTooLarge(BaseException):
    """Not an `Exception`, so that no handler on the way takes it for its own."""


def refusal(status: int, message: str, **headers: str) -> Response:
    return JSONResponse(
        {"detail": message}, status, {name.replace("_", "-"): v for name, v in headers.items()}
    )


class AuthMiddleware:
    def __init__(self, app: ASGIApp, store: Store, settings: Settings) -> None:
        self.app, self._store, self._settings = app, store, settings
        self._public = urlsplit(settings.public_url or "")
        self._allowance: dict[object, tuple[float, float]] = {}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "websocket":
            return await send({"type": "websocket.close", "code": 1008})
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        request, began, status, left = Request(scope), time.perf_counter(), 0, self._most_bytes(scope["path"])

        async def limited() -> Message:
            nonlocal left
            message = await receive()
            if (left := left - len(message.get("body", b""))) < 0:
                raise _BodyTooLarge
            return message

        async def marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, headers = message["status"], MutableHeaders(scope=message)
                headers.update(_HEADERS)
                # Dash's larger scripts are megabytes. With their tag, a browser keeps them and asks again.
                script = "etag" in headers and scope["path"].startswith("/_dash-component-suites/")
                headers.setdefault("cache-control", "no-cache" if script or status == 304 else "no-store")
            await send(message)

        try:
            length = request.headers.get("content-length", "0")
            if length.isdecimal() and int(length[:20]) > left:
                raise _BodyTooLarge
            await (await self._refused(request) or self.app)(scope, limited, marked)
        except* _BodyTooLarge:
            most = self._most_bytes(scope["path"]) >> 10
            await refusal(413, f"The body is larger than {most:,} KiB. Send it in parts.")(
                scope, receive, marked
            )
        finally:
            seconds, route = time.perf_counter() - began, getattr(scope.get("route"), "name", None) or "other"
            REQUESTS.labels(route, str(status or 500)).observe(seconds)
            about = {
                "method": scope["method"],
                "path": scope["path"],
                "status": status,
                "ms": round(1000 * seconds, 1),
            }
            quiet = 0 < status < 400 and (scope["method"] == "GET" or route in ("send_batch", "other"))
            log.log(logging.DEBUG if quiet else logging.INFO, "Request", extra=about)

    def _most_bytes(self, path: str) -> int:
        return (
            _OPEN_BYTES
            if path in OPEN
            else self._settings.upload_mib << 20
            if path in (f"{API}/uploads", f"{API}/uploads/held")
            else MAX_BATCH_BYTES
        )

    async def _refused(self, request: Request) -> Response | None:
        path, headers = request.scope["path"], request.headers
        scheme, _, bearer = headers.get("authorization", "").partition(" ")
        by_token = scheme.lower() == "bearer"
        # On loopback another name means that a web page has pointed its own at this machine.
        name = headers.get("host", "").rsplit(":", not headers.get("host", "").endswith("]"))[0].strip("[]")
        if self._settings.host in _LOOPBACK and name not in (*_LOOPBACK, self._public.hostname):
            return refusal(400, "This server does not go by that name. Set public_url to it.")
        if request.method not in ("GET", "HEAD") and not by_token and self._from_elsewhere(request):
            return refusal(403, "A change must come from Packsight's own pages, or carry an API token.")
        if path in OPEN:
            return None
        kinds: tuple[tokens.TokenKind, ...] = (
            (tokens.TokenKind.API, tokens.TokenKind.VEHICLE) if by_token else (tokens.TokenKind.SESSION,)
        )
        kinds = (tokens.TokenKind.ENROLMENT,) if path == f"{API}/enrolment" else kinds
        secret = bearer.strip() if by_token else request.cookies.get(COOKIE)
        try:
            caller = await self._holder(secret, kinds) if secret else None
        except StorageError:
            log.exception("The catalog cannot be read")
            return refusal(503, "The catalog cannot be read. Try again shortly.", retry_after="5")
        if caller is None:
            if request.method == "GET" and "text/html" in headers.get("accept", "") and not by_token:
                wanted = quote(
                    f"{path}?{request.scope['query_string'].decode('latin-1')}".rstrip("?"), errors="replace"
                )
                return RedirectResponse(f"/sign-in?next={wanted}", 303)
            return refusal(
                401, "Sign in, or send a token as Authorization: Bearer.", www_authenticate="Bearer"
            )
        if not path.startswith(f"{API}/"):
            if caller.role is None:
                return refusal(403, "A vehicle's token can only send that vehicle's data.")
            if "content-encoding" in headers:
                return refusal(415, "Only telemetry batches may be compressed.")
        if self._too_often(caller):
            return refusal(
                429, f"More than {self._settings.requests_a_second:g} requests a second.", retry_after="1"
            )
        CALLER.set(caller)
        return None

    async def _holder(self, secret: str, kinds: tuple[tokens.TokenKind, ...]) -> Caller | None:
        """SQLite's readers never wait, and handing so short a query to a thread costs more than it does."""
        if self._store.catalog.is_sqlite:
            return tokens.find_caller(self._store, secret, kinds)
        return await run_in_threadpool(tokens.find_caller, self._store, secret, kinds)

    def _from_elsewhere(self, request: Request) -> bool:
        """Browsers say where a request comes from. With a cookie, one that does not say is not believed."""
        if site := request.headers.get("sec-fetch-site"):
            return site != "same-origin"
        if origin := request.headers.get("origin"):
            return origin.partition("://")[2] not in (
                request.headers.get("host"),
                self._public.netloc or None,
            )
        return COOKIE in request.cookies and request.scope["path"] not in OPEN

    def _too_often(self, caller: Caller) -> bool:
        rate, now, key = self._settings.requests_a_second, time.monotonic(), str(caller)
        left, then = self._allowance.get(key, (_BURST_S * rate, now))
        left = min(left + (now - then) * rate, _BURST_S * rate)
        self._allowance[key] = left - (left >= 1), now
        return left < 1
