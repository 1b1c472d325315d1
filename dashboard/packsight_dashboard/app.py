"""The Dash application: the frame around the pages, and which URL shows which."""

from typing import Any, cast
from urllib.parse import parse_qs

import dash_mantine_components as dmc
from dash import Dash, Input, Output, _dash_renderer, dcc, html
from dash.development.base_component import Component
from fastapi import FastAPI

from packsight_compute.settings import Settings
from packsight_dashboard.callbacks import off_the_loop
from packsight_dashboard.pages import fleet, vehicle
from packsight_dashboard.parts import notice
from packsight_ingest.store import Store
from packsight_models.errors import PacksightError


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
    header = dmc.Group(
        [
            dmc.Anchor("Packsight", href="/", fw=700, fz="xl", c="dark", underline="never"),
            dmc.Anchor("Fleet", href="/"),
            html.Form(html.Button("Sign out"), action="/sign-out", method="post"),
        ],
        py="md",
        gap="xl",
    )
    page = dcc.Loading(dmc.Box(id="page", mih=200, pb="xl"), delay_show=400)
    app.layout = dmc.MantineProvider([dcc.Location(id="url"), dmc.Container([header, page], size="xl")])

    @app.callback(Output("page", "children"), Input("url", "pathname"), Input("url", "search"))
    @off_the_loop
    def show(path: str | None, query: str | None) -> Component:
        try:
            if path == "/vehicle":
                return vehicle.layout(store, parse_qs((query or "").lstrip("?")).get("id", [""])[0])
            return fleet.layout(store) if path == "/" else notice("There is no such page.")
        except PacksightError as error:
            return notice(str(error))

    vehicle.add_callbacks(app, store)
    # Dash adds this itself only on a start-up event, which goes to the API.
    cast(Any, app.backend)._setup_catchall()
    return server
