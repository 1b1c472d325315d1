"""The Vehicles tab's panels for a list of vehicles, a change of pack, and the rest of a vehicle's life."""

from typing import Any

import dash_mantine_components as dmc

from packsight_compute.auth.callers import CALLER, Role
from packsight_compute.jobs import ledger
from packsight_compute.operations import vehicle_life
from packsight_dashboard.framework.actions import Redirect, action, action_button, is_allowed
from packsight_dashboard.framework.components import Component, href, muted, panel, row, table
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.framework.forms import form_grid, select_field, text_field
from packsight_ingest.formats import DateOrder
from packsight_ingest.readers import TableOptions
from packsight_models.protocol.errors import InputError

_DATE_EXAMPLE = "2024-05-31"
_LIST_EXAMPLE = "vehicle,rated_ah,chemistry,series,group,in_service\nbus-7,645,lfp,162,North,2021-06-30"
_DATE_ORDERS: dict[str, DateOrder] = {"Day first": "dmy", "Month first": "mdy"}


def list_panel() -> Component:
    """Return the form that registers many vehicles at once."""
    return panel(
        "Add or correct many vehicles",
        dmc.Textarea(
            id={"field": "vehicle_list"},
            label="Paste the cells of a spreadsheet, with their headers",
            placeholder=_LIST_EXAMPLE,
            autosize=True,
            minRows=3,
            maxRows=12,
        ),
        form_grid([select_field("date_order", "Dates such as 01/02/2024", list(_DATE_ORDERS))]),
        row(action_button("Register them", register_vehicle_list)),
        help_text="The columns are vehicle, and any of rated_ah, chemistry, series, pack_type, group and "
        "in_service. An empty cell leaves the stored value as it is.",
    )


def pack_panel(vehicle: dict[str, Any]) -> Component:
    """Return a vehicle's pack changes and the form that records another. `vehicle` is its description."""
    changes = vehicle["pack_changes"]
    fields = [
        text_field("fitted", "Another pack was fitted on", placeholder=_DATE_EXAMPLE),
        text_field("pack_from", "From our vehicle, if any"),
        text_field("taken_out", "Taken out of that one on, if earlier", placeholder=_DATE_EXAMPLE),
    ]
    return panel(
        "Pack changes",
        table(
            ["Fitted", "Came from", "Old pack's last capacity"], [_change_row(change) for change in changes]
        ),
        form_grid(fields),
        row(
            action_button("Record the change", record_pack_change),
            action_button("Forget the last change", forget_pack_change) if changes else None,
        ),
        help_text="The vehicle's figures are those of its present pack. A pack from another vehicle brings "
        "its history, workshop tests and nameplate. No rows are deleted.",
    )


def _change_row(change: dict[str, Any]) -> list[Component]:
    capacity = change["former_capacity_ah"]
    capacity_text = "{value:.1f} Ah ({low:.1f} to {high:.1f})".format(**capacity) if capacity else "unknown"
    return [iso_date(change["time"]), change["from_vehicle"] or "outside the fleet", capacity_text]


def life_panel(vehicle: dict[str, Any]) -> Component:
    """Return the forms that rename, retire and delete a vehicle. `vehicle` is its description."""
    retired = iso_date(vehicle["retired"])
    may_delete = is_allowed(delete_vehicle)
    fields = [
        text_field("new_id", "New id"),
        text_field("retired", "Retired on", retired, placeholder=_DATE_EXAMPLE),
        text_field("confirmed_id", "To delete it, type its id") if may_delete else None,
    ]
    return panel(
        "Rename, retire or delete",
        form_grid(fields),
        row(
            action_button("Rename", rename_vehicle),
            action_button("Retire", retire_vehicle),
            action_button("Put back in service", reinstate_vehicle) if retired else None,
            action_button("Delete for good", delete_vehicle),
        ),
        muted("A retired vehicle keeps its history. Deleting takes its rows, records, alerts and agent too."),
    )


def iso_date(iso_time: str | None) -> str | None:
    """Return the date of a time in ISO 8601."""
    return iso_time[: len("YYYY-MM-DD")] if iso_time else None


def _queue_analysis(context: PageContext) -> None:
    ledger.submit(context.store, "analyze", by=str(CALLER.get()))


def _required(context: PageContext, name: str, what: str) -> str:
    if not context.text(name):
        raise InputError(f"Give {what}.")
    return context.text(name)


@action(Role.OPERATOR)
def register_vehicle_list(context: PageContext) -> str:
    """Register the vehicles of a pasted table."""
    text = _required(context, "vehicle_list", "the list, with its headers")
    options = TableOptions(date_order=_DATE_ORDERS.get(context.text("date_order")))
    content = _with_last_row_complete(text).encode(errors="replace")
    report = vehicle_life.register_list(context.store, content, str(CALLER.get()), options)
    _queue_analysis(context)
    return str(report)


def _with_last_row_complete(text: str) -> str:
    """Put back the tabs before a last row's empty cells, which were trimmed off as white space."""
    lines = text.splitlines()
    missing_tabs = lines[0].count("\t") - lines[-1].count("\t")
    return text + "\t" * missing_tabs + "\n"


@action(Role.OPERATOR)
def record_pack_change(context: PageContext) -> str:
    """Record that the vehicle was given another pack."""
    vehicle_life.change_pack(
        context.store,
        context.text("id"),
        _required(context, "fitted", "the date on which the pack was fitted"),
        str(CALLER.get()),
        from_vehicle=context.text("pack_from") or None,
        taken_out=context.text("taken_out") or None,
    )
    _queue_analysis(context)
    return "Recorded. Check that the nameplate above is the new pack's."


@action(Role.OPERATOR)
def forget_pack_change(context: PageContext) -> str:
    """Undo the vehicle's latest pack change."""
    vehicle_life.forget_pack_change(context.store, context.text("id"), str(CALLER.get()))
    _queue_analysis(context)
    return "Forgotten."


@action(Role.OPERATOR)
def rename_vehicle(context: PageContext) -> Redirect:
    """Give the vehicle another id, and show it under that."""
    new_id = _required(context, "new_id", "the new id")
    vehicle_life.rename(context.store, context.text("id"), new_id, str(CALLER.get()))
    _queue_analysis(context)
    return Redirect(href("/settings", id=new_id))


@action(Role.OPERATOR)
def retire_vehicle(context: PageContext) -> str:
    """Take the vehicle out of service."""
    date = _required(context, "retired", "the date on which it leaves service")
    vehicle_life.retire(context.store, context.text("id"), date, str(CALLER.get()))
    _queue_analysis(context)
    return "Retired."


@action(Role.OPERATOR)
def reinstate_vehicle(context: PageContext) -> str:
    """Undo the vehicle's retirement."""
    vehicle_life.retire(context.store, context.text("id"), None, str(CALLER.get()))
    _queue_analysis(context)
    return "It is back in service."


@action(Role.ADMIN)
def delete_vehicle(context: PageContext) -> Redirect:
    """Delete the vehicle, if its id was typed again."""
    vehicle_id = context.text("id")
    if context.text("confirmed_id") != vehicle_id:
        raise InputError(f"Deleting cannot be undone. To go ahead, type {vehicle_id} in the field above.")
    vehicle_life.delete(context.store, vehicle_id, str(CALLER.get()))
    return Redirect("/settings")
