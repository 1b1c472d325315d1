"""The Dash application: the frame around the pages, and which URL shows which page."""

from typing import Any, cast
from urllib.parse import parse_qsl

import dash_mantine_components as dmc
from dash import ClientsideFunction, Dash, Input, Output, State, _dash_renderer, dcc, html
from fastapi import FastAPI

from packsight_compute.auth.callers import CALLER
from packsight_compute.runtime.settings import Settings
from packsight_dashboard.framework.actions import add_action_callback
from packsight_dashboard.framework.components import Component, aria, notice, tabs
from packsight_dashboard.framework.context import PageContext, View, render_or_explain
from packsight_dashboard.framework.polling import add_polling_callback
from packsight_dashboard.framework.threads import run_in_thread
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
_MENU = {"Fleet": "/", "Alerts": "/alerts", "Models": "/models", "Data": "/data", "Settings": "/settings"}

_BROWSER_HANDLERS = {
    "search": Input("search", "value"),
    "zoom": Input("signals", "relayoutData"),
    "openCell": Input("cell-weeks", "clickData"),
    "openGroup": Input("group", "value"),
}
"""Functions of `dash_clientside.packsight` in assets/, each with the input whose change calls it."""


def dashboard(store: Store, settings: Settings) -> FastAPI:
    """Return the dashboard of a fleet, as an application that answers every path.

    It does not check that the caller is signed in, so it must be mounted behind `AuthMiddleware`.
    """
    server = FastAPI(docs_url=None, redoc_url=None, openapi_url=None)
    app = _create_dash_app(server)
    app.layout = _frame()
    _add_page_callback(app, store, settings)
    add_action_callback(app, store, settings)
    add_polling_callback(app, store, settings)
    _add_browser_callbacks(app)
    # Dash adds its catch-all route only on the start-up event, and that event goes to the API.
    cast(Any, app.backend)._setup_catchall()
    return server


def _create_dash_app(server: FastAPI) -> Dash:
    # Mantine 3 needs React 19, which Dash ships but does not choose by itself.
    _dash_renderer._set_react_version("19.2.4")  # type: ignore[no-untyped-call]
    app = Dash(
        __name__,
        server=cast(Any, server),  # Dash's annotation knows only Flask.
        title="Packsight",
        update_title="",
        suppress_callback_exceptions=True,
        use_async=True,
    )
    app.index_string = app.index_string.replace("<html>", '<html lang="en">')
    return app


def _frame() -> Component:
    """Return what surrounds every page. The callbacks fill in the components that have an id."""
    header = [
        dcc.Link("Packsight", href="/", className="brand"),
        html.Div(id="menu", className="grows"),
        html.Span(id="user", className="muted"),
        dmc.ColorSchemeToggle(lightIcon="☀", darkIcon="☾", variant="default", **aria(label="Light or dark")),
        html.Form(html.Button("Sign out", className="chip"), action="/sign-out", method="post"),
    ]
    return dmc.MantineProvider(
        [
            dcc.Location(id="url", refresh="callback-nav"),
            # An action writes a new value here to have the page drawn again.
            dcc.Store(id="redraw-token"),
            html.Div(id="grid-preloader", hidden=True),
            dmc.NotificationContainer(id="notifications"),
            html.Header(header, className="row"),
            html.Main(id="page"),
        ],
        defaultColorScheme="auto",
        theme={"primaryShade": 8},
    )


def _add_page_callback(app: Dash, store: Store, settings: Settings) -> None:
    """Add the callback that draws the page for the browser's URL."""

    @app.callback(
        Output("page", "children"),
        Output("menu", "children"),
        Output("user", "children"),
        Input("url", "pathname"),
        Input("url", "search"),
        Input("redraw-token", "data"),
    )
    @run_in_thread
    def show_page(path: str | None, query: str | None, _: object) -> tuple[Component, Component, str]:
        view = _PAGES.get(path or "/", _page_not_found)
        inputs = dict(parse_qsl((query or "").lstrip("?")))
        content = render_or_explain(view, PageContext(store, settings, inputs))
        caller = CALLER.get()
        return content, _menu(path), f"{caller.name}, {caller.role}"


def _page_not_found(_: PageContext) -> Component:
    return notice("There is no such page.")


def _menu(path: str | None) -> Component:
    # A vehicle's pages have no entry in the menu, and count as part of the fleet's.
    current_label = next((label for label, url in _MENU.items() if url == path), "Fleet")
    return tabs(current_label, _MENU)


def _add_browser_callbacks(app: Dash) -> None:
    """Add the callbacks that run in the browser, with no request to the server."""
    add_callback: Any = app.clientside_callback
    for function_name, trigger in _BROWSER_HANDLERS.items():
        add_callback(ClientsideFunction("packsight", function_name), trigger, prevent_initial_call=True)
    # fillTable never changes its output. Dash runs a callback when its page appears only if it has one.
    add_callback(
        ClientsideFunction("packsight", "fillTable"),
        Output("search", "placeholder"),
        Input("vehicle-rows", "data"),
        State("deferred-charts", "data"),
    )
    add_callback(
        ClientsideFunction("packsight", "preloadGrid"),
        Output("grid-preloader", "children"),
        Input("url", "pathname"),
    )
