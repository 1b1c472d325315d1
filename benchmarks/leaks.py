"""Add leaks of graded size to real logs, and count those that are found, and the alerts on unaltered logs.

The rule was developed on the odd-numbered cells, with leaks that began on the first, third, fifth and so on
of a log's days. The figures are of the even-numbered cells and the other days.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from benchmarks.altered_logs import RealLog, alerts_of_copies, read_log
from packsight_compute.alerts.alert import Alert
from packsight_models.alert_rules.findings import AlertKind
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import DAY_S

CELL_LOGS = ("car2", "car4", "leaf24")
EXTREMES_LOGS = ("scut1", "scut8")
"""The logs that span some weeks. The third of the kind, scut9, seldom gives its cells' voltages."""

UNALTERED_LOGS = (*CELL_LOGS, *EXTREMES_LOGS, "scut9", "car1", "leaf30", "leaf62", "baic")
TRUE_LEAKS = {"car2": 83}

DAYS_ALLOWED = {0.25 / 30: 90, 0.5 / 30: 90, 1 / 30: 90, 0.1: 20, 0.25: 10, 0.5: 10, 1.0: 10}
"""Each size of leak, in points of SoC a day, with the days within which it counts as found."""

MIN_DAYS_LOGGED = 4
MIN_SHARE_LOGGED = 0.8
"""A leak starts only where that many of its allowed days have data, one of them beyond this share."""

CELLS_APART = 20
"""To save time, a copy has a leak in every twentieth cell."""

CURVE_BINS = 20
MAX_CURVE_CURRENT_QUANTILE = 0.4
"""The voltage curve is read from the rows with the lowest currents, in this many bins of the BMS's SoC."""


@dataclass(frozen=True)
class Leak:
    points_a_day: float
    start_s: float
    cells: tuple[int | None, ...]
    """Counted from 1. None stands for the lowest cell of a log that has only the extremes."""

    @property
    def deadline_s(self) -> float:
        return self.start_s + DAYS_ALLOWED[self.points_a_day] * DAY_S


def voltage_loss_v(log: RealLog, lost_soc: np.ndarray) -> np.ndarray:
    """Return what a cell that lacks this SoC loses at each row.

    The curve is the log's own voltage against its BMS's SoC, and owes nothing to Packsight's calibration.
    """
    rows = log.rows
    soc = rows.column("bms_soc")
    middle_v = (rows.column("cell_voltage_min_v") + rows.column("cell_voltage_max_v")) / 2
    load_a = np.abs(rows.column("current_a"))
    calm = np.isfinite(soc + middle_v) & (load_a <= np.nanquantile(load_a, MAX_CURVE_CURRENT_QUANTILE))
    curve = (
        pl.DataFrame({"soc": soc[calm], "volts": middle_v[calm]})
        .group_by(bin=(pl.col("soc") * CURVE_BINS).floor())
        .median()
        .sort("soc")
    )
    knots_v = np.maximum.accumulate(curve["volts"].to_numpy())
    loss_v = np.interp(soc, curve["soc"], knots_v) - np.interp(soc - lost_soc, curve["soc"], knots_v)
    return np.nan_to_num(loss_v)


def with_leak(log: RealLog, leak: Leak, rng: np.random.Generator) -> Telemetry:
    """Return the log up to the leak's deadline, with its cells lowered in the sensor's steps of 1 mV."""
    lost_soc = leak.points_a_day / 100 * np.maximum(log.time_s - leak.start_s, 0) / DAY_S
    loss_v = np.floor(1000 * voltage_loss_v(log, lost_soc) + rng.random(len(lost_soc))) / 1000
    if leak.cells == (None,):
        return log.altered(leak.deadline_s, cell_voltage_min_v=log.rows.column("cell_voltage_min_v") - loss_v)
    columns = np.array(leak.cells) - 1
    cell_v = log.rows.signals["cell_voltage_v"].copy()
    cell_v[:, columns] -= loss_v[:, None]
    min_v = np.fmin(log.rows.column("cell_voltage_min_v"), cell_v[:, columns].min(axis=1))
    return log.altered(leak.deadline_s, cell_voltage_v=cell_v, cell_voltage_min_v=min_v)


def plan_leaks(log: RealLog, points_a_day: float, count: int, rng: np.random.Generator) -> list[Leak]:
    """Draw up to `count` held-out starts at which the log is long enough, and held-out cells for each."""
    days = log.logged_days
    allowed_s = DAYS_ALLOWED[points_a_day] * DAY_S
    starts_s = []
    for start_s in days[1::2]:
        since_s = days[(days >= start_s) & (days < start_s + allowed_s)] - start_s
        if len(since_s) >= MIN_DAYS_LOGGED and since_s[-1] >= MIN_SHARE_LOGGED * allowed_s:
            starts_s.append(start_s)

    leaks = []
    for start_s in rng.permutation(starts_s)[:count]:
        cells = (None,)
        if "cell_voltage_v" in log.rows.signals:
            first_cell = 2 * rng.integers(1, CELLS_APART // 2 + 1)
            cells = tuple(range(first_cell, log.rows.signals["cell_voltage_v"].shape[1] + 1, CELLS_APART))
        leaks.append(Leak(points_a_day, start_s, cells))
    return leaks


def delay_days(alerts: list[Alert], leak: Leak, cell: int | None) -> float | None:
    delays = [
        (alert.first_time.timestamp() - leak.start_s) / DAY_S
        for alert in alerts
        if alert.kind is AlertKind.CELL_DRIFT and alert.cell == cell
    ]
    return min((delay for delay in delays if delay >= 0), default=None)


def score_log(vehicle_id: str, sizes=tuple(DAYS_ALLOWED), starts: int = 5) -> list[dict]:
    """Return a row for each leaking cell of each copy."""
    log = read_log(vehicle_id)
    rng = np.random.default_rng(0)
    leaks = [leak for size in sizes for leak in plan_leaks(log, size, starts, rng)]
    # The unaltered log comes last, so that the pack type's calibration sees the whole of it.
    copies = [*(with_leak(log, leak, rng) for leak in leaks), log.rows]
    return [
        {"log": vehicle_id, "points a month": 30 * leak.points_a_day, "days": delay_days(alerts, leak, cell)}
        for leak, alerts in zip(leaks, alerts_of_copies(log.spec, copies), strict=False)
        for cell in leak.cells
    ]


def score_unaltered(vehicle_id: str) -> dict:
    log = read_log(vehicle_id)
    (alerts,) = alerts_of_copies(log.spec, [log.rows])
    drifts = [alert for alert in alerts if alert.kind is AlertKind.CELL_DRIFT]
    true_drifts = [alert for alert in drifts if alert.cell and alert.cell == TRUE_LEAKS.get(vehicle_id)]
    return {
        "log": vehicle_id,
        "days with data": len(log.logged_days),
        "false alerts": len(drifts) - len(true_drifts),
        "true leak raised": min((f"{alert.first_time:%Y-%m-%d}" for alert in true_drifts), default=""),
    }


def run() -> None:
    rows = [row for vehicle_id in CELL_LOGS + EXTREMES_LOGS for row in score_log(vehicle_id)]
    days = pl.col("days")
    by_size = pl.DataFrame(rows, infer_schema_length=None).group_by("log", "points a month")
    table = by_size.agg(leaks=pl.len(), found=days.count(), median_days=days.median().round(1))
    print(table.sort("log", "points a month"))
    print(pl.DataFrame([score_unaltered(vehicle_id) for vehicle_id in UNALTERED_LOGS]))
