"""How pages act and stay fresh. Every change goes through one callback, which checks the caller's role."""

import asyncio
import hashlib
import json
import uuid
from collections.abc import Callable, Coroutine, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, TypeAlias

import dash_mantine_components as dmc
from dash import ALL, MATCH, Dash, Input, Output, State, ctx, dcc, html, no_update
from dash.exceptions import PreventUpdate
from plotly.io.json import to_json_plotly

from packsight_compute.auth import audit
from packsight_compute.auth.callers import CALLER, Role
from packsight_compute.runtime.settings import Settings
from packsight_dashboard.framework.components import Component, notice
from packsight_ingest.store import Store
from packsight_models.protocol.errors import InputError, PacksightError


@dataclass(frozen=True)
class PageContext:
    """`given` is the URL's query; for an action, the fields on the page and the button's own values."""

    store: Store
    settings: Settings
    given: Mapping[str, str]

    def text(self, name: str) -> str:
        return self.given.get(name, "")

    def number(self, name: str) -> float | None:
        try:
            return float(self.text(name)) if self.text(name) else None
        except ValueError:
            raise InputError(f"{self.text(name)[:40]!r} is not a number.") from None

    def whole(self, name: str) -> int:
        """0 if it is not given."""
        if not (text := self.text(name) or "0").isdecimal() or len(text) > 9:
            raise InputError(f"{text[:40]!r} is not a whole number.")
        return int(text)

    def change(self, what: str) -> AbstractContextManager[Store]:
        return audit.change(self.store, CALLER.get(), what)


@dataclass(frozen=True)
class Redirect:
    url: str


Action: TypeAlias = Callable[[PageContext], str | Redirect]
View: TypeAlias = Callable[[PageContext], Component]
ACTIONS: dict[str, tuple[Role, Action]] = {}
_LIVE: dict[str, View] = {}
_REFRESH_MS = 2000


def action(role: Role) -> Callable[[Action], Action]:
    """What a button does. It gives a message, after which the page is drawn again, or where to go."""

    def register(function: Action) -> Action:
        ACTIONS[function.__name__] = role, function
        return function

    return register


def allowed(function: Action) -> bool:
    return CALLER.get().may(ACTIONS[function.__name__][0])


def button(label: str, function: Action, main: bool = False, **given: object) -> Component:
    """Nothing, for one who may not press it."""
    if not allowed(function):
        return None
    own = {"action": function.__name__, "given": json.dumps(given)}
    return dmc.Button(label, id=own, variant="filled" if main else "default", size="sm" if main else "xs")


def field(name: str, label: str, value: object = None, **more: Any) -> Component:
    return dmc.TextInput(id={"field": name}, label=label, value="" if value is None else str(value), **more)


def choice(
    name: str,
    label: str | None,
    options: Mapping[str, str] | list[str],
    value: str | None = None,
    **more: Any,
) -> Component:
    named = options if isinstance(options, Mapping) else dict(zip(options, options, strict=True))
    data = [{"value": key, "label": text} for key, text in named.items()]
    return dmc.Select(
        id={"field": name}, label=label, data=data, value=value, **{"allowDeselect": False} | more
    )


def refreshing(view: View) -> View:
    """A part that is drawn again whenever what it shows has changed. Any viewer may ask for it."""
    _LIVE[name := view.__name__] = view

    def shown(visit: PageContext) -> Component:
        content = view(visit)
        return html.Div(
            [
                html.Div(content, id={"live": name, "part": "content"}, className="stack"),
                dcc.Store(
                    id={"live": name, "part": "seen"},
                    data={"given": dict(visit.given), "digest": _digest(content)},
                ),
                dcc.Interval(id={"live": name, "part": "tick"}, interval=_REFRESH_MS),
            ]
        )

    return shown


def off_the_loop(callback: Callable[..., Any]) -> Callable[..., Coroutine[Any, Any, Any]]:
    """Dash would run it on the event loop, where it would hold up every vehicle's upload."""

    async def in_thread(*arguments: Any) -> Any:
        return await asyncio.to_thread(callback, *arguments)

    return in_thread


def guarded(view: View, visit: PageContext) -> Component:
    try:
        return view(visit)
    except PacksightError as error:
        return notice(str(error))


def add_callbacks(app: Dash, store: Store, settings: Settings) -> None:
    @app.callback(
        Output("told", "sendNotifications"),
        Output("changes", "data"),
        Output("url", "href"),
        Input({"action": ALL, "given": ALL}, "n_clicks"),
        State({"field": ALL}, "value"),
        State({"field": ALL}, "id"),
        prevent_initial_call=True,
    )
    @off_the_loop
    def act(_: object, values: list[Any], fields: list[dict[str, str]]) -> tuple[Any, Any, Any]:
        pressed: Any = ctx.triggered_id
        if not (pressed and ctx.triggered[0]["value"] and pressed["action"] in ACTIONS):
            raise PreventUpdate
        role, function = ACTIONS[pressed["action"]]
        given = {own["field"]: value for own, value in zip(fields, values, strict=True)} | json.loads(
            pressed["given"]
        )
        try:
            CALLER.get().require(role)
            outcome = function(
                PageContext(store, settings, {k: str(v).strip() for k, v in given.items() if v is not None})
            )
        except PacksightError as error:
            return _told(str(error), failed=True), no_update, no_update
        if isinstance(outcome, Redirect):
            return no_update, no_update, outcome.url
        return _told(outcome), uuid.uuid4().hex, no_update

    @app.callback(
        Output({"live": MATCH, "part": "content"}, "children"),
        Output({"live": MATCH, "part": "seen"}, "data"),
        Input({"live": MATCH, "part": "tick"}, "n_intervals"),
        State({"live": MATCH, "part": "seen"}, "data"),
        prevent_initial_call=True,
    )
    @off_the_loop
    def refresh(_: int, seen: dict[str, Any]) -> tuple[Component, dict[str, Any]]:
        ticked: Any = ctx.triggered_id
        if not ticked or ticked["live"] not in _LIVE:
            raise PreventUpdate
        content = guarded(_LIVE[ticked["live"]], PageContext(store, settings, seen["given"]))
        if (digest := _digest(content)) == seen["digest"]:
            raise PreventUpdate
        return content, seen | {"digest": digest}


def _told(message: str, failed: bool = False) -> list[dict[str, Any]]:
    """One of several lines holds something to copy, and stays until it is closed."""
    stays = failed or "\n" in message
    shown = {
        "message": message,
        "color": "orange" if failed else "blue",
        "autoClose": False if stays else 5000,
    }
    return [shown | {"action": "show", "id": uuid.uuid4().hex, "closeButtonProps": {"aria-label": "Close"}}]


def _digest(content: Component) -> str:
    return hashlib.sha256(to_json_plotly(content).encode()).hexdigest()
