"""Cut pieces that run through a pause from the rows of real charges, as loggers of several kinds give them.

The CALCE cells rest for two minutes between the constant-current and the constant-voltage phase.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.ageing_data import MIN_CAPACITY_SHARE, Family
from benchmarks.drive_data import DATA
from packsight_ingest.lab.ageing_tables import LABELS_FILE, read_capacities
from packsight_models.capacity.charge_curves import PartialChargeCurve, find_charge_curve
from packsight_models.protocol.timestamps import HOUR_S

LOGGERS = {"every row": None, "no rests": None, "every 30 s": 30.0, "every 2 minutes": 120.0}
"""Each logger's fixed interval in seconds, or None if it keeps the tester's rows."""
_CHARGING_C_RATE = 0.02
_TEST_STREAM = 98


class Rows(NamedTuple):
    time_s: np.ndarray
    current_a: np.ndarray
    voltage_v: np.ndarray

    def select(self, chosen) -> "Rows":
        return Rows(*(values[chosen] for values in self))


def paused_pieces(
    family: Family, cell: str, share: float, logger: str, seed: int
) -> tuple[list[PartialChargeCurve], np.ndarray]:
    """Return a piece of `share` from each of the cell's charges that pauses, and the true capacities."""
    folder = DATA / "ageing" / family.folder
    cycles, capacity_ah = read_capacities(folder / LABELS_FILE, unflagged=True)[cell]
    labels_by_cycle = dict(zip(cycles.tolist(), capacity_ah / family.rated_ah, strict=True))
    place_rng, phase_rng = np.random.default_rng([seed, _TEST_STREAM]).spawn(2)
    pieces = []
    labels = []
    for cycle in pl.read_parquet(folder / f"{cell}.parquet").partition_by("cycle"):
        label = labels_by_cycle.get(cycle["cycle"][0], 0.0)
        if label <= MIN_CAPACITY_SHARE:
            continue
        rows = Rows(*(cycle[name].to_numpy().astype(float) for name in Rows._fields))
        piece = _piece_across_pause(rows, family.rated_ah, share, place_rng)
        if piece is not None:
            logged = _as_logged(piece, logger, family.rated_ah, phase_rng)
            pieces.append(find_charge_curve(*logged, np.full(len(logged.time_s), np.nan), family.rated_ah))
            labels.append(label)
    return pieces, np.array(labels)


def _piece_across_pause(rows: Rows, rated_ah: float, share: float, rng: np.random.Generator) -> Rows | None:
    charging = np.flatnonzero(rows.current_a > _CHARGING_C_RATE * rated_ah)
    rows = rows.select(slice(charging[0], charging[-1] + 1))
    resting = np.flatnonzero(rows.current_a <= _CHARGING_C_RATE * rated_ah)
    if not len(resting):
        return None
    charged = np.cumsum(np.diff(rows.time_s, prepend=rows.time_s[0]) * rows.current_a) / HOUR_S / rated_ah
    end = rng.uniform(charged[resting[0]], charged[-1])
    return rows.select((charged >= end - share) & (charged <= end))


def _as_logged(rows: Rows, logger: str, rated_ah: float, rng: np.random.Generator) -> Rows:
    is_charging = rows.current_a > _CHARGING_C_RATE * rated_ah
    interval_s = LOGGERS[logger]
    if interval_s is None:
        return rows.select(is_charging) if logger == "no rests" else rows
    time_s = np.arange(rows.time_s[0] + rng.uniform(0, interval_s), rows.time_s[-1], interval_s)
    # The tester logs the last moment of each stage, so the next row tells whether the cell was resting.
    current_a = (
        np.interp(time_s, rows.time_s, rows.current_a) * is_charging[np.searchsorted(rows.time_s, time_s)]
    )
    return Rows(time_s, current_a, np.interp(time_s, rows.time_s, rows.voltage_v))
