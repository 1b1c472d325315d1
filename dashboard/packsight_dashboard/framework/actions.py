"""Buttons that change something. Every press goes through one callback, which checks the caller's role.

To add a button, write a function of a `PageContext`, decorate it with `@action(role)`, and put
`action_button(label, function)` in a layout.
"""

import json
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import dash_mantine_components as dmc
from dash import ALL, Dash, Input, Output, State, ctx, no_update
from dash.exceptions import PreventUpdate

from packsight_compute.auth.callers import CALLER, Role
from packsight_compute.runtime.settings import Settings
from packsight_dashboard.framework.components import Component
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.framework.threads import run_in_thread
from packsight_ingest.store import Store
from packsight_models.protocol.errors import PacksightError

_NOTIFICATION_MS = 5000
"""How long an ordinary notification stays on the screen."""


@dataclass(frozen=True)
class Redirect:
    """The result of an action that leads to another URL."""

    url: str


Action: TypeAlias = Callable[[PageContext], str | Redirect]
"""What a button does. It returns a redirect, or a message to show while the page is drawn again."""


class RegisteredAction(NamedTuple):
    """An action, with the lowest role that may run it."""

    role: Role
    function: Action


ACTIONS: dict[str, RegisteredAction] = {}
"""Every action, by its function's name, which must therefore be unique across the pages."""


def action(role: Role) -> Callable[[Action], Action]:
    """Register a function as an action for callers with at least this role."""

    def register(function: Action) -> Action:
        ACTIONS[function.__name__] = RegisteredAction(role, function)
        return function

    return register


def is_allowed(function: Action) -> bool:
    """Return whether the caller's role may run an action."""
    return CALLER.get().may(ACTIONS[function.__name__].role)


def action_button(label: str, function: Action, *, primary: bool = False, **arguments: object) -> Component:
    """Return a button that runs an action, or None if the caller's role may not run it.

    Args:
        label: The text on the button.
        function: A function decorated with `@action`.
        primary: Whether to draw the button large and filled.
        **arguments: Inputs for the action, which override form fields of the same name. They make a round
            trip through the browser, so the action must check them like any other input.
    """
    if not is_allowed(function):
        return None
    button_id = {"action": function.__name__, "arguments": json.dumps(arguments)}
    if primary:
        return dmc.Button(label, id=button_id, variant="filled", size="sm")
    return dmc.Button(label, id=button_id, variant="default", size="xs")


def add_action_callback(app: Dash, store: Store, settings: Settings) -> None:
    """Add the callback that serves every action button."""

    @app.callback(
        Output("notifications", "sendNotifications"),
        Output("redraw-token", "data"),
        Output("url", "href"),
        Input({"action": ALL, "arguments": ALL}, "n_clicks"),
        State({"field": ALL}, "value"),
        State({"field": ALL}, "id"),
        prevent_initial_call=True,
    )
    @run_in_thread
    def on_press(_: object, field_values: list[Any], field_ids: list[dict[str, str]]) -> tuple[Any, Any, Any]:
        button_id = _pressed_button()
        context = PageContext(store, settings, _action_inputs(button_id, field_ids, field_values))
        try:
            outcome = _run_action(button_id["action"], context)
        except PacksightError as error:
            return [_notification(str(error), failed=True)], no_update, no_update
        if isinstance(outcome, Redirect):
            return no_update, no_update, outcome.url
        redraw_token = uuid.uuid4().hex
        return [_notification(outcome)], redraw_token, no_update


def _pressed_button() -> Mapping[str, str]:
    """Return the id of the button that was pressed, or end the callback if none was."""
    button_id: Mapping[str, str] | None = ctx.triggered_id
    # Dash also fires the callback when a button appears on the page, and then its count of clicks is empty.
    if not button_id or not ctx.triggered[0]["value"] or button_id["action"] not in ACTIONS:
        raise PreventUpdate
    return button_id


def _action_inputs(
    button_id: Mapping[str, str], field_ids: list[dict[str, str]], field_values: list[Any]
) -> dict[str, str]:
    """Merge the form's fields and the button's arguments, as trimmed text."""
    inputs = {field_id["field"]: value for field_id, value in zip(field_ids, field_values, strict=True)}
    inputs |= json.loads(button_id["arguments"])
    return {name: str(value).strip() for name, value in inputs.items() if value is not None}


def _run_action(name: str, context: PageContext) -> str | Redirect:
    role, function = ACTIONS[name]
    CALLER.get().require(role)
    return function(context)


def _notification(message: str, failed: bool = False) -> dict[str, Any]:
    # A message of several lines holds a code or a link to copy, so it must not close by itself.
    stays_open = failed or "\n" in message
    return {
        "message": message,
        "color": "orange" if failed else "blue",
        "autoClose": False if stays_open else _NOTIFICATION_MS,
        "action": "show",
        "id": uuid.uuid4().hex,
        "closeButtonProps": {"aria-label": "Close"},
    }
