"""Find out who sent each request, and refuse strangers, cross-site changes and callers who ask too often."""

import logging
from urllib.parse import quote, urlsplit

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from packsight.web.errors import RETRY_SHORTLY, refusal
from packsight.web.paths import API_PREFIX, ENROLMENT_PATH, OPEN_PATHS
from packsight.web.rate_limit import RateLimiter
from packsight_compute.auth import tokens
from packsight_compute.auth.callers import CALLER, Caller
from packsight_compute.auth.tokens import TokenKind
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store
from packsight_models.protocol.errors import StorageError

log = logging.getLogger("packsight.http")

SESSION_COOKIE = "packsight_session"
_LOOPBACK_HOSTS = ("127.0.0.1", "localhost", "::1")
_SAFE_METHODS = ("GET", "HEAD")


class AuthMiddleware:
    """Sets `CALLER` for each request that it lets through. Each route then checks the caller's role."""

    def __init__(self, app: ASGIApp, store: Store, settings: Settings) -> None:
        self._app = app
        self._store = store
        self._settings = settings
        self._public_url = urlsplit(settings.public_url or "")
        self._rate_limiter = RateLimiter(settings.requests_a_second)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refused = await self._admit(Request(scope)) if scope["type"] == "http" else None
        respond = refused or self._app
        await respond(scope, receive, send)

    async def _admit(self, request: Request) -> Response | None:
        """Return the refusal of a request, or None if it may go on."""
        path = request.scope["path"]
        bearer_token = _bearer_token(request)
        if not self._is_expected_host(request):
            # An agent would take 400 for a fault of its batch, and an older one would not send it again.
            status = 421 if request.method == "PUT" and "/batches/" in path else 400
            return refusal(status, "This server does not go by that name. Set public_url to it.")
        if request.method not in _SAFE_METHODS and bearer_token is None and self._is_cross_site(request):
            return refusal(403, "A change must come from Packsight's own pages, or carry an API token.")
        if path in OPEN_PATHS:
            return None

        try:
            caller = await self._authenticate(request, bearer_token)
        except StorageError:
            log.exception("The catalog cannot be read")
            return refusal(503, "The catalog cannot be read. Try again shortly.", RETRY_SHORTLY)
        if caller is None:
            return _ask_to_sign_in(request, bearer_token)

        if not path.startswith(f"{API_PREFIX}/"):
            if caller.role is None:
                return refusal(403, "A vehicle's token can only send that vehicle's data.")
            if "content-encoding" in request.headers:
                return refusal(415, "Only telemetry batches may be compressed.")
        if not self._rate_limiter.allow(str(caller)):
            message = f"More than {self._settings.requests_a_second:g} requests a second."
            return refusal(429, message, {"retry-after": "1"})
        CALLER.set(caller)
        return None

    def _is_expected_host(self, request: Request) -> bool:
        """Guard against DNS rebinding, in which a web page points its own name at this machine's loopback."""
        if self._settings.host not in _LOOPBACK_HOSTS:
            return True
        return _host_name(request) in (*_LOOPBACK_HOSTS, self._public_url.hostname)

    def _is_cross_site(self, request: Request) -> bool:
        """Guard against cross-site request forgery, by the headers in which a browser names the origin."""
        fetch_site = request.headers.get("sec-fetch-site")
        if fetch_site:
            return fetch_site != "same-origin"
        origin = request.headers.get("origin")
        if origin:
            our_hosts = (request.headers.get("host"), self._public_url.netloc or None)
            return origin.partition("://")[2] not in our_hosts
        # A request that names no origin is not trusted with a session.
        return SESSION_COOKIE in request.cookies and request.scope["path"] not in OPEN_PATHS

    async def _authenticate(self, request: Request, bearer_token: str | None) -> Caller | None:
        """Return the holder of the request's token or session, or None if it has no valid one."""
        kinds: tuple[TokenKind, ...]
        if bearer_token is None:
            secret = request.cookies.get(SESSION_COOKIE)
            kinds = (TokenKind.SESSION,)
        else:
            secret = bearer_token
            kinds = (TokenKind.API, TokenKind.VEHICLE)
        if request.scope["path"] == ENROLMENT_PATH:
            kinds = (TokenKind.ENROLMENT,)
        if not secret:
            return None
        if self._store.catalog.is_sqlite:
            # SQLite's readers never wait, and handing so short a query to a thread costs more than it does.
            return tokens.find_caller(self._store, secret, kinds)
        return await run_in_threadpool(tokens.find_caller, self._store, secret, kinds)


def _bearer_token(request: Request) -> str | None:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else None


def _host_name(request: Request) -> str:
    """Return the Host header without its port, and without the brackets of an IPv6 address."""
    host = request.headers.get("host", "")
    if not host.endswith("]"):
        host = host.rsplit(":", 1)[0]
    return host.strip("[]")


def _ask_to_sign_in(request: Request, bearer_token: str | None) -> Response:
    """Send a browser to the sign-in page, and answer a program with 401."""
    wants_page = request.method == "GET" and "text/html" in request.headers.get("accept", "")
    if wants_page and bearer_token is None:
        query = request.scope["query_string"].decode("latin-1")
        wanted_page = f"{request.scope['path']}?{query}".rstrip("?")
        return RedirectResponse(f"/sign-in?next={quote(wanted_page, errors='replace')}", 303)
    return refusal(401, "Sign in, or send a token as Authorization: Bearer.", {"www-authenticate": "Bearer"})
