"""The events of a vehicle's life, as the command line, Python, the API and the dashboard record them.

Each change is made whole or not at all, and is entered in the audit log in the name of the user `by`.
"""

import tempfile
from collections.abc import Collection
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from packsight_compute.alerts.alert import AlertState
from packsight_compute.alerts.lifecycle import change_alert_state, list_alerts
from packsight_compute.auth import audit
from packsight_compute.inventory import pack_changes
from packsight_compute.inventory.devices import find_device, register
from packsight_compute.inventory.vehicle_list import RegistrationReport, register_vehicles
from packsight_compute.inventory.vehicle_records import check_not_in_future, parse_time, vehicle_records
from packsight_ingest.readers import TableOptions
from packsight_ingest.store import Store
from packsight_models.alert_rules.findings import AlertKind
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import PackSpec, parse_chemistry
from packsight_models.protocol.timestamps import (
    as_datetime,
    datetime64_from_unix,
    datetime_from_unix,
    iso_time,
)

_PACK_CONDITION_KINDS = (
    AlertKind.CELL_DRIFT,
    AlertKind.CELL_OFFSET,
    AlertKind.CELL_CAPACITY,
    AlertKind.CELL_RESISTANCE,
    AlertKind.SOC_MISMATCH,
    AlertKind.FAST_FADE,
    AlertKind.WARRANTY_RISK,
)
"""The alerts that leave a vehicle with its pack. A safety event still needs a person."""


def describe_vehicle(store: Store, vehicle_id: str) -> dict[str, Any]:
    """Return all that is recorded of a vehicle, as JSON, or raise `NotFound`."""
    registration = store.registration(vehicle_id)
    device = find_device(store, vehicle_id)
    return {
        "id": vehicle_id,
        **asdict(registration.spec),
        "group": device.group if device else None,
        "last_heard": datetime_from_unix(device.heard_s).isoformat() if device and device.heard_s else None,
        **vehicle_records(registration).model_dump(mode="json", exclude={"version"}),
        "retired": None if registration.retired is None else iso_time(registration.retired),
        "pack_changes": pack_changes.describe_changes(store, vehicle_id),
    }


def register_list(store: Store, content: bytes, by: str, options: TableOptions) -> RegistrationReport:
    """Register the vehicles of a table that was sent to the service. See `register_vehicles`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "list")
        path.write_bytes(content)
        try:
            report = register_vehicles(store, path, options)
        except InputError as error:
            raise InputError(str(error).replace(str(path), "The list")) from error
    audit.record(store, by, f"Registered a list of vehicles: {', '.join(report.added + report.updated)}")
    return report


def correct_nameplate(
    store: Store,
    vehicle_id: str,
    by: str,
    *,
    rated_ah: float | None = None,
    chemistry: str | None = None,
    series: int | None = None,
    pack_type: str | None = None,
    group: str | None = None,
) -> None:
    """Change what is given of a vehicle's nameplate and group. Empty text clears the pack type or the group.

    Raises:
        InputError: The vehicle is unknown, or a value is not valid.
    """
    given = {
        "rated_ah": rated_ah,
        "chemistry": chemistry,
        "series": series,
        "pack_type": pack_type,
        "group": group,
    }
    changes = {name: value for name, value in given.items() if value is not None}
    if not changes:
        return
    spec = PackSpec(
        rated_ah, None if chemistry is None else parse_chemistry(chemistry), series, pack_type or None
    )
    with audit.change(store, by, f"Set the vehicle {vehicle_id}: {changes}"):
        stored = store.registration(vehicle_id).spec
        if pack_type == "":
            store.replace_nameplate(vehicle_id, replace(stored, pack_type=None))
        register(store, vehicle_id, spec, group)


def rename(store: Store, vehicle_id: str, new_id: str, by: str) -> None:
    """Give a vehicle another id. Everything that it has goes with it, and its agent goes on working.

    Raises:
        InputError: The vehicle is unknown, or the new id is not valid or is another vehicle's.
    """
    with audit.change(store, by, f"Renamed the vehicle {vehicle_id} to {new_id}"):
        store.rename(vehicle_id, new_id)


def retire(store: Store, vehicle_id: str, date: str | None, by: str) -> None:
    """Note when a vehicle leaves service, or with None put it back. Nothing of it is deleted.

    Raises:
        InputError: The vehicle is unknown, or the date is not valid or is before it entered service.
    """
    time = None if date is None else parse_time(date, "The date of retirement")
    event = f"Retired the vehicle {vehicle_id} from {date}" if time else f"Put {vehicle_id} back in service"
    with audit.change(store, by, event):
        in_service = vehicle_records(store.registration(vehicle_id)).in_service
        if time and in_service and time < in_service:
            raise InputError(f"{vehicle_id!r} entered service on {in_service:%Y-%m-%d}. Give a later date.")
        store.set_retired(vehicle_id, datetime64_from_unix(time.timestamp()) if time else None)


def delete(store: Store, vehicle_id: str, by: str) -> int:
    """Delete a vehicle with its data, tokens and agent, and return its number of rows."""
    with store.deleting(vehicle_id) as row_count:
        audit.record(store, by, f"Deleted the vehicle {vehicle_id}, with {row_count} rows")
    return row_count


def change_pack(
    store: Store,
    vehicle_id: str,
    date: str,
    by: str,
    from_vehicle: str | None = None,
    taken_out: str | None = None,
) -> None:
    """Record that a vehicle was given another pack, and resolve the alerts about the old one's condition.

    Args:
        store: The fleet.
        vehicle_id: The vehicle.
        date: When the pack was fitted.
        by: Who records it.
        from_vehicle: The vehicle that the pack came from, if it is one of the fleet.
        taken_out: When the pack left that vehicle, if that was before `date`.

    Raises:
        InputError: A vehicle is unknown, a date is not valid, or the change contradicts a recorded one.
    """
    if taken_out and not from_vehicle:
        raise InputError("The date on which a pack was taken out needs the vehicle that it came from.")
    time = _parse_past_time(date, "The date of the pack change")
    origin = f", with the pack of {from_vehicle}" if from_vehicle else ""
    with audit.change(store, by, f"Changed the pack of {vehicle_id} on {date}{origin}"):
        if from_vehicle:
            taken_out_time = _parse_past_time(taken_out, "The date of taking out") if taken_out else time
            pack_changes.move_pack(store, vehicle_id, time, from_vehicle, taken_out_time)
            _resolve_alerts(store, from_vehicle, _PACK_CONDITION_KINDS, taken_out_time, by)
        else:
            pack_changes.take_pack_out(store, vehicle_id, time)
        _resolve_alerts(store, vehicle_id, _PACK_CONDITION_KINDS, time, by)


def forget_pack_change(store: Store, vehicle_id: str, by: str) -> None:
    """Undo a vehicle's latest pack change. See `pack_changes.forget_last_change`."""
    with audit.change(store, by, f"Forgot the last pack change of {vehicle_id}"):
        pack_changes.forget_last_change(store, vehicle_id)


def _parse_past_time(text: str, label: str) -> np.datetime64:
    time = parse_time(text, label)
    check_not_in_future(time, label)
    return datetime64_from_unix(time.timestamp())


def _resolve_alerts(
    store: Store, vehicle_id: str, kinds: Collection[AlertKind], taken_out: np.datetime64, by: str
) -> None:
    """Resolve the standing alerts that began before a pack was taken out."""
    time = as_datetime(taken_out)
    for alert in list_alerts(store, vehicle_id):
        if alert.kind in kinds and alert.state is not AlertState.RESOLVED and alert.first_time < time:
            assert alert.id is not None
            note = f"The pack was taken out on {time:%Y-%m-%d}."
            change_alert_state(store, alert.id, AlertState.RESOLVED, note, by)
