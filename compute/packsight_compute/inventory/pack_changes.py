"""Record that a vehicle's pack was replaced or came from another vehicle, and follow a pack's records."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from packsight_compute.inventory.vehicle_records import VehicleRecords, vehicle_records
from packsight_compute.results.health_archive import archive_history, archived_points
from packsight_ingest.store import Store, Vehicle
from packsight_ingest.store.catalog.packs import PackChange, PackSpan
from packsight_models.protocol.errors import Conflict, InputError, NotFound
from packsight_models.protocol.nameplate import PackSpec, parse_chemistry
from packsight_models.protocol.timestamps import datetime64_from_unix, iso_time


def take_pack_out(store: Store, vehicle_id: str, time: np.datetime64) -> PackChange:
    """Record that a vehicle's pack gave way to one with no history, unless a change is recorded at that time.

    Raises:
        InputError: The vehicle is unknown, or has a later change.
    """
    with store.catalog.writing():
        nameplate = store.registration(vehicle_id).spec
        changes = store.packs.changes(vehicle_id)
        for change in changes:
            if change.time == time:
                return change
        if changes and changes[-1].time > time:
            raise _out_of_order(changes[-1])
        if vehicle := store.find_vehicle(vehicle_id):
            archive_history(store, vehicle, until=time)
        former_pack = {"nameplate": asdict(nameplate), "passport": store.passports.of_vehicle(vehicle_id)}
        change = PackChange(vehicle_id, time, from_vehicle_id=None, taken_out=None, former_pack=former_pack)
        store.packs.save(change)
        store.passports.save_for_vehicle(vehicle_id, {})
    return change


def move_pack(
    store: Store, vehicle_id: str, time: np.datetime64, from_vehicle_id: str, taken_out: np.datetime64
) -> None:
    """Record that a vehicle was given another's pack, with its history, nameplate and passport.

    Args:
        store: The fleet.
        vehicle_id: The vehicle that the pack went into.
        time: When it went in.
        from_vehicle_id: The vehicle that it came from, which is left with a pack of no history.
        taken_out: When it came out of that one.

    Raises:
        InputError: A vehicle is unknown, the times are out of order, or the pack is in a third vehicle.
    """
    if taken_out > time:
        raise InputError("A pack must be taken out of one vehicle before it is fitted to the next.")
    if from_vehicle_id == vehicle_id and taken_out == time:
        raise InputError(
            f"The pack must come from another vehicle than {vehicle_id!r}, or from an earlier time."
        )
    with store.catalog.writing():
        removal = take_pack_out(store, from_vehicle_id, taken_out)
        fitting = take_pack_out(store, vehicle_id, time)
        latest = store.packs.changes(vehicle_id)[-1]
        if latest.time > time:
            raise _out_of_order(latest)
        earlier_move = _move_of_pack_taken_out(store, removal)
        if earlier_move and (earlier_move.vehicle_id, earlier_move.time) != (vehicle_id, time):
            raise Conflict(
                f"That pack went to {earlier_move.vehicle_id!r}. Name the vehicle that it was in last."
            )
        store.packs.save(replace(fitting, from_vehicle_id=from_vehicle_id, taken_out=taken_out))
        _take_on_records(store, vehicle_id, removal.former_pack)


def forget_last_change(store: Store, vehicle_id: str) -> None:
    """Undo a vehicle's latest pack change, which brings back the former pack's nameplate and passport.

    If the former pack is recorded in another vehicle, only where the new one came from can be forgotten.

    Raises:
        InputError: There is no change, or another one rests on it.
    """
    with store.catalog.writing():
        store.registration(vehicle_id)  # This raises NotFound for an unknown vehicle.
        changes = store.packs.changes(vehicle_id)
        if not changes:
            raise NotFound(f"No pack change is recorded for {vehicle_id!r}.")
        change = changes[-1]
        onward_move = _move_of_pack_taken_out(store, change)
        if onward_move is None:
            store.packs.delete(change)
            _take_on_records(store, vehicle_id, change.former_pack)
        elif change.from_vehicle_id:
            store.packs.save(replace(change, from_vehicle_id=None, taken_out=None))
            _take_on_records(store, vehicle_id, change.former_pack | {"passport": {}})
        else:
            raise Conflict(
                f"The pack that was taken out went to {onward_move.vehicle_id!r}. Forget that change first."
            )


def describe_changes(store: Store, vehicle_id: str) -> list[dict[str, Any]]:
    """Return a vehicle's pack changes as JSON, oldest first, each with the former pack's last capacity."""
    descriptions = []
    for change in store.packs.changes(vehicle_id):
        former_span = store.packs.spans(vehicle_id, before=change.time)[-1]
        history = archived_points(store, former_span, "history")
        descriptions.append(
            {
                "time": iso_time(change.time),
                "from_vehicle": change.from_vehicle_id,
                "taken_out": None if change.taken_out is None else iso_time(change.taken_out),
                "former_capacity_ah": history[-1] if history else None,
            }
        )
    return descriptions


def as_its_pack(store: Store, vehicle: Vehicle) -> Vehicle:
    """Return a vehicle as the analysis sees it: with the rows, times and records of its present pack."""
    if vehicle.pack_changed is None:
        return vehicle
    records = _pack_records(store, store.packs.spans(vehicle.id)).model_dump(mode="json")
    segments = store.packs.segments(vehicle.id)
    if not segments:
        return replace(vehicle, records=records, rows=0)
    return replace(
        vehicle,
        records=records,
        rows=sum(segment.rows for segment in segments),
        first_time=segments[0].first_time,
        last_time=segments[-1].last_time,
    )


def _pack_records(store: Store, spans: list[PackSpan]) -> VehicleRecords:
    """Gather a pack's workshop tests, and the in-service date of the vehicle that was built with it."""
    records_by_span = [(span, vehicle_records(store.registration(span.vehicle_id))) for span in spans]
    tests = tuple(
        test
        for span, records in records_by_span
        for test in records.tests
        if span.contains(datetime64_from_unix(test.time.timestamp()))
    )
    first_span, first_records = records_by_span[0]
    return VehicleRecords(
        in_service=first_records.in_service if first_span.start is None else None, tests=tests
    )


def _move_of_pack_taken_out(store: Store, change: PackChange) -> PackChange | None:
    """Return the change that fitted the pack which this one took out, if any did."""
    moves = store.packs.moves_from(change.vehicle_id)
    return next((move for move in moves if move.taken_out == change.time), None)


def _take_on_records(store: Store, vehicle_id: str, pack: dict[str, Any]) -> None:
    """Give a vehicle the nameplate and the passport of a `PackChange.former_pack`."""
    nameplate = pack["nameplate"]
    chemistry = parse_chemistry(nameplate["chemistry"]) if nameplate["chemistry"] else None
    store.replace_nameplate(vehicle_id, PackSpec(**nameplate | {"chemistry": chemistry}))
    store.passports.save_for_vehicle(vehicle_id, pack["passport"])


def _out_of_order(later: PackChange) -> Conflict:
    return Conflict(
        f"{later.vehicle_id!r} has a later pack change, at {iso_time(later.time)}. "
        "Forget that one, and record the changes in the order in which they were made."
    )
