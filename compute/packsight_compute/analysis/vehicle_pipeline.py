"""Analyse one vehicle, a block at a time, keeping only small summaries of each block.

`analyse_vehicle` lists the stages, and `VehiclePipeline.add_block` lists what is done with each block.
See docs/reference/analysis.md.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from packsight_compute.alerts.fleet_rules import last_seen_s
from packsight_compute.analysis.accumulators.balancing import BalancingAccumulator
from packsight_compute.analysis.accumulators.capacity import CapacityAccumulator, CapacityResult
from packsight_compute.analysis.accumulators.cell_sample import CELL_SIGNALS, CellSample
from packsight_compute.analysis.accumulators.cells import CellAccumulator
from packsight_compute.analysis.accumulators.degradation import DegradationAccumulator, DegradationResult
from packsight_compute.analysis.accumulators.episodes import EpisodeAccumulator
from packsight_compute.analysis.accumulators.habits import HabitAccumulator
from packsight_compute.analysis.accumulators.probes import ProbeAccumulator
from packsight_compute.analysis.accumulators.soc_errors import SocErrorAccumulator
from packsight_compute.analysis.accumulators.wear import WearAccumulator
from packsight_compute.analysis.block_soc import (
    BlockSoc,
    SocTraceWriter,
    estimate_block_soc,
    rescale_block_soc,
)
from packsight_compute.analysis.blocks import Block, BlockSeries, VehicleHistory
from packsight_compute.analysis.charges import voltage_limits
from packsight_compute.analysis.checkpoint import PipelineState, checkpoint_key
from packsight_compute.analysis.pack_health import PackAssessment, assess_pack
from packsight_compute.analysis.pack_type_models import PackTypeModels
from packsight_compute.analysis.pack_types import PackTypeMember
from packsight_compute.analysis.state_codec import decode_state, encode_state
from packsight_compute.inventory.pack_settings import PackSettings
from packsight_compute.results.freshness import MODEL_VERSION
from packsight_compute.results.schema import VehicleDetail, VehicleSummary
from packsight_ingest.store import Checkpoint, Segment, Store
from packsight_models.alert_rules.findings import Finding
from packsight_models.capacity.evidence import CapacityMethod
from packsight_models.preprocessing.episodes import split_episodes
from packsight_models.protocol.timestamps import datetime_from_unix


@dataclass(frozen=True)
class VehicleResult:
    """The figures and findings of one vehicle."""

    summary: VehicleSummary
    detail: dict[str, Any]
    """A `VehicleDetail` in the form in which it is stored."""
    findings: list[Finding]


@dataclass(frozen=True)
class VehicleAnalysis:
    """A vehicle's result, with the files that were written for it. The catalog does not list them yet."""

    result: VehicleResult
    soc_traces: list[Segment]
    checkpoint: Checkpoint | None


def analyse_vehicle(
    store: Store,
    member: PackTypeMember,
    history: VehicleHistory,
    models: PackTypeModels,
    settings: PackSettings,
    resume: bool,
) -> VehicleAnalysis:
    """Analyse a vehicle's history.

    Args:
        store: Where the SoC trace and the checkpoint are written.
        member: The vehicle and its layout.
        history: The vehicle's rows.
        models: The cell profile and capacity models of its pack type.
        settings: The operator's settings for its pack type.
        resume: Whether to start from the vehicle's checkpoint, if that is still valid. The result is the
            same either way.
    """
    vehicle_id = member.vehicle.id
    trace_writer = SocTraceWriter(store, vehicle_id)
    pipeline = VehiclePipeline(member, history, models, settings, trace_writer)
    key = checkpoint_key(member.layout, history, models, settings)
    blocks = history.blocks
    checkpoint = None

    # Stage 1: skip the blocks that a valid checkpoint covers.
    saved = store.results.resume(vehicle_id, key) if resume else None
    if saved:
        checkpoint, encoded_state, saved_traces = saved
        covered_blocks, blocks = _split_blocks(blocks, checkpoint.until)
        pipeline.restore(decode_state(PipelineState, encoded_state))
        trace_writer.reuse(saved_traces, until_s=covered_blocks[-1].end_s)

    # Stage 2: add the blocks that no newer row can reach, and save a checkpoint after them.
    closed_blocks, open_blocks = _split_blocks(blocks, history.segments[-1].last_time)
    if closed_blocks:
        pipeline.add_blocks(closed_blocks)
        encoded_state = encode_state(pipeline.snapshot())
        until = closed_blocks[-1].margin_end
        checkpoint = store.results.write_checkpoint(vehicle_id, key, until, encoded_state)

    # Stage 3: add the newest blocks, which the next analysis will read again.
    pipeline.add_blocks(open_blocks)

    # Stage 4: turn what was accumulated into figures and findings.
    return VehicleAnalysis(pipeline.result(), trace_writer.segments, checkpoint)


def _split_blocks(blocks: list[Block], time: np.datetime64) -> tuple[list[Block], list[Block]]:
    """Split the blocks into those whose margin has ended by `time`, and the rest."""
    ended = [block for block in blocks if block.margin_end <= time]
    return ended, blocks[len(ended) :]


class VehiclePipeline:
    """Feeds a vehicle's blocks, in time order, to each accumulator."""

    def __init__(
        self,
        member: PackTypeMember,
        history: VehicleHistory,
        models: PackTypeModels,
        settings: PackSettings,
        trace_writer: SocTraceWriter,
    ) -> None:
        self._member = member
        self._history = history
        self._calibration = models.calibration
        self._profile_note = models.profile_note
        self._settings = settings
        self._trace_writer = trace_writer

        self._episodes = EpisodeAccumulator()
        self._capacity = CapacityAccumulator(member, models, settings)
        self._degradation = DegradationAccumulator(member.layout)
        self._bms_soc_errors = SocErrorAccumulator()
        self._onboard_soc_errors = SocErrorAccumulator()
        self._balancing = BalancingAccumulator(history, settings)
        self._cells = CellAccumulator(history.signal_widths.get("cell_voltage_v", 0))
        self._wear = WearAccumulator(member.vehicle.pack_changed)
        self._habits = HabitAccumulator()
        self._probes = ProbeAccumulator(history)

    def add_blocks(self, blocks: list[Block]) -> None:
        """Add the blocks, and end the SoC trace's file with them, so that a checkpoint can follow."""
        for block in blocks:
            self.add_block(block)
        self._trace_writer.flush()

    def add_block(self, block: Block) -> None:
        """Take in one block, which must be later than all before it."""
        self._probes.add(block)
        series = self._read_series(block)
        if series is None:
            return
        cell_sample = CellSample(series, self._cells.cell_count)
        for rows in self._history.scan(block, CELL_SIGNALS):
            cell_sample.fill_from(rows)
        self._episodes.add(series)
        self._capacity.add(series.cell_series, series.episodes, block)
        self._degradation.add(series)

        soc = self._estimate_soc(series)
        if soc:
            self._trace_writer.add(series, soc)
            self._compare_reported_soc(series, soc)
            self._balancing.add(series, soc)
        self._cells.add(cell_sample, soc)
        self._wear.add(series, soc.measured_resistance_scale if soc else None)
        self._habits.add(series, soc.soc if soc else None)

    def _read_series(self, block: Block) -> BlockSeries | None:
        """Read the block as an equivalent cell; None if it has no current or the pack's size is unknown."""
        layout = self._member.layout
        if not layout.nominal_ah:
            return None
        cell_series = self._history.equivalent_cell(block, layout.series, layout.nominal_ah)
        start, stop = np.searchsorted(cell_series.time_s, [block.start_s, block.end_s])
        if start == stop:
            return None
        return BlockSeries(block, cell_series, slice(start, stop), split_episodes(cell_series))

    def _estimate_soc(self, series: BlockSeries) -> BlockSoc | None:
        """Estimate the SoC at the pack's recent capacity; None if its type has no cell profile."""
        if not self._calibration:
            return None
        capacity_ah = self._capacity.recent_capacity_ah(self._calibration.profile.capacity_ah)
        soc = estimate_block_soc(series, self._calibration.profile_at(capacity_ah), self._settings)
        fused_ah = self._capacity.capacity_at(float(np.median(series.cell_series.time_s[series.inner_rows])))
        limits = voltage_limits(self._member.layout, self._settings)
        return rescale_block_soc(soc, series, self._calibration, fused_ah, limits, self._settings)

    def _compare_reported_soc(self, series: BlockSeries, soc: BlockSoc) -> None:
        cell_series = series.cell_series
        rows = series.inner_rows
        time_s = cell_series.time_s[rows]
        self._bms_soc_errors.add(time_s, cell_series.bms_soc[rows] - soc.soc, soc.soc_std)
        self._onboard_soc_errors.add(time_s, cell_series.onboard_soc[rows] - soc.soc, soc.soc_std)

    def snapshot(self) -> PipelineState:
        """Return the state so far. It is not a copy, so encode it before adding another block."""
        return PipelineState(
            episodes=self._episodes.state,
            capacity=self._capacity.state,
            degradation=self._degradation.state,
            bms_soc_errors=self._bms_soc_errors.state,
            onboard_soc_errors=self._onboard_soc_errors.state,
            balancing=self._balancing.state,
            cell_voltages=self._cells.state,
            cell_tracker=self._cells.tracker.snapshot(),
            wear=self._wear.state,
            habits=self._habits.state,
            probes=self._probes.state,
        )

    def restore(self, state: PipelineState) -> None:
        """Continue from a state that `snapshot` returned."""
        self._episodes.state = state.episodes
        self._capacity.state = state.capacity
        self._degradation.state = state.degradation
        self._bms_soc_errors.state = state.bms_soc_errors
        self._onboard_soc_errors.state = state.onboard_soc_errors
        self._balancing.state = state.balancing
        self._cells.state = state.cell_voltages
        self._cells.tracker.restore(state.cell_tracker)
        self._wear.state = state.wear
        self._habits.state = state.habits
        self._probes.state = state.probes

    def result(self) -> VehicleResult:
        """Fuse the capacity evidence, assess the cells, and run the trend rules."""
        limits = self._settings.trend_limits
        capacity = self._capacity.result()
        degradation = self._degradation.result(capacity.last_pack_swap_s)
        pack = assess_pack(self._cells, self._balancing, limits, self._member.vehicle.spec.rated_ah)
        detail = VehicleDetail(
            charges=capacity.charges,
            history=capacity.history,
            cells=pack.cells,
            cell_weeks=pack.weeks,
            voltage_curves=degradation.curves,
        )
        return VehicleResult(
            summary=self._summarise(capacity, degradation, pack),
            detail=detail.model_dump(mode="json") | {"episodes": self._episodes.to_json()},
            findings=pack.findings + self._probes.findings(limits) + self._bms_soc_errors.findings(limits),
        )

    def _summarise(
        self, capacity: CapacityResult, degradation: DegradationResult, pack: PackAssessment
    ) -> VehicleSummary:
        vehicle = self._member.vehicle
        rated_ah = vehicle.spec.rated_ah
        fused_charges = capacity.fused_charges
        pack_swap_s = capacity.last_pack_swap_s
        scale = self._calibration.scale if self._calibration else None
        return VehicleSummary(
            model_version=MODEL_VERSION,
            layout=self._member.layout,
            pack_type=self._member.pack_type,
            last_time=datetime_from_unix(last_seen_s(vehicle)),
            scale=scale,
            profile_note=self._profile_note,
            rating=self._settings.stated_rating(scale),
            capacity_ah=capacity.latest,
            why_unknown=capacity.why_unknown,
            bms_capacity_ah=capacity.bms_capacity_ah,
            soc_scale_changes=capacity.soc_scale_changes,
            peer_index=capacity.peer_index,
            methods=sorted({charge.method for charge in fused_charges}),
            charges_used=len({charge.time for charge in fused_charges if not charge.is_from_drives}),
            charges_counted=sum(charge.method is CapacityMethod.VOLTAGE for charge in fused_charges),
            network_error=capacity.network_error,
            hours=self._episodes.hours(),
            odometer_km=self._wear.odometer_km,
            km_a_year=self._wear.km_a_year,
            energy=capacity.energy,
            resistance=self._wear.resistance(pack_swap_s),
            cycles=self._wear.cycles(rated_ah, pack_swap_s) if rated_ah else None,
            degradation=degradation.modes,
            steps=capacity.steps,
            trend=capacity.monthly_trend,
            bms_soc_error=self._bms_soc_errors.result(),
            onboard_soc_error=self._onboard_soc_errors.result(),
            soc_method=self._settings.soc_method if self._calibration else None,
            weakest_cells=pack.weakest_cells,
            outlying_cells=pack.outlying_cells,
            pack=pack.health,
            habits=self._habits.result(),
        )
