"""Estimate each cell's capacity by the balancing current ratio (BCR), where the balancer is reported."""

from dataclasses import dataclass, field

import numpy as np

from packsight_compute.analysis.block_soc import BlockSoc
from packsight_compute.analysis.blocks import BlockSeries, VehicleHistory
from packsight_compute.inventory.pack_settings import PackSettings
from packsight_models.numerics.arrays import Floats, Ints, Mask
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

_SOC_WINDOW = (0.3, 0.8)
"""The range of SoC over which `batch_health` reads a batch."""

# The values below were chosen by judgement.
_MAX_BATCHES_KEPT = 8
"""The figures rest on this many of the latest batches."""
_MAX_BATCHES_PER_BLOCK = 4
"""Only this many of a block's last batches are read, because each needs every cell's voltage."""
_MIN_VALID_SHARE = 0.9
"""The share of a batch's rows in which every cell needs a voltage and a balancer reading."""

_NO_CURRENTS = (
    "It reports balancing flags but no currents. Give the nominal ones with `packsight pack-type --balancer`."
)
_NO_BATCH = "No logged charge or drive has yet run through 30 points between 80% and 30%."
_CELLS_NOT_HELD = "Its balancer does not hold the cells together, as a passive one never does."


def _no_batches() -> Floats:
    return np.empty((0, 0))


@dataclass(frozen=True)
class BalancingState:
    """The results of the latest batches, oldest first. A batch is one unbroken charge or drive."""

    bcr: Floats = field(default_factory=_no_batches)
    """Each cell's balancing current ratio, shaped (batches, cells)."""
    fusion_weight: Floats = field(default_factory=_no_batches)
    """The weight with which each cell's estimate was fused, shaped (batches, cells)."""
    capacity_ah: Floats = field(default_factory=_no_batches)
    """Each cell's capacity, shaped (batches, cells)."""
    cells_held_together: Mask = field(default_factory=lambda: np.empty(0, bool))
    """For each batch, whether the balancer kept the cells at one SoC, as the method assumes."""

    def select(self, batches: Mask | slice) -> "BalancingState":
        """Return only these batches."""
        return BalancingState(
            bcr=self.bcr[batches],
            fusion_weight=self.fusion_weight[batches],
            capacity_ah=self.capacity_ah[batches],
            cells_held_together=self.cells_held_together[batches],
        )


class BalancingAccumulator:
    """Runs the BCR method on each block's last long batches, and keeps the latest results."""

    def __init__(self, history: VehicleHistory, settings: PackSettings) -> None:
        self._history = history
        self._settings = settings
        self.state = BalancingState()

    @property
    def _balancer_signal(self) -> str | None:
        """The signal that gives the balancing currents. Flags do only if the nominal currents are set."""
        if "balance_current_a" in self._history.signal_widths:
            return "balance_current_a"
        if "balancing" in self._history.signal_widths and self._settings.balancer_a:
            return "balancing"
        return None

    def add(self, series: BlockSeries, soc: BlockSoc) -> None:
        """Take in one block."""
        signal = self._balancer_signal
        if signal is None or "cell_voltage_v" not in self._history.signal_widths:
            return
        cell_series = series.cell_series
        inner = series.inner_rows
        logged = cell_series.continuity == Continuity.LOGGED
        step_s = np.where(logged, np.diff(cell_series.time_s, prepend=cell_series.time_s[0]), 0.0)
        long_batches = [
            (start, stop)
            for start, stop in split_batches(step_s[inner], cell_series.c_rate[inner], ~logged[inner])
            if np.ptp(np.clip(soc.filtered.soc[inner][start:stop], *_SOC_WINDOW)) >= MIN_BATCH_SOC_SPAN
        ]
        for start, stop in long_batches[-_MAX_BATCHES_PER_BLOCK:]:
            rows = np.arange(inner.start + start, inner.start + stop)
            batch = self._read_batch(signal, cell_series, rows, step_s[rows])
            if batch is None:
                continue
            batch_soc = soc.filtered.soc[rows]
            hysteresis_v = soc.profile.hysteresis(batch_soc) * cell_series.hysteresis[rows]
            overpotential_v = soc.overpotential_v[rows] + hysteresis_v
            model = StaticModel(soc.profile.ocv_v, overpotential_v, soc.profile.capacity_ah)
            if health := self._estimate(batch, model, batch_soc[0]):
                self._append(health, soc.profile.capacity_ah)

    def usable_batches(self) -> BalancingState:
        """Return the batches in which the cells were held together, or none unless most were."""
        held = self.state.cells_held_together
        if held.sum() <= len(held) / 2:
            return BalancingState()
        return self.state.select(held)

    @property
    def why_not_used(self) -> str | None:
        """Why the method is not used; None if it is, or if the vehicle reports nothing of its balancer."""
        signals = self._history.signal_widths
        reports_balancer = "balancing" in signals or "balance_current_a" in signals
        if not reports_balancer or len(self.usable_batches().bcr):
            return None
        if self._balancer_signal is None:
            return _NO_CURRENTS
        return _CELLS_NOT_HELD if len(self.state.bcr) else _NO_BATCH

    def _read_batch(
        self, signal: str, cell_series: EquivalentCellSeries, rows: Ints, step_s: Floats
    ) -> BalancingBatch | None:
        """Read every cell's voltage and balancing current at these rows; None if too many are missing."""
        time_s = cell_series.time_s[rows]
        start = datetime64_from_unix(time_s[0])
        end = datetime64_from_unix(time_s[-1]) + np.timedelta64(1, "ms")
        telemetry = self._history.read(start, end, ["cell_voltage_v", signal])
        telemetry = telemetry.rows(np.isin(unix_seconds(telemetry.time), time_s))
        cell_v = telemetry.signals.get("cell_voltage_v")
        balancer = telemetry.signals.get(signal)
        if (
            cell_v is None
            or balancer is None
            or cell_v.shape != balancer.shape
            or len(telemetry) != len(rows)
        ):
            return None
        valid_share_by_cell = np.isfinite(cell_v + balancer).mean(axis=0)
        if valid_share_by_cell.min() < _MIN_VALID_SHARE:
            return None
        if signal == "balancing" and self._settings.balancer_a:
            balance_a = nominal_balance_a(balancer, *self._settings.balancer_a)
        else:
            balance_a = np.nan_to_num(balancer)
        return BalancingBatch(step_s, cell_series.currents_a[rows, 0], cell_v, balance_a)

    def _estimate(self, batch: BalancingBatch, model: StaticModel, start_soc: float) -> BatchHealth | None:
        cell_count = batch.cell_v.shape[1]
        leader_cell = self._settings.leader_cell
        if not leader_cell or leader_cell > cell_count:
            leader_cell = None
        return batch_health(batch, model, np.full(cell_count, start_soc), leader_cell)

    def _append(self, health: BatchHealth, pack_capacity_ah: float) -> None:
        state = self.state
        cell_count = len(health.bcr)
        if state.bcr.shape[1] != cell_count:
            # Batches with another number of cells cannot be compared with this one, and are dropped.
            empty = np.empty((0, cell_count))
            state = BalancingState(bcr=empty, fusion_weight=empty, capacity_ah=empty)
        appended = BalancingState(
            bcr=np.vstack([state.bcr, health.bcr]),
            fusion_weight=np.vstack([state.fusion_weight, health.weights]),
            capacity_ah=np.vstack([state.capacity_ah, health.soh * pack_capacity_ah]),
            cells_held_together=np.append(state.cells_held_together, health.valid),
        )
        self.state = appended.select(slice(-_MAX_BATCHES_KEPT, None))
