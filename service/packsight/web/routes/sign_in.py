"""Routes for signing in and out of the dashboard, by password or by a one-time link."""

import html
import re
from typing import Annotated

from fastapi import APIRouter, Form, Request
from fastapi.responses import HTMLResponse, RedirectResponse, Response

from packsight.web.auth_middleware import SESSION_COOKIE
from packsight.web.context import AppContext, Context, Viewer
from packsight_compute.auth import audit, tokens, users
from packsight_compute.auth.tokens import TokenKind
from packsight_models.protocol.errors import InputError

router = APIRouter(include_in_schema=False)

_PAGE = """<!doctype html><html lang="en"><meta charset="utf-8"><title>Sign in to Packsight</title>
<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">
<style>:root {{color-scheme: light dark; font: 16px system-ui}} main {{max-width: 20rem; margin: 15vh auto}}
label, input, button {{display: block; width: 100%; box-sizing: border-box; font: inherit}}
input, button {{padding: .6rem; margin: .3rem 0 1rem; border: 1px solid #8888; border-radius: 6px}}
button {{background: #0072b2; color: white; cursor: pointer}} [role=alert] {{color: #d55e00}}</style>
<main><h1>Packsight</h1><p role="alert">{message}</p><form method="post" action="/sign-in">
{fields}</form></main>"""

_SIGN_IN_FIELDS = """<label>Name <input name="name" autocomplete="username" required autofocus></label>
<label>Password <input name="password" type="password" autocomplete="current-password" required></label>
<input type="hidden" name="next" value="{next_page}"><button>Sign in</button>"""

_NEW_PASSWORD_FIELDS = """<label>Choose a password for {user}, of {min_length} characters or more
<input name="password" type="password" autocomplete="new-password" required autofocus></label>
<input type="hidden" name="code" value="{code}"><button>Set the password</button>"""

_RESET_NOTE = "<p>This signs you out everywhere else, and revokes your API tokens.</p>"

_EXPIRED_LINK = "That link was used already, or is too old. Ask an admin for another."

_LOCAL_PATH = re.compile(r"/(\w[ -~]*)?", re.ASCII)
"""A page of this site. A second slash or a backslash at the start would lead a browser to another site."""

FormField = Annotated[str, Form()]


@router.get("/sign-in")
def page(request: Request, context: Context, code: str = "", next: str = "/") -> Response:
    """Show the sign-in form. The `code` of the demo's link signs its holder in at once."""
    visitor = tokens.redeem(context.store, code, TokenKind.VISIT) if code else None
    if visitor:
        return _start_session(request, context, visitor.name, "/")
    return _form_page(context, code, next)


@router.post("/sign-in")
def sign_in(
    request: Request,
    context: Context,
    password: FormField = "",
    name: FormField = "",
    code: FormField = "",
    next: FormField = "/",
) -> Response:
    """Check a name and password, or set a password with an invitation's `code`, and start a session."""
    try:
        if code:
            user = users.accept_invitation(context.store, code, password)
        else:
            address = request.client.host if request.client else ""
            user = name if users.check_password(context.store, name, password, address) else None
    except InputError as error:
        return _form_page(context, code, next, message=str(error), status=400)
    except users.Throttled as error:
        return _form_page(context, code, next, message=str(error), status=429)
    if user is None:
        return _form_page(context, code, next, message="The name or the password is wrong.", status=401)
    audit.record(context.store, user, "Set a password" if code else "Signed in")
    return _start_session(request, context, user, next)


@router.post("/sign-out")
def sign_out(request: Request, context: Context, _: Viewer) -> Response:
    """End the session, on the server as well as in the browser."""
    tokens.redeem(context.store, request.cookies.get(SESSION_COOKIE, ""), TokenKind.SESSION)
    response = RedirectResponse("/sign-in", 303)
    response.delete_cookie(SESSION_COOKIE)
    return response


def _form_page(
    context: AppContext, code: str, next_page: str, *, message: str = "", status: int = 200
) -> Response:
    """Return the form for choosing a password if `code` is a valid invitation, or else for signing in."""
    invited = tokens.find_caller(context.store, code, (TokenKind.INVITATION,)) if code else None
    if invited:
        fields = _NEW_PASSWORD_FIELDS.format(
            user=html.escape(invited.name), min_length=users.MIN_PASSWORD_LENGTH, code=html.escape(code)
        )
        if users.has_password(context.store, invited.name):
            fields += _RESET_NOTE
    else:
        fields = _SIGN_IN_FIELDS.format(next_page=html.escape(next_page))
        if code:
            message = _EXPIRED_LINK
    return HTMLResponse(_PAGE.format(message=html.escape(message), fields=fields), status)


def _start_session(request: Request, context: AppContext, user: str, next_page: str) -> Response:
    response = RedirectResponse(next_page if _LOCAL_PATH.fullmatch(next_page) else "/", 303)
    uses_https = request.url.scheme == "https" or (context.settings.public_url or "").startswith("https")
    session = tokens.issue(context.store, TokenKind.SESSION, user)
    response.set_cookie(SESSION_COOKIE, session["token"], httponly=True, secure=uses_https, samesite="lax")
    return response
