"""Analyse one vehicle, a block at a time, keeping only what is small."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from packsight_compute.alerts.fleet_rules import last_seen_s
from packsight_compute.alerts.life import merged
from packsight_compute.analysis.balancing import BalancingWatch
from packsight_compute.analysis.blocks import Block, blocks_of, read_pack_signals, scan_block
from packsight_compute.analysis.bms_errors import BmsErrors
from packsight_compute.analysis.capacity import CapacityWatch
from packsight_compute.analysis.cells import CELL_SIGNALS, CellWatch
from packsight_compute.analysis.charges import Models
from packsight_compute.analysis.habits import HabitWatch
from packsight_compute.analysis.pack_health import judge_pack
from packsight_compute.analysis.pack_types import Member
from packsight_compute.analysis.wear import Wear
from packsight_compute.freshness import MODEL_VERSION
from packsight_compute.pack_settings import PackSettings
from packsight_compute.results import Detail, EpisodeRecord, Summary, utc
from packsight_ingest.store import Segment, Store
from packsight_models.arrays import Floats
from packsight_models.capacity.evidence import Method
from packsight_models.cell.profile import CellProfile
from packsight_models.field.calibration import Calibration
from packsight_models.field.episodes import Activity, Episode, split_episodes
from packsight_models.field.filtering import first_guess, resistance_scale
from packsight_models.field.pack_soc import estimate_soc
from packsight_models.field.track import Track, build_track
from packsight_models.findings import Finding
from packsight_models.safety.monitor import SafetyMonitor
from packsight_models.safety.readings import SAFETY_SIGNALS
from packsight_models.signals import TIME_DTYPE

_SCANNED = tuple(dict.fromkeys(SAFETY_SIGNALS + CELL_SIGNALS))


@dataclass(frozen=True)
class TypeKnowledge:
    """What has been learnt of a pack type."""

    calibration: Calibration | None = None
    models: Models = field(default_factory=dict)


@dataclass(frozen=True)
class Analysis:
    summary: Summary
    detail: Detail
    traces: list[Segment]
    findings: list[Finding]


def analyse_vehicle(store: Store, member: Member, known: TypeKnowledge, settings: PackSettings) -> Analysis:
    walk = _Walk(store, member, known, settings)
    for block in blocks_of(store.segments(member.vehicle.id)):
        walk.add(block)
    return walk.finish()


class _Walk:
    """What is carried from one block to the next."""

    def __init__(self, store: Store, member: Member, known: TypeKnowledge, settings: PackSettings) -> None:
        self.store, self.member, self.calibration, self.settings = store, member, known.calibration, settings
        self.episodes: list[EpisodeRecord] = []
        self.traces: list[Segment] = []
        self.findings: list[Finding] = []
        self.capacity = CapacityWatch(member, known.calibration, known.models)
        self.onboard_errors = BmsErrors()
        self.bms_errors, self.wear, self.habits = BmsErrors(), Wear(), HabitWatch()
        self.cells, self.balancing = (
            CellWatch(member.vehicle.cells),
            BalancingWatch(store, member.vehicle.id, settings),
        )
        layout = member.layout
        self.safety = SafetyMonitor(
            settings.safety_limits(layout.chemistry), layout.series, layout.nominal_ah
        )

    def add(self, block: Block) -> None:
        vehicle_id, layout = self.member.vehicle.id, self.member.layout
        track, own = None, slice(0, 0)
        if layout.nominal_ah:
            track = build_track(
                read_pack_signals(self.store, vehicle_id, block), layout.series, layout.nominal_ah
            )
            own = slice(*np.searchsorted(track.time_s, [block.start_s, block.end_s]))
            track = track if own.start < own.stop else None
        if track:
            self.cells.begin_block(track, own)
        for part in scan_block(self.store, vehicle_id, block, _SCANNED):
            self.findings = merged(self.findings + self.safety.check(part))
            if track:
                self.cells.take(part)
        if track:
            self._add_track(track, own, block)

    def _add_track(self, track: Track, own: slice, block: Block) -> None:
        episodes = split_episodes(track)
        self.episodes += [_record(track, e) for e in episodes if block.holds(track.time_s[e.stop - 1])]
        self.capacity.add(track, episodes, block)
        profile = guess = resistance = soc = None
        if self.calibration:
            profile = self.calibration.profile_at(
                self.capacity.recent_ah(self.calibration.profile.capacity_ah)
            )
            guess = first_guess(track, profile)
            overpotential_v = profile.overpotential(guess, track.temperature_c, track.currents_a)
            resistance = resistance_scale(track, overpotential_v)
            soc = self._add_soc(track, own, profile, guess, resistance or 1.0)
            self.balancing.add(track, own, profile, soc, overpotential_v * (resistance or 1.0))
        self.cells.end_block(profile, guess, resistance or 1.0)
        self.wear.add(track, own, episodes, resistance)
        self.habits.add(track, own, soc)

    def _add_soc(
        self, track: Track, own: slice, profile: CellProfile, guess: Floats, resistance: float
    ) -> Floats:
        found = estimate_soc(
            track, profile, guess, resistance, self.settings.soc_method, self.settings.trained
        )
        soc, std = found.soc[own], found.soc_std[own]
        self.bms_errors.add(track.time_s[own], track.bms_soc[own] - soc, std)
        self.onboard_errors.add(track.time_s[own], track.onboard_soc[own] - soc, std)
        time = np.round(track.time_s[own] * 1e6).astype(np.int64).astype(TIME_DTYPE)
        trace = {"soc": soc.round(4), "soc_std": std.round(4)}
        trace = {name: values for name, values in trace.items() if np.isfinite(values).any()}
        self.traces.append(self.store.results.write_trace(self.member.vehicle.id, time, trace))
        return soc

    def finish(self) -> Analysis:
        capacity, rated_ah, limits = (
            self.capacity.result(),
            self.member.vehicle.spec.rated_ah,
            self.settings.trend_limits,
        )
        used = [charge for charge in capacity.charges if charge.pooled and not charge.stray]
        swapped_s = max((step.time.timestamp() for step in capacity.steps if step.share > 0), default=None)
        hours: Counter[Activity] = Counter()
        for episode in self.episodes:
            hours[episode.activity] += int((episode.end - episode.start).total_seconds())
        pack = judge_pack(self.cells, self.balancing, limits, rated_ah)
        summary = Summary(
            model_version=MODEL_VERSION,
            layout=self.member.layout,
            pack_type=self.member.pack_type,
            last_time=utc(last_seen_s(self.member.vehicle)),
            charges_counted=sum(charge.method is Method.VOLTAGE for charge in used),
            network_error=capacity.network_error,
            scale=self.calibration.scale if self.calibration else None,
            capacity_ah=capacity.now,
            why_unknown=capacity.why_unknown,
            methods=sorted({charge.method for charge in used}),
            charges_used=len({charge.time for charge in used}),
            hours={activity: round(total_s / 3600, 2) for activity, total_s in hours.items()},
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
        detail = Detail(
            charges=capacity.charges,
            history=capacity.history,
            cells=pack.cells,
            cell_weeks=pack.weeks,
            episodes=self.episodes,
        )
        return Analysis(
            summary, detail, self.traces, self.findings + pack.findings + self.bms_errors.findings(limits)
        )


def _record(track: Track, episode: Episode) -> EpisodeRecord:
    first, last = episode.start, episode.stop - 1
    charge_ah = round(float(track.charge_ah[last] - track.charge_ah[first]), 3)
    return EpisodeRecord(
        activity=episode.activity,
        start=utc(track.time_s[first]),
        end=utc(track.time_s[last]),
        charge_ah=charge_ah,
    )
