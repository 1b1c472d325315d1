"""A vehicle's SoC over time, ours beside the BMS's."""

from dataclasses import dataclass

import numpy as np

from packsight_compute.health import vehicle_health
from packsight_ingest.store import Store
from packsight_models.arrays import Floats, Times
from packsight_models.capacity.trend import Z_90
from packsight_models.field.continuity import longest_step_s, seconds
from packsight_models.signals import Telemetry

_DRAWN_ROWS = 4000


def soc_series(
    store: Store, vehicle_id: str, start: np.datetime64 | None = None, end: np.datetime64 | None = None
) -> Telemetry:
    """`bms_soc`, `soc` and `soc_std` at every row of telemetry; NaN where there is none."""
    reported = store.read(vehicle_id, start, end, ["bms_soc"])
    ours = {name: np.full(len(reported), np.nan) for name in ("soc", "soc_std")}
    if vehicle_health(store, vehicle_id).summary:
        trace = store.results.read_trace(vehicle_id, start, end)
        _, rows, traced = np.intersect1d(reported.time, trace.time, assume_unique=True, return_indices=True)
        for name, values in ours.items():
            values[rows] = trace.column(name)[traced]
    return Telemetry(reported.time, {"bms_soc": reported.column("bms_soc"), **ours})


@dataclass(frozen=True)
class SocLines:
    """Points to draw, with a NaN in each gap of the log. `low` to `high` is the 90% interval."""

    time: Times
    bms: Floats
    soc: Floats
    low: Floats
    high: Floats


def soc_lines(store: Store, vehicle_id: str, start: np.datetime64) -> SocLines:
    series = soc_series(store, vehicle_id, start)
    time_s = seconds(series.time)
    gap = np.diff(time_s, prepend=time_s[:1]) > longest_step_s(time_s)
    shown = np.flatnonzero(
        gap | np.roll(gap, -1) | (np.arange(len(gap)) % (1 + len(gap) // _DRAWN_ROWS) == 0)
    )
    breaks = np.flatnonzero(gap[shown])
    bms, soc, std = (
        np.insert(series.column(n)[shown], breaks, np.nan) for n in ("bms_soc", "soc", "soc_std")
    )
    time = np.insert(series.time[shown], breaks, series.time[shown][breaks])
    return SocLines(time, bms, soc, np.maximum(soc - Z_90 * std, 0), np.minimum(soc + Z_90 * std, 1))
