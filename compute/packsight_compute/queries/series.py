"""A vehicle's signals and SoC over time, whole or thinned for drawing."""

import math
import re
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from packsight_compute.queries.health import vehicle_health
from packsight_ingest.store import Store
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import SIGNALS, Telemetry
from packsight_models.protocol.timestamps import unix_seconds

_REPORTED = ("bms_soc", "onboard_soc")
_GAP_S = 400.0


def soc_series(
    store: Store, vehicle_id: str, start: np.datetime64 | None = None, end: np.datetime64 | None = None
) -> Telemetry:
    """`bms_soc`, `onboard_soc`, `soc` and `soc_std` at every row of telemetry; NaN where there is none."""
    reported = store.read(vehicle_id, start, end, _REPORTED)
    ours = {name: np.full(len(reported), np.nan) for name in ("soc", "soc_std")}
    if vehicle_health(store, vehicle_id).summary:
        trace = store.results.read_trace(vehicle_id, start, end)
        _, rows, traced = np.intersect1d(reported.time, trace.time, assume_unique=True, return_indices=True)
        for name, values in ours.items():
            values[rows] = trace.column(name)[traced]
    return Telemetry(reported.time, {name: reported.column(name) for name in _REPORTED} | ours)


def downsampled(
    store: Store,
    vehicle_id: str,
    signals: Sequence[str],
    start: np.datetime64 | None,
    end: np.datetime64 | None,
    points: int,
) -> dict[str, Any]:
    """Each signal's least and greatest value in each of `points` equal spans. Spans with no row are left out.

    `gap` marks those after a gap in the log. A signal may be `soc`, or a cell's, like `cell_voltage_v_7`.
    """
    vehicle = store.vehicle(vehicle_id)
    first = vehicle.first_time if start is None else max(start, vehicle.first_time)
    after = vehicle.last_time + 1 if end is None else min(end, vehicle.last_time + 1)
    edges = first + np.linspace(0, max(int((after - first).astype(np.int64)), 1), points + 1).astype(
        "timedelta64[us]"
    )
    columns = {name: _column_of(name) for name in signals}
    low, high = np.full((2, len(columns), points), np.nan)
    began_s, ended_s = np.full((2, points), np.nan)
    stored = [signal for signal, _ in columns.values() if signal in SIGNALS]
    traced = (
        [store.results.read_trace(vehicle_id, first, after)]
        if len(stored) < len(columns) and first < after
        else []
    )
    for part in chain(
        store.scan(vehicle_id, first, after, stored) if first < after else (), filter(len, traced)
    ):
        rows = np.searchsorted(part.time, edges)
        spans = np.flatnonzero(np.diff(rows))
        began_s[spans] = np.fmin(began_s[spans], unix_seconds(part.time[rows[spans]]))
        ended_s[spans] = np.fmax(ended_s[spans], unix_seconds(part.time[rows[spans + 1] - 1]))
        for k, (signal, number) in enumerate(columns.values()):
            values = part.signals.get(signal)
            if values is not None and (not number or number <= values.shape[1]):
                values = values[:, number - 1] if number else values
                low[k, spans] = np.fmin(low[k, spans], np.fmin.reduceat(values, rows[spans]))
                high[k, spans] = np.fmax(high[k, spans], np.fmax.reduceat(values, rows[spans]))
    kept = np.isfinite(began_s)
    quiet_s = began_s[kept] - np.append(np.nan, ended_s[kept][:-1])[: kept.sum()]
    width_s = float((edges[1] - edges[0]).astype(np.int64)) / 1e6
    return {
        "time": began_s[kept].tolist(),
        "gap": (quiet_s > max(_GAP_S, width_s)).tolist(),
        "signals": {
            name: {"min": _listed(low[k, kept]), "max": _listed(high[k, kept])}
            for k, name in enumerate(columns)
        },
    }


def _column_of(name: str) -> tuple[str, int]:
    stem, _, number = name.rpartition("_")
    if stem in SIGNALS and SIGNALS[stem].dimension and re.fullmatch(r"[1-9][0-9]{0,3}", number):
        return stem, int(number)
    if name in ("soc", "soc_std") or (name in SIGNALS and not SIGNALS[name].dimension):
        return name, 0
    raise InputError(f"There is no series {name[:40]!r}. Give soc, or a native column like current_a.")


def _listed(values: Floats) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.round(6).tolist()]
