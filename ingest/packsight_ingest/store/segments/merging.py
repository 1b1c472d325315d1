"""Merge rows by instant: signal by signal, with the later value winning."""

import numpy as np

from packsight_ingest.store.entities import WriteCounts
from packsight_models.protocol.signals import Telemetry, concatenate


def in_order(rows: Telemetry) -> tuple[Telemetry, WriteCounts]:
    """Sort rows by time and merge those of the same instant. Return them, with counts of what was merged."""
    if (rows.time[1:] > rows.time[:-1]).all():
        return rows, WriteCounts()
    order = np.argsort(rows.time, kind="stable")
    sorted_time = rows.time[order]
    is_last_of_instant = np.append(sorted_time[1:] != sorted_time[:-1], True)
    merged = rows.rows(order[is_last_of_instant])

    superseded_rows = order[~is_last_of_instant]
    merged_rows = np.searchsorted(merged.time, rows.time[superseded_rows])
    counts = WriteCounts(repeated=len(superseded_rows))
    for name, values in merged.signals.items():
        older_values = rows.signals[name][superseded_rows]
        has_older = ~np.isnan(older_values)
        # An older value fills a gap in the latest row. Of several, NumPy assigns the last, which is latest.
        fill_rows, *fill_columns = np.nonzero(has_older & np.isnan(values[merged_rows]))
        values[(merged_rows[fill_rows], *fill_columns)] = older_values[(fill_rows, *fill_columns)]
        counts.conflicts += int(np.count_nonzero(has_older & (older_values != values[merged_rows])))
    return merged, counts


def merge(stored: Telemetry, new: Telemetry) -> tuple[Telemetry | None, WriteCounts, np.datetime64]:
    """Merge new rows into stored ones. Both must be in time order, with one row for each instant.

    Returns:
        The merged rows, or None if `new` changes nothing; the counts; and the time of the first change.
    """
    combined = concatenate([stored, new])
    nearest_stored_row = np.minimum(np.searchsorted(stored.time, new.time), len(stored) - 1)
    repeated_rows = np.flatnonzero(stored.time[nearest_stored_row] == new.time)

    is_changed = np.zeros(len(repeated_rows), bool)
    for values in combined.signals.values():
        old_values = values[nearest_stored_row[repeated_rows]]
        new_values = values[len(stored) + repeated_rows]
        differs = ~np.isnan(new_values) & (new_values != old_values)
        is_changed |= differs.any(axis=1) if differs.ndim > 1 else differs

    unchanged_rows = repeated_rows[~is_changed]
    counts = WriteCounts(
        stored=len(new) - len(repeated_rows), present=len(unchanged_rows), updated=int(is_changed.sum())
    )
    if counts.present == len(new):
        return None, counts, np.datetime64("NaT", "us")
    merged, merge_counts = in_order(combined)
    counts.conflicts = merge_counts.conflicts
    first_change = np.delete(new.time, unchanged_rows)[0]
    return merged, counts, first_change


def without_empty_signals(rows: Telemetry) -> Telemetry:
    """Drop the signals that have no value in any row."""
    signals = {
        name: values
        for name, values in rows.signals.items()
        if not np.isnan(np.fmax.reduce(values, axis=None))
    }
    return Telemetry(rows.time, signals)
