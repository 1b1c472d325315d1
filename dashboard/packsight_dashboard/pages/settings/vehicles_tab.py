"""The Vehicles tab of the settings: each vehicle's nameplate, group, in-service date and agent."""

from dataclasses import dataclass

from packsight_compute.auth.callers import CALLER, Role
from packsight_compute.inventory.devices import Device, list_devices, register
from packsight_compute.inventory.vehicle_records import change_records
from packsight_compute.jobs import ledger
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
from packsight_ingest.store import Store, Vehicle
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.protocol.timestamps import datetime_from_unix


@dataclass(frozen=True)
class _VehicleEntry:
    """What is known of one vehicle id. It may be registered, have stored data, both, or neither."""

    id: str
    device: Device | None = None
    """Its registration, with its group and its agent."""
    stored: Vehicle | None = None
    """Its stored data."""

    @property
    def spec(self) -> PackSpec:
        if self.stored:
            return self.stored.spec
        return self.device.spec if self.device else PackSpec()

    @property
    def group(self) -> str | None:
        return self.device.group if self.device else None

    @property
    def in_service_date(self) -> str | None:
        records = self.stored.records if self.stored else None
        iso_time = (records or {}).get("in_service")
        return iso_time[: len("YYYY-MM-DD")] if iso_time else None


def sections(context: PageContext) -> list[Component]:
    """Lay out /settings?id=VEHICLE&from=ROW. Without an id, the form adds a vehicle."""
    entries = _entries_by_id(context.store)
    list_panel = _list_panel(list(entries.values()), context.integer("from"))
    if not is_allowed(save_vehicle):
        return [list_panel]
    vehicle_id = context.text("id")
    return [_form_panel(entries.get(vehicle_id, _VehicleEntry(vehicle_id))), list_panel]


def _entries_by_id(store: Store) -> dict[str, _VehicleEntry]:
    """Return every vehicle that is registered or has data, sorted by id."""
    devices = {device.id: device for device in list_devices(store)}
    stored = {vehicle.id: vehicle for vehicle in store.vehicles()}
    return {
        vehicle_id: _VehicleEntry(vehicle_id, devices.get(vehicle_id), stored.get(vehicle_id))
        for vehicle_id in sorted(devices.keys() | stored.keys())
    }


def _list_panel(entries: list[_VehicleEntry], first_row: int) -> Component:
    rows = [_vehicle_row(entry) for entry in entries[first_row : first_row + ROWS_PER_PAGE]]
    return panel(
        "Vehicles",
        table(["Vehicle", "Group", "Rated Ah", "Chemistry", "In series", "In service", "Agent"], rows),
        next_page_link("/settings", first_row, len(entries)),
    )


def _vehicle_row(entry: _VehicleEntry) -> list[Component]:
    return [
        link(entry.id, "/settings", id=entry.id),
        entry.group,
        entry.spec.rated_ah,
        entry.spec.chemistry,
        entry.spec.series,
        entry.in_service_date,
        _agent_text(entry.device),
    ]


def _agent_text(device: Device | None) -> str:
    if device is None or device.agent is None:
        return "none"
    bundle_id = device.agent.get("bundle", 0)
    if not device.heard_s:
        return f"bundle {bundle_id}, not heard yet"
    return f"bundle {bundle_id}, heard {time_ago(datetime_from_unix(device.heard_s))}"


def _form_panel(entry: _VehicleEntry) -> Component:
    """Return the form that changes a vehicle, or that adds one if the entry's id is empty."""
    spec = entry.spec
    fields = [
        text_field("id", "Vehicle", entry.id, readOnly=bool(entry.id)),
        text_field("group", "Group", entry.group),
        text_field("rated_ah", "Rated capacity, Ah", spec.rated_ah),
        select_field("chemistry", "Chemistry", CHEMISTRY_OPTIONS, spec.chemistry),
        text_field("series", "Cells in series", spec.series),
        text_field("pack_type", "Pack type, if not by the above", spec.pack_type),
        # The date is kept with the vehicle's data, so it cannot be set before there is any.
        text_field(
            "in_service",
            "In service since",
            entry.in_service_date,
            placeholder="2021-06-30",
            disabled=entry.stored is None,
        ),
    ]
    buttons = row(
        action_button("Save", save_vehicle, primary=True, shown=entry.id),
        action_button("Make an enrolment code", enrolment_code),
        link("Add another", "/settings") if entry.id else None,
    )
    return panel(f"Change {entry.id}" if entry.id else "Add a vehicle", form_grid(fields), buttons)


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
    with context.audited_change(f"Set the vehicle {vehicle_id}: {dict(context.inputs)}") as store:
        register(store, vehicle_id, spec, _parse_group(context))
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
