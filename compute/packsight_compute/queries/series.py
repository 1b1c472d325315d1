"""Read a vehicle's signals and SoC over time, whole or downsampled for drawing."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from packsight_compute.queries.health import vehicle_health
from packsight_ingest.store import Store
from packsight_models.numerics.arrays import Floats, Times
from packsight_models.preprocessing.gaps import MAX_STEP_S
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import SIGNALS, Telemetry
from packsight_models.protocol.timestamps import unix_seconds

_REPORTED_SOC_SIGNALS = ("bms_soc", "onboard_soc")
_TRACE_SIGNALS = ("soc", "soc_std")
"""The signals that the analysis writes, as opposed to those that the vehicle reports."""


def soc_series(
    store: Store, vehicle_id: str, start: np.datetime64 | None = None, end: np.datetime64 | None = None
) -> Telemetry:
    """Return `bms_soc`, `onboard_soc`, `soc` and `soc_std` at every row, with NaN where one is unknown."""
    reported = store.read(vehicle_id, start, end, _REPORTED_SOC_SIGNALS)
    signals = {name: reported.column(name) for name in _REPORTED_SOC_SIGNALS}
    signals |= {name: np.full(len(reported), np.nan) for name in _TRACE_SIGNALS}
    # The trace is withheld along with the rest of a result.
    if vehicle_health(store, vehicle_id).summary:
        trace = store.results.read_trace(vehicle_id, start, end)
        _, rows, trace_rows = np.intersect1d(
            reported.time, trace.time, assume_unique=True, return_indices=True
        )
        for name in _TRACE_SIGNALS:
            signals[name][rows] = trace.column(name)[trace_rows]
    return Telemetry(reported.time, signals)


def downsampled(
    store: Store,
    vehicle_id: str,
    signals: Sequence[str],
    start: np.datetime64 | None,
    end: np.datetime64 | None,
    points: int,
) -> dict[str, Any]:
    """Return each signal's least and greatest value in equal bins of time, so that no spike is lost.

    Args:
        store: The fleet.
        vehicle_id: The vehicle.
        signals: Native columns such as `current_a` or `cell_voltage_v_7`, or `soc` or `soc_std`.
        start: The first time, or None for the vehicle's first row.
        end: The time after the last, or None to include the vehicle's last row.
        points: The number of bins. Those that hold no row are left out.

    Returns:
        Lists with an entry for each bin. `time` is that of its first row, in seconds since 1970; `gap`
        says whether it follows a gap in the log; and `signals` holds `min` and `max` for each name.

    Raises:
        InputError: A signal's name is unknown.
    """
    vehicle = store.vehicle(vehicle_id)
    data_end = vehicle.last_time + np.timedelta64(1, "us")
    start = vehicle.first_time if start is None else max(start, vehicle.first_time)
    end = data_end if end is None else min(end, data_end)
    columns = {name: _parse_column(name) for name in signals}
    bins = _MinMaxBins(_bin_edges(start, end, points), columns)
    if start < end:
        for rows in _read_columns(store, vehicle_id, list(columns.values()), start, end):
            bins.add(rows)
    return bins.to_json()


class _Column(NamedTuple):
    """One series of values: a signal, or one cell or probe of a signal."""

    signal: str
    number: int | None = None
    """The cell or probe, counting from 1."""

    def values_in(self, rows: Telemetry) -> Floats | None:
        values = rows.signals.get(self.signal)
        if values is None or self.number is None:
            return values
        return values[:, self.number - 1] if self.number <= values.shape[1] else None


class _MinMaxBins:
    """Collects the extremes of some columns in bins of time."""

    def __init__(self, edges: Times, columns: dict[str, _Column]) -> None:
        bin_count = len(edges) - 1
        self._edges = edges
        self._columns = columns
        self._first_row_s = np.full(bin_count, np.nan)
        self._last_row_s = np.full(bin_count, np.nan)
        self._minima = {name: np.full(bin_count, np.nan) for name in columns}
        self._maxima = {name: np.full(bin_count, np.nan) for name in columns}

    def add(self, rows: Telemetry) -> None:
        edge_rows = np.searchsorted(rows.time, self._edges)
        bins = np.flatnonzero(np.diff(edge_rows))
        first_rows = edge_rows[bins]
        last_rows = edge_rows[bins + 1] - 1
        self._first_row_s[bins] = np.fmin(self._first_row_s[bins], unix_seconds(rows.time[first_rows]))
        self._last_row_s[bins] = np.fmax(self._last_row_s[bins], unix_seconds(rows.time[last_rows]))
        for name, column in self._columns.items():
            values = column.values_in(rows)
            if values is None:
                continue
            minima = self._minima[name]
            maxima = self._maxima[name]
            minima[bins] = np.fmin(minima[bins], np.fmin.reduceat(values, first_rows))
            maxima[bins] = np.fmax(maxima[bins], np.fmax.reduceat(values, first_rows))

    def to_json(self) -> dict[str, Any]:
        filled = np.isfinite(self._first_row_s)
        first_row_s = self._first_row_s[filled]
        last_row_s = self._last_row_s[filled]
        # A gap that is narrower than a bin could not be seen in the chart.
        bin_width_s = (self._edges[1] - self._edges[0]) / np.timedelta64(1, "s")
        follows_gap = np.zeros(len(first_row_s), bool)
        follows_gap[1:] = first_row_s[1:] - last_row_s[:-1] > max(MAX_STEP_S, bin_width_s)
        extremes = {
            name: {"min": _as_json(self._minima[name][filled]), "max": _as_json(self._maxima[name][filled])}
            for name in self._columns
        }
        return {"time": first_row_s.tolist(), "gap": follows_gap.tolist(), "signals": extremes}


def _parse_column(name: str) -> _Column:
    signal, _, number = name.rpartition("_")
    if signal in SIGNALS and SIGNALS[signal].dimension and re.fullmatch(r"[1-9][0-9]{0,3}", number):
        return _Column(signal, int(number))
    if name in _TRACE_SIGNALS or (name in SIGNALS and not SIGNALS[name].dimension):
        return _Column(name)
    raise InputError(f"There is no series {name[:40]!r}. Give soc, or a native column like current_a.")


def _bin_edges(start: np.datetime64, end: np.datetime64, bin_count: int) -> Times:
    span_us = max(int((end - start).astype(np.int64)), 1)
    offsets = np.linspace(0, span_us, bin_count + 1).astype("timedelta64[us]")
    return np.asarray(start + offsets)


def _read_columns(
    store: Store, vehicle_id: str, columns: list[_Column], start: np.datetime64, end: np.datetime64
) -> Iterator[Telemetry]:
    """Yield the telemetry a segment at a time, and then the SoC trace if a column needs it."""
    reported = [column.signal for column in columns if column.signal not in _TRACE_SIGNALS]
    yield from store.scan(vehicle_id, start, end, reported)
    if len(reported) < len(columns):
        trace = store.results.read_trace(vehicle_id, start, end)
        if len(trace):
            yield trace


def _as_json(values: Floats) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.round(6).tolist()]
