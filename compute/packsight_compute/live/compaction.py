"""Move the inbox's rows into segments. Doing any of it twice changes nothing."""

from collections.abc import Callable
from typing import Any

from packsight_compute.live.clock_check import has_plausible_time
from packsight_ingest.store import Store
from packsight_models.protocol.batches import from_binary, gunzip, to_json
from packsight_models.protocol.errors import PacksightError, StorageError
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.protocol.timestamps import DAY_S, now_us

# Both were chosen by judgement.
_MAX_BATCHES_PER_TRANSACTION = 500
_RETENTION_US = round(30 * DAY_S * 1e6)
"""How long a stored batch's id is remembered. One that is repeated later is merged again, harmlessly."""


def waiting_batches(store: Store) -> int:
    """Count the batches that have yet to be merged into segments."""
    return store.inbox.count_waiting()


def compact(store: Store, progress: Callable[[float], None] = lambda fraction: None) -> int:
    """Merge the batches that are waiting into their vehicles' segments, and return their number.

    Raises:
        StorageError: Some vehicles' batches could not be stored. The other vehicles' were.
    """
    began_us = now_us()
    stored_count = 0
    failures = []
    vehicle_ids = store.inbox.waiting_vehicles()
    for number, vehicle_id in enumerate(vehicle_ids, 1):
        try:
            while batch_count := _compact_oldest(store, vehicle_id, began_us):
                stored_count += batch_count
        except PacksightError as error:
            failures.append(f"{vehicle_id}: {error}")
        progress(number / len(vehicle_ids))
    if vehicle_ids:
        store.inbox.delete_stored(received_before_us=began_us - _RETENTION_US)
    if failures:
        raise StorageError(f"The batches of {len(failures)} vehicles are still waiting. {failures[0]}")
    return stored_count


def set_aside_batches(store: Store, vehicle_id: str, offset: int, limit: int) -> list[dict[str, Any]]:
    """Return a page of the rows whose time cannot be right, as JSON batches to correct and send again."""
    page = []
    for batch in store.inbox.set_aside(vehicle_id, offset, limit):
        rows = from_binary(gunzip(batch.body))
        plausible = has_plausible_time(rows, batch.received_us, batch.sent_us)
        header = {"batch": batch.batch_id, "received": batch.received_us / 1e6}
        page.append(header | to_json(rows.rows(~plausible)))
    return page


def _compact_oldest(store: Store, vehicle_id: str, received_by_us: int) -> int:
    """Store a vehicle's oldest waiting batches in one transaction, and return their number."""
    batches = store.inbox.waiting(vehicle_id, received_by_us, _MAX_BATCHES_PER_TRANSACTION)
    if not batches:
        return 0
    stored_ids = []
    set_aside_ids = []
    with store.transaction(creates_vehicles=False) as transaction:
        for batch in batches:
            rows = from_binary(gunzip(batch.body))
            plausible = has_plausible_time(rows, batch.received_us, batch.sent_us)
            transaction.add(vehicle_id, mask_invalid(rows.rows(plausible)))
            if plausible.all():
                stored_ids.append(batch.batch_id)
            else:
                set_aside_ids.append(batch.batch_id)
        transaction.commit()
    store.inbox.mark_compacted(vehicle_id, stored_ids, set_aside_ids)
    return len(batches)
