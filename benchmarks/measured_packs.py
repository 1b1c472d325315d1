"""Build packs whose cells are measured laboratory cycles, and the logs that such packs would give.

The cells are level at the top. Each day the pack is discharged to a random depth and charged again, and each
cell follows its own measured discharge and charge curve.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl

from benchmarks.drive_data import DATA
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import DAY_S, HOUR_S

PACK_RATED_AH = 150.0
DAYS = 20
START_S = 1.7e9
INTERVAL_S = 20.0
PAUSE_S = 1200.0
"""The unlogged time between a discharge and its charge."""

DEPTH_RANGE = (0.5, 0.85)
"""Each day's depth of discharge, as a share of the median cell's capacity."""

SENSOR_OFFSET_STD_V = 0.0007
SENSOR_NOISE_STD_V = 0.0006

CONSTANT_CURRENT_TOLERANCE = 0.03
"""A row belongs to a constant-current step if its current is within this share of the step's."""


@dataclass(frozen=True)
class CycleSource:
    """The laboratory cells from whose cycles a pack is drawn."""

    folder: str
    cells: tuple[str, ...]
    rated_ah: float
    chemistry: Chemistry
    discharge_a: float
    charge_a: float
    series: int
    health_bands: tuple[tuple[float, float], ...]
    """A pack takes cycles whose capacity is within one of these shares of the rating. Seeds take turns."""


@dataclass(frozen=True)
class Curve:
    """A cell's voltage under a constant current, against the charge that it lacks to be full."""

    below_full_ah: np.ndarray
    voltage_v: np.ndarray

    def at(self, below_full_ah: np.ndarray | float) -> np.ndarray:
        return np.interp(below_full_ah, self.below_full_ah, self.voltage_v)


@dataclass(frozen=True)
class MeasuredCycle:
    capacity_ah: float
    discharge: Curve
    charge: Curve


@dataclass(frozen=True)
class MeasuredPack:
    """A pack's log, and the truth about each of its cells."""

    spec: PackSpec
    log: Telemetry
    capacity_ah: np.ndarray
    resistance_ohm: np.ndarray
    """The gap between the charge and the discharge curve when half full, over that between the currents."""


def build_pack(source: CycleSource, seed: int, charges_only: bool = False) -> MeasuredPack:
    """Draw a pack's cells, and cycle it for `DAYS` days."""
    rng = np.random.default_rng(seed)
    low, high = source.health_bands[seed % len(source.health_bands)]
    candidates = [cycle for cycle in _read_cycles(source) if low < cycle.capacity_ah / source.rated_ah < high]
    cells = [candidates[index] for index in rng.choice(len(candidates), source.series, replace=False)]
    capacity_ah = np.array([cell.capacity_ah for cell in cells])

    log = _cycle_pack(source, cells, rng)
    if charges_only:
        log = log.rows(log.signals["current_a"] > 0)
    half_ah = np.median(capacity_ah) / 2
    gap_v = np.array([cell.charge.at(half_ah) - cell.discharge.at(half_ah) for cell in cells])
    return MeasuredPack(
        spec=PackSpec(PACK_RATED_AH, source.chemistry, source.series),
        log=log,
        capacity_ah=capacity_ah,
        resistance_ohm=gap_v / (source.charge_a + source.discharge_a),
    )


def _cycle_pack(source: CycleSource, cells: list[MeasuredCycle], rng: np.random.Generator) -> Telemetry:
    median_ah = np.median([cell.capacity_ah for cell in cells])
    smallest_ah = min(cell.capacity_ah for cell in cells)
    # Cells in series cannot each taper on their own, so the log stops when the first reaches its limit.
    taper_ah = max(cell.charge.below_full_ah[0] for cell in cells)
    steps = []
    for day in range(DAYS):
        depth_ah = min(rng.uniform(*DEPTH_RANGE) * median_ah, smallest_ah)
        down_ah = np.arange(0, depth_ah, source.discharge_a * INTERVAL_S / HOUR_S)[1:]
        up_ah = np.arange(down_ah[-1], taper_ah, -source.charge_a * INTERVAL_S / HOUR_S)[1:]
        down_s = START_S + day * DAY_S + INTERVAL_S * np.arange(len(down_ah))
        up_s = down_s[-1] + PAUSE_S + INTERVAL_S * np.arange(len(up_ah))
        down_v = np.column_stack([cell.discharge.at(down_ah) for cell in cells])
        up_v = np.column_stack([cell.charge.at(up_ah) for cell in cells])
        steps.append((down_s, np.full(len(down_s), -source.discharge_a), down_ah, down_v))
        steps.append((up_s, np.full(len(up_s), source.charge_a), up_ah, up_v))

    time_s, current_a, below_full_ah, cell_v = (np.concatenate(part) for part in zip(*steps, strict=True))
    signals = {
        "current_a": (current_a * PACK_RATED_AH / source.rated_ah).round(1),
        "voltage_v": cell_v.sum(axis=1).round(1),
        "bms_soc": (1 - below_full_ah / median_ah).round(2),
        "cell_voltage_v": as_sensed(cell_v, rng),
    }
    return Telemetry((time_s * 1e6).astype("datetime64[us]"), signals)


def as_sensed(cell_v: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add each sensor's offset and noise to voltages shaped (rows, cells), and round them to millivolts."""
    offset_v = rng.normal(0, SENSOR_OFFSET_STD_V, cell_v.shape[1])
    noise_v = rng.normal(0, SENSOR_NOISE_STD_V, cell_v.shape)
    return (cell_v + offset_v + noise_v).round(3).astype(np.float32)


@cache
def _read_cycles(source: CycleSource) -> list[MeasuredCycle]:
    """Return every unflagged cycle that has both of its constant-current steps."""
    folder = DATA / "ageing" / source.folder
    labels = pl.read_csv(folder / "capacity.csv", infer_schema_length=None).filter(pl.col("flag").is_null())
    cycles = []
    for cell in source.cells:
        capacity_ah = dict(labels.filter(cell=cell).select("cycle", "discharge_capacity_ah").iter_rows())
        for rows in pl.read_parquet(folder / f"{cell}.parquet").partition_by("cycle"):
            discharge = _constant_current_curve(rows, -source.discharge_a)
            charge = _constant_current_curve(rows, source.charge_a)
            if rows["cycle"][0] in capacity_ah and discharge and charge:
                cycles.append(MeasuredCycle(capacity_ah[rows["cycle"][0]], discharge, charge))
    return cycles


def _constant_current_curve(rows: pl.DataFrame, step_a: float) -> Curve | None:
    """Count a discharge from its start, or a charge back from the end of its taper."""
    current_a = rows["current_a"].to_numpy()
    in_step = np.abs(current_a / step_a - 1) < CONSTANT_CURRENT_TOLERANCE
    if not in_step.any():
        return None
    step_s = np.diff(rows["time_s"].to_numpy(), prepend=rows["time_s"][0])
    is_counted = (current_a * step_a > 0) & (step_s < HOUR_S / 2)
    moved_ah = np.cumsum(np.where(is_counted, step_s * np.abs(current_a), 0.0)) / HOUR_S
    voltage_v = rows["voltage_v"].to_numpy()
    if step_a < 0:
        return Curve(moved_ah[in_step], voltage_v[in_step])
    return Curve((moved_ah[-1] - moved_ah[in_step])[::-1], voltage_v[in_step][::-1])
