"""Merge rows by instant: signal by signal, with the later value winning."""

import numpy as np

from packsight_ingest.store.entities import WriteCounts
from packsight_models.protocol.signals import Telemetry, concatenate


def in_order(rows: Telemetry) -> tuple[Telemetry, WriteCounts]:
    """One row for each instant, in time order."""
    if (rows.time[1:] > rows.time[:-1]).all():
        return rows, WriteCounts()
    order = np.argsort(rows.time, kind="stable")
    time = rows.time[order]
    last = np.append(time[1:] != time[:-1], True)
    merged = rows.rows(order[last])
    earlier = np.flatnonzero(~last)
    counts = WriteCounts(repeated=len(earlier))
    target = np.searchsorted(merged.time, time[earlier])
    for name, values in merged.signals.items():
        older = rows.signals[name][order[earlier]]
        at = np.nonzero(~np.isnan(older) & np.isnan(values[target]))
        # Where an index repeats, numpy assigns the last value, which is the latest.
        values[(target[at[0]], *at[1:])] = older[at]
        counts.conflicts += int(np.count_nonzero(~np.isnan(older) & (older != values[target])))
    return merged, counts


def merge(stored: Telemetry, new: Telemetry) -> tuple[Telemetry | None, WriteCounts, np.datetime64]:
    """Both sets of ordered rows as one, or None if `new` changes nothing; and its first change's time."""
    both = concatenate([stored, new])
    place = np.minimum(np.searchsorted(stored.time, new.time), len(stored) - 1)
    again = np.flatnonzero(stored.time[place] == new.time)
    changed = np.zeros(len(again), bool)
    for values in both.signals.values():
        was, now = values[place[again]], values[len(stored) + again]
        differs = ~np.isnan(now) & (now != was)
        changed |= differs.any(axis=1) if differs.ndim > 1 else differs
    updated = int(changed.sum())
    counts = WriteCounts(stored=len(new) - len(again), present=len(again) - updated, updated=updated)
    if counts.present == len(new):
        return None, counts, np.datetime64("NaT", "us")
    merged, replaced = in_order(both)
    counts.conflicts = replaced.conflicts
    return merged, counts, np.delete(new.time, again[~changed])[0]


def without_empty_signals(rows: Telemetry) -> Telemetry:
    return Telemetry(
        rows.time, {name: v for name, v in rows.signals.items() if not np.isnan(np.fmax.reduce(v, None))}
    )
