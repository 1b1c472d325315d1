"""Delete what the retention settings no longer keep. The health history of expired rows is archived first."""

from dataclasses import dataclass

import numpy as np

from packsight_compute.analysis.blocks import BLOCK_S
from packsight_compute.auth import audit
from packsight_compute.results.freshness import is_current, is_still_valid
from packsight_compute.results.health_archive import archive_history
from packsight_ingest.store import Store, Vehicle
from packsight_ingest.store.retention_settings import RetentionSettings
from packsight_models.protocol.timestamps import DAY_S, datetime64_from_unix, now_us


@dataclass(frozen=True)
class ExpiredCounts:
    """How much of each kind was deleted."""

    rows: int = 0
    trace_files: int = 0
    set_aside_batches: int = 0
    failed_deliveries: int = 0
    audit_entries: int = 0

    def __str__(self) -> str:
        """Name what was deleted, or return empty text if nothing was."""
        counts = [f"{name.replace('_', ' ')} {count:,}" for name, count in vars(self).items() if count]
        return f"Deleted for their age: {', '.join(counts)}." if counts else ""


def delete_expired(store: Store, settings: RetentionSettings) -> ExpiredCounts:
    """Apply the retention settings. Call this after an analysis, since only analysed rows are deleted."""
    counts = {}
    if settings.keep_rows_days:
        counts["rows"] = _delete_old_rows(store, settings.keep_rows_days)
    catalog_rules = {
        "trace_files": (settings.keep_traces_days, store.expiry.delete_traces),
        "set_aside_batches": (settings.keep_set_aside_days, store.expiry.delete_set_aside_batches),
        "failed_deliveries": (settings.keep_failed_deliveries_days, store.expiry.delete_failed_deliveries),
        "audit_entries": (settings.keep_audit_days, store.expiry.delete_audit_entries),
    }
    for kind, (days, delete_before) in catalog_rules.items():
        if days:
            counts[kind] = delete_before(_days_ago_us(days))
    expired = ExpiredCounts(**counts)
    if expired.rows:
        audit.record(store, "Packsight", str(expired))
    return expired


def _delete_old_rows(store: Store, days: float) -> int:
    # Whole blocks go at once. A block that lost rows every day would have the profile fitted every day.
    cutoff = datetime64_from_unix(_days_ago_us(days) / 1e6 // BLOCK_S * BLOCK_S)
    row_count = 0
    for vehicle in store.vehicles():
        if vehicle.rows and vehicle.first_time < cutoff and _archive_history(store, vehicle, cutoff):
            row_count += store.expire(vehicle, cutoff)
    return row_count


def _archive_history(store: Store, vehicle: Vehicle, cutoff: np.datetime64) -> bool:
    """Archive the history that rests on a vehicle's old rows, or return False if some is not analysed yet."""
    readers = [
        reader
        for reader_id in store.packs.later_holders(vehicle.id) | {vehicle.id}
        if (reader := store.find_vehicle(reader_id)) and store.packs.segments(reader_id)
    ]
    with store.catalog.writing():
        if not all(_is_analysed_to(store, reader, cutoff) for reader in readers):
            return False
        for reader in readers:
            archive_history(store, reader, until=cutoff)
    return True


def _is_analysed_to(store: Store, vehicle: Vehicle, time: np.datetime64) -> bool:
    """Tell whether a vehicle's result rests on all of its rows before a time."""
    result = store.results.get(vehicle.id)
    if not (result and result.summary and is_still_valid(vehicle, result)):
        return False
    # A vehicle that sends live data is seldom current, but any change to older rows drops its checkpoint.
    return is_current(vehicle, result) or store.results.has_checkpoint_after(vehicle.id, time)


def _days_ago_us(days: float) -> int:
    return now_us() - round(days * DAY_S * 1e6)
