"""The Vehicles tab of the settings: each vehicle's nameplate, group, in-service date and agent."""

from typing import Any

from packsight_compute.auth.callers import CALLER, Role
from packsight_compute.inventory.devices import Device, find_device, register
from packsight_compute.inventory.vehicle_records import change_records
from packsight_compute.jobs import ledger
from packsight_compute.operations.vehicle_life import describe_vehicle
from packsight_compute.ota.enrolment import make_enrolment_code
from packsight_dashboard.framework.actions import action, action_button, is_allowed
from packsight_dashboard.framework.components import (
    ROWS_PER_PAGE,
    Component,
    link,
    next_page_link,
    panel,
    row,
    table,
)
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.framework.forms import CHEMISTRY_OPTIONS, form_grid, select_field, text_field
from packsight_dashboard.framework.times import time_ago
from packsight_dashboard.pages.settings.vehicle_life_panels import (
    iso_date,
    life_panel,
    list_panel,
    pack_panel,
)
from packsight_ingest.store import Registration, Store
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.protocol.timestamps import datetime_from_unix, iso_time


def sections(context: PageContext) -> list[Component]:
    """Lay out /settings?id=VEHICLE&from=ROW. Without an id, the forms add vehicles."""
    store = context.store
    table_panel = _table_panel(store, context.integer("from"))
    if not is_allowed(save_vehicle):
        return [table_panel]
    vehicle_id = context.text("id")
    if store.find_registration(vehicle_id) is None:
        return [_form_panel({"id": vehicle_id}), list_panel(), table_panel]
    vehicle = describe_vehicle(store, vehicle_id)
    return [_form_panel(vehicle), pack_panel(vehicle), life_panel(vehicle), table_panel]


def _table_panel(store: Store, first_row: int) -> Component:
    registrations = store.registrations()
    rows = [_vehicle_row(store, vehicle) for vehicle in registrations[first_row : first_row + ROWS_PER_PAGE]]
    headers = ["Vehicle", "Group", "Rated Ah", "Chemistry", "In series", "In service", "Retired", "Agent"]
    return panel("Vehicles", table(headers, rows), next_page_link("/settings", first_row, len(registrations)))


def _vehicle_row(store: Store, vehicle: Registration) -> list[Component]:
    device = find_device(store, vehicle.id)
    return [
        link(vehicle.id, "/settings", id=vehicle.id),
        device.group if device else None,
        vehicle.spec.rated_ah,
        vehicle.spec.chemistry,
        vehicle.spec.series,
        iso_date((vehicle.records or {}).get("in_service")),
        None if vehicle.retired is None else iso_date(iso_time(vehicle.retired)),
        _agent_text(device),
    ]


def _agent_text(device: Device | None) -> str:
    if device is None or device.agent is None:
        return "none"
    bundle_id = device.agent.get("bundle", 0)
    if not device.heard_s:
        return f"bundle {bundle_id}, not heard yet"
    return f"bundle {bundle_id}, heard {time_ago(datetime_from_unix(device.heard_s))}"


def _form_panel(vehicle: dict[str, Any]) -> Component:
    """Return the form that changes a described vehicle, or that adds one if only an empty id is given."""
    vehicle_id = vehicle["id"]
    fields = [
        text_field("id", "Vehicle", vehicle_id, readOnly=bool(vehicle_id)),
        text_field("group", "Group", vehicle.get("group")),
        text_field("rated_ah", "Rated capacity, Ah", vehicle.get("rated_ah")),
        select_field("chemistry", "Chemistry", CHEMISTRY_OPTIONS, vehicle.get("chemistry")),
        text_field("series", "Cells in series", vehicle.get("series")),
        text_field("pack_type", "Pack type, if not by the above", vehicle.get("pack_type")),
        text_field(
            "in_service", "In service since", iso_date(vehicle.get("in_service")), placeholder="2021-06-30"
        ),
    ]
    buttons = row(
        action_button("Save", save_vehicle, primary=True, shown=vehicle_id),
        action_button("Make an enrolment code", enrolment_code),
        link("Add another", "/settings") if vehicle_id else None,
    )
    return panel(f"Change {vehicle_id}" if vehicle_id else "Add a vehicle", form_grid(fields), buttons)


def _parse_spec(context: PageContext) -> PackSpec:
    chemistry = context.text("chemistry")
    return PackSpec(
        rated_ah=context.number("rated_ah"),
        chemistry=Chemistry(chemistry) if chemistry in CHEMISTRY_OPTIONS else None,
        series=context.integer("series") or None,
        pack_type=context.text("pack_type") or None,
    )


def _parse_group(context: PageContext) -> str | None:
    """Return the vehicle's new group: an empty string for no group, or None to leave it as it is."""
    if context.text("group"):
        return context.text("group")
    # An empty field means "no group" only if the form had shown this vehicle, and so its group.
    return "" if context.text("shown") else None


@action(Role.OPERATOR)
def save_vehicle(context: PageContext) -> str:
    """Add or change a vehicle, and queue an analysis that applies the change."""
    vehicle_id = context.text("id")
    spec = _parse_spec(context)
    entered = {name: context.text(name) for name in (*vars(spec), "group", "in_service")}
    with context.audited_change(f"Set the vehicle {vehicle_id}: {entered}") as store:
        register(store, vehicle_id, spec, _parse_group(context))
        if context.text("shown"):
            # The form had shown the whole nameplate, so a field that is empty was emptied.
            store.replace_nameplate(vehicle_id, spec)
        change_records(store, vehicle_id, context.text("in_service"), None)
        ledger.submit(store, "analyze", by=str(CALLER.get()))
    return "Saved."


@action(Role.ADMIN)
def enrolment_code(context: PageContext) -> str:
    """Make the code with which a vehicle's agent enrols."""
    vehicle_id = context.text("id")
    spec = _parse_spec(context)
    with context.audited_change(f"Made an enrolment code for {vehicle_id}") as store:
        code = make_enrolment_code(store, vehicle_id, spec, context.text("group") or None)
    return f"On the vehicle, within a week, run:\npacksight-edge enrol {code}"
