"""Analyse altered copies of the real logs, each as a vehicle of its own."""

import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from benchmarks.drive_data import DATA
from benchmarks.field_data import VEHICLES
from packsight import open_fleet
from packsight_compute.alerts.alert import Alert
from packsight_compute.alerts.lifecycle import list_alerts
from packsight_compute.analysis.blocks import VehicleHistory
from packsight_ingest.store import Store
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import DAY_S, unix_seconds


@dataclass(frozen=True)
class RealLog:
    """One real vehicle's rows, as they are stored after an import."""

    spec: PackSpec
    rows: Telemetry

    @property
    def time_s(self) -> np.ndarray:
        return unix_seconds(self.rows.time)

    @property
    def logged_days(self) -> np.ndarray:
        """The midnights that begin the days with data."""
        return np.unique(self.time_s // DAY_S) * DAY_S

    def altered(self, until_s: float, **signals: np.ndarray) -> Telemetry:
        """Return the rows before a time, with these signals replaced."""
        return Telemetry(self.rows.time, {**self.rows.signals, **signals}).rows(self.time_s < until_s)


@cache
def read_log(vehicle_id: str) -> RealLog:
    path, options = VEHICLES[vehicle_id]
    with tempfile.TemporaryDirectory() as folder:
        with open_fleet(folder, create=True) as fleet:
            fleet.import_files(DATA / "field" / path, vehicle=vehicle_id, **options)
        with Store(folder) as store:
            history = VehicleHistory(store, vehicle_id)
            end = history.segments[-1].last_time + np.timedelta64(1, "s")
            rows = history.read(history.segments[0].first_time, end, list(history.signal_widths))
            (vehicle,) = store.vehicles()
            return RealLog(vehicle.spec, rows)


def alerts_of_copies(spec: PackSpec, copies: Iterable[Telemetry]) -> list[list[Alert]]:
    """Store and analyse each copy, and return its alerts."""
    with tempfile.TemporaryDirectory() as folder, Store(folder, create=True) as store:
        names = []
        for number, rows in enumerate(copies):
            names.append(f"copy-{number}")
            store.write(names[-1], [rows], spec, simulated=True)
        with open_fleet(folder) as fleet:
            report = fleet.analyze()
        if report.failed:
            raise RuntimeError(str(report))
        return [list_alerts(store, name) for name in names]
