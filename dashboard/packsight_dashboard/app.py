"""The Dash application: the frame around the pages, and which URL shows which."""

from typing import Any, cast
from urllib.parse import parse_qsl

import dash_mantine_components as dmc
from dash import ClientsideFunction, Dash, Input, Output, State, _dash_renderer, dcc, html
from fastapi import FastAPI

from packsight_compute.auth.callers import CALLER
from packsight_compute.runtime.settings import Settings
from packsight_dashboard.framework.callbacks import PageContext, View, add_callbacks, guarded, off_the_loop
from packsight_dashboard.framework.components import Component, aria, notice, tabs
from packsight_dashboard.pages import alerts, data, fleet_overview, models, pack, settings, signals, vehicle
from packsight_ingest.store import Store

_PAGES: dict[str, View] = {
    "/": fleet_overview.layout,
    "/vehicle": vehicle.layout,
    "/pack": pack.layout,
    "/signals": signals.layout,
    "/alerts": alerts.layout,
    "/models": models.layout,
    "/data": data.layout,
    "/settings": settings.layout,
}
_IN_BROWSER = {
    "search": Input("search", "value"),
    "zoom": Input("signals", "relayoutData"),
    "openCell": Input("cell-weeks", "clickData"),
    "openGroup": Input("group", "value"),
}
_MENU = {"Fleet": "/", "Alerts": "/alerts", "Models": "/models", "Data": "/data", "Settings": "/settings"}


def dashboard(store: Store, settings: Settings) -> FastAPI:
    """An application that answers every path. It checks no sign-in, and must stand behind the gate."""
    server = FastAPI(docs_url=None, redoc_url=None, openapi_url=None)
    # Mantine 3 needs React 19, which Dash ships but does not choose by itself.
    _dash_renderer._set_react_version("19.2.4")  # type: ignore[no-untyped-call]
    # Dash's annotation knows only Flask.
    app = Dash(
        __name__,
        server=cast(Any, server),
        title="Packsight",
        update_title="",
        suppress_callback_exceptions=True,
        use_async=True,
    )
    app.index_string = app.index_string.replace("<html>", '<html lang="en">')
    app.layout = _frame()

    @app.callback(
        Output("page", "children"),
        Output("menu", "children"),
        Output("user", "children"),
        Input("url", "pathname"),
        Input("url", "search"),
        Input("changes", "data"),
    )
    @off_the_loop
    def show(path: str | None, query: str | None, _: object) -> tuple[Component, Component, str]:
        view = _PAGES.get(path or "/", lambda _: notice("There is no such page."))
        visit = PageContext(store, settings, dict(parse_qsl((query or "").lstrip("?"))))
        current = next((name for name, url in _MENU.items() if url == path), "Fleet")
        return guarded(view, visit), tabs(current, _MENU), f"{CALLER.get().name}, {CALLER.get().role}"

    add_callbacks(app, store, settings)
    in_browser: Any = app.clientside_callback
    for name, source in _IN_BROWSER.items():
        in_browser(ClientsideFunction("packsight", name), source, prevent_initial_call=True)
    # Only a callback that has an output runs when its page appears.
    in_browser(
        ClientsideFunction("packsight", "fillTable"),
        Output("search", "placeholder"),
        Input("vehicle-rows", "data"),
        State("waiting-charts", "data"),
    )
    in_browser(
        ClientsideFunction("packsight", "loadAhead"), Output("ahead", "children"), Input("url", "pathname")
    )
    # Dash adds this itself only on a start-up event, which goes to the API.
    cast(Any, app.backend)._setup_catchall()
    return server


def _frame() -> Component:
    header = [
        dcc.Link("Packsight", href="/", className="brand"),
        html.Div(id="menu", className="grows"),
        html.Span(id="user", className="quiet"),
        dmc.ColorSchemeToggle(lightIcon="☀", darkIcon="☾", variant="default", **aria(label="Light or dark")),
        html.Form(html.Button("Sign out", className="chip"), action="/sign-out", method="post"),
    ]
    return dmc.MantineProvider(
        [
            dcc.Location(id="url", refresh="callback-nav"),
            dcc.Store(id="changes"),
            html.Div(id="ahead", hidden=True),
            dmc.NotificationContainer(id="told"),
            html.Header(header, className="row"),
            html.Main(id="page"),
        ],
        defaultColorScheme="auto",
        theme={"primaryShade": 8},
    )
