"""Parts of a page that keep themselves up to date by polling the server."""

import hashlib
from typing import Any

from dash import MATCH, Dash, Input, Output, State, ctx, dcc, html
from dash.exceptions import PreventUpdate
from plotly.io.json import to_json_plotly

from packsight_compute.runtime.settings import Settings
from packsight_dashboard.framework.components import Component
from packsight_dashboard.framework.context import PageContext, View, render_or_explain
from packsight_dashboard.framework.threads import run_in_thread
from packsight_ingest.store import Store

_POLL_INTERVAL_MS = 2000
"""Chosen by judgement: often enough to follow a job's progress."""

_POLLED_VIEWS: dict[str, View] = {}
"""Every polled view, by its function's name, which must therefore be unique across the pages."""


def polled(view: View) -> View:
    """Make a view poll the server, and be drawn again whenever its content has changed.

    Anyone who is signed in can ask for a polled view with any inputs, so it must show nothing that is kept
    from the viewer role.
    """
    name = view.__name__
    _POLLED_VIEWS[name] = view

    def polling_view(context: PageContext) -> Component:
        content = view(context)
        state = {"inputs": dict(context.inputs), "digest": _digest(content)}
        return html.Div(
            [
                html.Div(content, id={"polled": name, "part": "content"}, className="stack"),
                dcc.Store(id={"polled": name, "part": "state"}, data=state),
                dcc.Interval(id={"polled": name, "part": "timer"}, interval=_POLL_INTERVAL_MS),
            ]
        )

    return polling_view


def add_polling_callback(app: Dash, store: Store, settings: Settings) -> None:
    """Add the callback that serves every polled view."""

    @app.callback(
        Output({"polled": MATCH, "part": "content"}, "children"),
        Output({"polled": MATCH, "part": "state"}, "data"),
        Input({"polled": MATCH, "part": "timer"}, "n_intervals"),
        State({"polled": MATCH, "part": "state"}, "data"),
        prevent_initial_call=True,
    )
    @run_in_thread
    def on_poll(_: int, state: dict[str, Any]) -> tuple[Component, dict[str, Any]]:
        timer_id: Any = ctx.triggered_id
        if not timer_id or timer_id["polled"] not in _POLLED_VIEWS:
            raise PreventUpdate
        view = _POLLED_VIEWS[timer_id["polled"]]
        content = render_or_explain(view, PageContext(store, settings, state["inputs"]))
        digest = _digest(content)
        if digest == state["digest"]:
            raise PreventUpdate
        return content, state | {"digest": digest}


def _digest(content: Component) -> str:
    return hashlib.sha256(to_json_plotly(content).encode()).hexdigest()
