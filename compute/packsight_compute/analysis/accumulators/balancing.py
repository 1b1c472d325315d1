"""Run the balancing current ratio on a vehicle's batches, where it reports its balancer."""

import numpy as np

from packsight_compute.analysis.blocks import VehicleHistory
from packsight_compute.inventory.pack_settings import PackSettings
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats
from packsight_models.pack.bcr import (
    MIN_BATCH_SOC_SPAN,
    BalancingBatch,
    BatchHealth,
    StaticModel,
    batch_health,
    nominal_balance_a,
    split_batches,
)
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.preprocessing.gaps import Continuity
from packsight_models.protocol.timestamps import datetime64_from_unix, unix_seconds

_RECENT_BATCHES, _BATCHES_A_BLOCK = 8, 4
_LEAST_SHARE_READ = 0.9
_NO_CURRENTS = (
    "It reports balancing flags but no currents. Give the nominal ones with `packsight pack-type --balancer`."
)
_NO_BATCH = "No logged charge or drive has yet run through 30 points between 80% and 30%."
_NOT_HELD = "Its balancer does not hold the cells together, as a passive one never does."


class BalancingAccumulator:
    def __init__(self, history: VehicleHistory, settings: PackSettings) -> None:
        self._history, self._settings, self._reported = history, settings, set(history.signals)
        self._batches, self._passed = np.empty((0, 3, 0)), np.empty(0, bool)

    @property
    def _signal(self) -> str | None:
        flagged = "balancing" in self._reported and self._settings.balancer_a
        return (
            "balance_current_a" if "balance_current_a" in self._reported else "balancing" if flagged else None
        )

    def add(
        self,
        cell_series: EquivalentCellSeries,
        own: slice,
        profile: CellProfile,
        soc: Floats,
        overpotential_v: Floats,
    ) -> None:
        """`soc` is of the rows `own`."""
        if not (self._signal and "cell_voltage_v" in self._reported):
            return
        step_s = np.diff(cell_series.time_s, prepend=cell_series.time_s[0]) * (
            cell_series.continuity == Continuity.LOGGED
        )
        batches = split_batches(
            step_s[own], cell_series.c_rate[own], cell_series.continuity[own] != Continuity.LOGGED
        )
        long = [(a, b) for a, b in batches if np.ptp(np.clip(soc[a:b], 0.3, 0.8)) >= MIN_BATCH_SOC_SPAN]
        for start, stop in long[-_BATCHES_A_BLOCK:]:
            rows = np.arange(own.start + start, own.start + stop)
            if batch := self._read(self._signal, cell_series, rows, step_s[rows]):
                beside_v = (
                    overpotential_v[rows] + profile.hysteresis(soc[start:stop]) * cell_series.hysteresis[rows]
                )
                cells, leader = batch.cell_v.shape[1], self._settings.leader_cell
                model = StaticModel(profile.ocv_v, beside_v, profile.capacity_ah)
                if found := batch_health(
                    batch, model, np.full(cells, soc[start]), leader if leader and leader <= cells else None
                ):
                    self._keep(found, profile.capacity_ah)

    def _keep(self, found: BatchHealth, capacity_ah: float) -> None:
        figures = np.array([[found.bcr, found.weights, found.soh * capacity_ah]])
        earlier = [self._batches] if self._batches.shape[1:] == figures.shape[1:] else []
        self._batches = np.concatenate([*earlier, figures])[-_RECENT_BATCHES:]
        self._passed = np.append(self._passed, found.valid)[-len(self._batches) :]

    def _read(
        self, signal: str, cell_series: EquivalentCellSeries, rows: np.ndarray, step_s: Floats
    ) -> BalancingBatch | None:
        span = (
            datetime64_from_unix(cell_series.time_s[rows[0]]),
            datetime64_from_unix(cell_series.time_s[rows[-1]] + 1e-3),
        )
        part = self._history.read(*span, ["cell_voltage_v", signal])
        part = part.rows(np.isin(unix_seconds(part.time), cell_series.time_s[rows]))
        cell_v, balance = part.signals.get("cell_voltage_v"), part.signals.get(signal)
        if cell_v is None or balance is None or cell_v.shape != balance.shape or len(part) != len(rows):
            return None
        if np.isfinite(cell_v + balance).mean(axis=0).min() < _LEAST_SHARE_READ:
            return None
        nominal_a = self._settings.balancer_a if signal == "balancing" else None
        balance_a = nominal_balance_a(balance, *nominal_a) if nominal_a else np.nan_to_num(balance)
        return BalancingBatch(step_s, cell_series.currents_a[rows, 0], cell_v, balance_a)

    @property
    def valid(self) -> Floats:
        """Each cell's ratio, weight and capacity in the recent batches; none unless most pass the check."""
        return np.asarray(self._batches[self._passed & (2 * self._passed.sum() > len(self._passed))])

    @property
    def why_not(self) -> str | None:
        """None where it is used, and where the vehicle tells nothing of its balancer."""
        if len(self.valid) or not self._reported & {"balancing", "balance_current_a"}:
            return None
        return _NO_CURRENTS if not self._signal else _NOT_HELD if len(self._batches) else _NO_BATCH
