"""The Models page: for each pack type, the model versions in use and their rollouts to the vehicles."""

from packsight_compute.inventory.devices import list_devices
from packsight_compute.inventory.pack_settings import pack_type_names
from packsight_compute.queries.overview import fleet_overview
from packsight_dashboard.framework.components import Component, href, link, muted, page, panel, tabs
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.pages.models.rollouts_panel import rollouts_panel
from packsight_dashboard.pages.models.versions_panel import versions_panel
from packsight_ingest.store import Store

_TITLE = "Models and rollouts"


def layout(context: PageContext) -> Component:
    """Lay out /models?type=PACK_TYPE."""
    pack_types = pack_type_names(context.store)
    if not pack_types:
        return page(_TITLE, _no_pack_types_panel())
    pack_type = context.text("type")
    if pack_type not in pack_types:
        pack_type = _pack_type_with_an_agent(context.store) or pack_types[0]
    pack_type_context = PageContext(context.store, context.settings, {"type": pack_type})
    return page(
        _TITLE,
        tabs(pack_type, {name: href("/models", type=name) for name in pack_types}),
        versions_panel(pack_type_context),
        rollouts_panel(pack_type_context),
    )


def _no_pack_types_panel() -> Component:
    advice = ["Models are made from a fleet's own data. ", link("Import a file", "/data"), "."]
    return panel("No pack types yet", muted(advice))


def _pack_type_with_an_agent(store: Store) -> str | None:
    """Return a pack type that can be rolled out to, if there is one."""
    enrolled_ids = {device.id for device in list_devices(store) if device.agent is not None}
    for vehicle in fleet_overview(store):
        if vehicle.id in enrolled_ids and vehicle.pack_type:
            return vehicle.pack_type
    return None
