"""The Settings page, with a tab each for vehicles, pack types, jobs, feeds and users."""

from collections.abc import Callable
from typing import TypeAlias

from packsight_compute.auth.callers import CALLER, Role
from packsight_dashboard.framework.components import Component, href, page, tabs
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.pages.settings import feeds_tab, jobs_tab, pack_types_tab, users_tab, vehicles_tab

_TabSections: TypeAlias = Callable[[PageContext], list[Component]]


def layout(context: PageContext) -> Component:
    """Lay out /settings?view=TAB. A tab that is unknown, or closed to the caller, gives the vehicles'."""
    sections_by_tab = _tabs_for_caller()
    tab = context.text("view") if context.text("view") in sections_by_tab else "Vehicles"
    tab_urls = {name: href("/settings", view=name) for name in sections_by_tab}
    return page("Settings", tabs(tab, tab_urls), *sections_by_tab[tab](context))


def _tabs_for_caller() -> dict[str, _TabSections]:
    sections_by_tab: dict[str, _TabSections] = {
        "Vehicles": vehicles_tab.sections,
        "Pack types": pack_types_tab.sections,
        "Jobs": jobs_tab.sections,
        "Feeds": feeds_tab.sections,
    }
    if CALLER.get().may(Role.ADMIN):
        sections_by_tab["Users"] = users_tab.sections
    return sections_by_tab
