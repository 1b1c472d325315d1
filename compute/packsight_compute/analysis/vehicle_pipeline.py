"""Analyse one vehicle, a block at a time, keeping only what is small."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from packsight_compute.alerts.fleet_rules import last_seen_s
from packsight_compute.alerts.lifecycle import merge_findings
from packsight_compute.analysis.accumulators.balancing import BalancingAccumulator
from packsight_compute.analysis.accumulators.capacity import CapacityAccumulator
from packsight_compute.analysis.accumulators.cells import CELL_SIGNALS, CellAccumulator, CellSample
from packsight_compute.analysis.accumulators.episodes import EpisodeAccumulator
from packsight_compute.analysis.accumulators.habits import HabitAccumulator
from packsight_compute.analysis.accumulators.soc_errors import SocErrorAccumulator
from packsight_compute.analysis.accumulators.wear import WearAccumulator
from packsight_compute.analysis.blocks import Block, VehicleHistory
from packsight_compute.analysis.charges import Models
from packsight_compute.analysis.checkpoint import STATE_VERSION, restore_state, save_state
from packsight_compute.analysis.pack_health import assess_pack
from packsight_compute.analysis.pack_types import PackTypeMember
from packsight_compute.inventory.pack_settings import PackSettings
from packsight_compute.results.freshness import MODEL_VERSION, digest
from packsight_compute.results.schema import VehicleDetail, VehicleSummary
from packsight_ingest.store import Checkpoint, Segment, Store
from packsight_models.alert_rules.findings import Finding
from packsight_models.alert_rules.safety.monitor import SafetyMonitor
from packsight_models.alert_rules.safety.readings import SAFETY_SIGNALS
from packsight_models.calibration.field.calibration import Calibration
from packsight_models.capacity.evidence import CapacityMethod
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats
from packsight_models.preprocessing.episodes import split_episodes
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries, build_equivalent_cell
from packsight_models.protocol.signals import TIME_DTYPE, Telemetry, concatenate
from packsight_models.protocol.timestamps import datetime64_from_unix, datetime_from_unix
from packsight_models.soc.pack_inputs import resistance_scale, rough_soc
from packsight_models.soc.pack_soc import estimate_pack_soc

_SCANNED = tuple(dict.fromkeys(SAFETY_SIGNALS + CELL_SIGNALS))
_WATCHES = (
    "activities",
    "balancing",
    "bms_errors",
    "capacity",
    "cells",
    "habits",
    "onboard_errors",
    "safety",
    "wear",
)
_TRACE_ROWS = 200_000


@dataclass(frozen=True)
class PackTypeModels:
    """What has been learnt of a pack type."""

    calibration: Calibration | None = None
    models: Models = field(default_factory=dict)
    key: tuple[int, ...] = ()
    """The versions that these are."""


@dataclass(frozen=True)
class VehicleAnalysis:
    summary: VehicleSummary
    detail: dict[str, Any]
    """A `VehicleDetail` as it is stored."""
    traces: list[Segment]
    findings: list[Finding]
    checkpoint: Checkpoint | None


def analyse_vehicle(
    store: Store,
    member: PackTypeMember,
    history: VehicleHistory,
    known: PackTypeModels,
    settings: PackSettings,
    resume: bool,
) -> VehicleAnalysis:
    """With `resume` it goes on from its checkpoint, if that still holds, to the very same result."""
    walk, blocks = VehiclePipeline(store, member, history, known, settings), history.blocks
    key = digest(
        STATE_VERSION, MODEL_VERSION, known.key, settings.per_vehicle, member.layout, history.signals
    )
    checkpoint = None
    if resume and (found := store.results.resume(member.vehicle.id, key)):
        checkpoint, state, traces = found
        done = [block for block in blocks if block.reach[1] <= checkpoint.until]
        walk.findings, blocks = restore_state(walk.watches, state), blocks[len(done) :]
        walk.traces = [trace for trace in traces if trace.last_time < datetime64_from_unix(done[-1].end_s)]
    # No row that comes after the last one reaches these.
    settled = [block for block in blocks if block.reach[1] <= history.segments[-1].last_time]
    if settled:
        walk.add(settled)
        state = save_state(walk.watches, walk.findings)
        checkpoint = store.results.write_checkpoint(member.vehicle.id, key, settled[-1].reach[1], state)
    walk.add(blocks[len(settled) :])
    return walk.finish(checkpoint)


class VehiclePipeline:
    """What is carried from one block to the next."""

    def __init__(
        self,
        store: Store,
        member: PackTypeMember,
        history: VehicleHistory,
        known: PackTypeModels,
        settings: PackSettings,
    ) -> None:
        self.store, self.member, self.history = store, member, history
        self.calibration, self.settings, layout = known.calibration, settings, member.layout
        self.traces: list[Segment] = []
        self.findings: list[Finding] = []
        self._unwritten: list[Telemetry] = []
        self.capacity = CapacityAccumulator(member, known.calibration, known.models)
        self.bms_errors, self.onboard_errors = SocErrorAccumulator(), SocErrorAccumulator()
        self.activities, self.wear, self.habits = EpisodeAccumulator(), WearAccumulator(), HabitAccumulator()
        self.cells = CellAccumulator(history.signals.get("cell_voltage_v"))
        self.balancing = BalancingAccumulator(history, settings)
        self.safety = SafetyMonitor(
            settings.safety_limits(layout.chemistry), layout.series, layout.nominal_ah
        )

    @property
    def watches(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in _WATCHES} | {"tracker": self.cells.tracker}

    def add(self, blocks: list[Block]) -> None:
        for block in blocks:
            self._add_block(block)
            if self._unwritten and (block is blocks[-1] or sum(map(len, self._unwritten)) > _TRACE_ROWS):
                rows, self._unwritten = concatenate(self._unwritten), []
                self.traces.append(self.store.results.write_trace(self.member.vehicle.id, rows))

    def _add_block(self, block: Block) -> None:
        layout, sample, own = self.member.layout, None, slice(0, 0)
        if layout.nominal_ah:
            cell_series = build_equivalent_cell(
                self.history.pack_signals(block), layout.series, layout.nominal_ah
            )
            own = slice(*np.searchsorted(cell_series.time_s, [block.start_s, block.end_s]))
            sample = CellSample(cell_series, own, self.cells.cells) if own.start < own.stop else None
        for part in self.history.scan(block, _SCANNED):
            self.findings = merge_findings(self.findings + self.safety.check(part))
            if sample:
                sample.take(part)
        if sample:
            self._add_track(sample, own, block)

    def _add_track(self, sample: CellSample, own: slice, block: Block) -> None:
        cell_series = sample.cell_series
        episodes = split_episodes(cell_series)
        self.activities.add(cell_series, episodes, block)
        self.capacity.add(cell_series, episodes, block)
        profile = guess = resistance = soc = None
        if self.calibration:
            profile = self.calibration.profile_at(
                self.capacity.recent_ah(self.calibration.profile.capacity_ah)
            )
            guess = rough_soc(cell_series, profile)
            overpotential_v = profile.overpotential(guess, cell_series.temperature_c, cell_series.currents_a)
            resistance = resistance_scale(cell_series, overpotential_v)
            soc = self._add_soc(cell_series, own, profile, guess, resistance or 1.0)
            self.balancing.add(cell_series, own, profile, soc, overpotential_v * (resistance or 1.0))
        self.cells.add(sample, profile, guess, resistance or 1.0)
        self.wear.add(cell_series, own, episodes, resistance)
        self.habits.add(cell_series, own, soc)

    def _add_soc(
        self,
        cell_series: EquivalentCellSeries,
        own: slice,
        profile: CellProfile,
        guess: Floats,
        resistance: float,
    ) -> Floats:
        found = estimate_pack_soc(
            cell_series, profile, guess, resistance, self.settings.soc_method, self.settings.trained
        )
        soc, std = found.soc[own], found.soc_std[own]
        self.bms_errors.add(cell_series.time_s[own], cell_series.bms_soc[own] - soc, std)
        self.onboard_errors.add(cell_series.time_s[own], cell_series.onboard_soc[own] - soc, std)
        time = np.round(cell_series.time_s[own] * 1e6).astype(np.int64).astype(TIME_DTYPE)
        trace = {"soc": soc.round(4), "soc_std": std.round(4)}
        trace = {name: values for name, values in trace.items() if np.isfinite(values).any()}
        self._unwritten.append(Telemetry(time, trace))
        return soc

    def finish(self, checkpoint: Checkpoint | None) -> VehicleAnalysis:
        capacity, rated_ah, limits = (
            self.capacity.result(),
            self.member.vehicle.spec.rated_ah,
            self.settings.trend_limits,
        )
        used = [charge for charge in capacity.charges if charge.pooled and not charge.stray]
        swapped_s = max((step.time.timestamp() for step in capacity.steps if step.share > 0), default=None)
        pack = assess_pack(self.cells, self.balancing, limits, rated_ah)
        summary = VehicleSummary(
            model_version=MODEL_VERSION,
            layout=self.member.layout,
            pack_type=self.member.pack_type,
            last_time=datetime_from_unix(last_seen_s(self.member.vehicle)),
            charges_counted=sum(charge.method is CapacityMethod.VOLTAGE for charge in used),
            network_error=capacity.network_error,
            scale=self.calibration.scale if self.calibration else None,
            capacity_ah=capacity.now,
            why_unknown=capacity.why_unknown,
            methods=sorted({charge.method for charge in used}),
            charges_used=len({charge.time for charge in used}),
            hours=self.activities.hours(),
            odometer_km=self.wear.odometer_km,
            km_a_year=self.wear.km_a_year,
            energy=capacity.energy,
            resistance=self.wear.resistance(swapped_s),
            cycles=self.wear.cycles(rated_ah, swapped_s) if rated_ah else None,
            steps=capacity.steps,
            trend=capacity.trend,
            bms_soc_error=self.bms_errors.result(),
            onboard_soc_error=self.onboard_errors.result(),
            soc_method=self.settings.soc_method if self.calibration else None,
            weakest_cells=pack.weakest,
            outlying_cells=pack.outlying,
            pack=pack.health,
            habits=self.habits.result(),
        )
        detail = VehicleDetail(
            charges=capacity.charges, history=capacity.history, cells=pack.cells, cell_weeks=pack.weeks
        )
        stored = detail.model_dump(mode="json") | {"episodes": self.activities.to_json()}
        findings = self.findings + pack.findings + self.bms_errors.findings(limits)
        return VehicleAnalysis(summary, stored, self.traces, findings, checkpoint)
