"""Signing in and out, by password or by a one-time link."""

import html
import re
from typing import Annotated

from fastapi import APIRouter, Form, Request
from fastapi.responses import HTMLResponse, RedirectResponse, Response

from packsight.web.auth_middleware import COOKIE
from packsight.web.context import Fleet, Viewer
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
_PASSWORD = """<label>Name <input name="name" autocomplete="username" required autofocus></label>
<label>Password <input name="password" type="password" autocomplete="current-password" required></label>
<input type="hidden" name="next" value="{}"><button>Sign in</button>"""
_INVITED = """<label>Choose a password for {}, of {} characters or more
<input name="password" type="password" autocomplete="new-password" required autofocus></label>
<input type="hidden" name="code" value="{}"><button>Set the password</button>"""
_SPENT = "That link was used already, or is too old. Ask an admin for another."


@router.get("/sign-in")
def page(request: Request, fleet: Fleet, code: str = "", next: str = "/") -> Response:
    if code and (visitor := tokens.redeem(fleet.store, code, TokenKind.VISIT)):
        return _signed_in(request, fleet, visitor.name, "/")
    return _form(fleet, "", code, next, 200)


@router.post("/sign-in")
def sign_in(
    request: Request,
    fleet: Fleet,
    password: Annotated[str, Form()] = "",
    name: Annotated[str, Form()] = "",
    code: Annotated[str, Form()] = "",
    next: Annotated[str, Form()] = "/",
) -> Response:
    try:
        if code:
            user = users.accept_invitation(fleet.store, code, password)
        else:
            address = request.client.host if request.client else ""
            user = name if users.check_password(fleet.store, name, password, address) else None
    except (InputError, users.Throttled) as error:
        return _form(fleet, str(error), code, next, 400 if isinstance(error, InputError) else 429)
    if user is None:
        return _form(fleet, "The name or the password is wrong.", code, next, 401)
    audit.record(fleet.store, user, "Set a password" if code else "Signed in")
    return _signed_in(request, fleet, user, next)


@router.post("/sign-out")
def sign_out(request: Request, fleet: Fleet, _: Viewer) -> Response:
    tokens.redeem(fleet.store, request.cookies.get(COOKIE, ""), TokenKind.SESSION)
    response = RedirectResponse("/sign-in", 303)
    response.delete_cookie(COOKIE)
    return response


def _form(fleet: Fleet, message: str, code: str, next: str, status: int) -> Response:
    if invited := code and tokens.find_caller(fleet.store, code, (TokenKind.INVITATION,)):
        fields = _INVITED.format(html.escape(invited.name), users.MIN_PASSWORD_LENGTH, html.escape(code))
    else:
        message, fields = _SPENT if code else message, _PASSWORD.format(html.escape(next))
    return HTMLResponse(_PAGE.format(message=html.escape(message), fields=fields), status)


def _signed_in(request: Request, fleet: Fleet, user: str, next: str) -> Response:
    response = RedirectResponse(next if re.fullmatch(r"/(\w[ -~]*)?", next, re.ASCII) else "/", 303)
    secure = request.url.scheme == "https" or (fleet.settings.public_url or "").startswith("https")
    response.set_cookie(
        COOKIE,
        tokens.issue(fleet.store, TokenKind.SESSION, user)["token"],
        httponly=True,
        secure=secure,
        samesite="lax",
    )
    return response
