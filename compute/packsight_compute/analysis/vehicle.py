"""Analyse one vehicle, a block at a time, keeping only what is small."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from packsight_compute.analysis.blocks import Block, blocks_of, read_pack_signals, scan_cells
from packsight_compute.analysis.bms_errors import BmsErrors
from packsight_compute.analysis.capacity import CapacityWatch
from packsight_compute.analysis.cells import CellWatch
from packsight_compute.analysis.charges import Models
from packsight_compute.analysis.pack_types import Member
from packsight_compute.analysis.wear import Wear
from packsight_compute.freshness import MODEL_VERSION
from packsight_compute.pack_settings import PackSettings
from packsight_compute.results import Detail, EpisodeRecord, Summary, utc
from packsight_ingest.store import Segment, Store
from packsight_models.arrays import Floats
from packsight_models.cell.profile import CellProfile
from packsight_models.field.calibration import Calibration
from packsight_models.field.episodes import Activity, split_episodes
from packsight_models.field.filtering import first_guess, resistance_scale, shared_steps
from packsight_models.field.pack_soc import estimate_soc
from packsight_models.field.track import Track, build_track
from packsight_models.signals import TIME_DTYPE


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


def analyse_vehicle(store: Store, member: Member, known: TypeKnowledge, settings: PackSettings) -> Analysis:
    walk = _Walk(store, member, known, settings)
    if member.layout.nominal_ah:
        for block in blocks_of(store.segments(member.vehicle.id)):
            walk.add(block, member.layout.nominal_ah)
    return walk.finish()


class _Walk:
    """What is carried from one block to the next."""

    def __init__(self, store: Store, member: Member, known: TypeKnowledge, settings: PackSettings) -> None:
        self.store, self.member, self.calibration, self.settings = store, member, known.calibration, settings
        self.episodes: list[EpisodeRecord] = []
        self.traces: list[Segment] = []
        self.capacity = CapacityWatch(member, known.calibration, known.models)
        self.bms_errors, self.wear = BmsErrors(), Wear()
        self.cells = CellWatch(member.vehicle.cells) if member.vehicle.cells else None

    def add(self, block: Block, nominal_ah: float) -> None:
        vehicle_id = self.member.vehicle.id
        track = build_track(
            read_pack_signals(self.store, vehicle_id, block), self.member.layout.series, nominal_ah
        )
        own = slice(*np.searchsorted(track.time_s, [block.start_s, block.end_s]))
        if own.start == own.stop:
            return
        episodes = split_episodes(track)
        self.episodes += [
            EpisodeRecord(
                activity=episode.activity,
                start=utc(track.time_s[episode.start]),
                end=utc(track.time_s[episode.stop - 1]),
                charge_ah=round(float(track.charge_ah[episode.stop - 1] - track.charge_ah[episode.start]), 3),
            )
            for episode in episodes
            if block.holds(track.time_s[episode.stop - 1])
        ]
        self.capacity.add(track, episodes, block)
        model = resistance = None
        if self.calibration:
            profile = self.calibration.profile_at(
                self.capacity.recent_ah(self.calibration.profile.capacity_ah)
            )
            guess = first_guess(track, profile)
            overpotential_v = profile.overpotential(guess, track.temperature_c, track.currents_a)
            resistance = resistance_scale(track, overpotential_v)
            soc = self._add_soc(track, own, profile, guess, resistance or 1.0)
            if self.cells:
                model = (
                    profile,
                    shared_steps(track, profile, guess, overpotential_v * (resistance or 1.0)).matrix()[own],
                    soc,
                )
        self.wear.add(track, own, episodes, resistance)
        if self.cells:
            self.cells.add_block(
                scan_cells(self.store, vehicle_id, block), track.time_s[own], track.calm[own], model
            )

    def _add_soc(
        self, track: Track, own: slice, profile: CellProfile, guess: Floats, resistance: float
    ) -> Floats:
        found = estimate_soc(
            track, profile, guess, resistance, self.settings.soc_method, self.settings.trained
        )
        soc, std = found.soc[own], found.soc_std[own]
        self.bms_errors.add(track.bms_soc[own] - soc)
        time = np.round(track.time_s[own] * 1e6).astype(np.int64).astype(TIME_DTYPE)
        trace = {"soc": soc.round(4), "soc_std": std.round(4)}
        trace = {name: values for name, values in trace.items() if np.isfinite(values).any()}
        self.traces.append(self.store.results.write_trace(self.member.vehicle.id, time, trace))
        return soc

    def finish(self) -> Analysis:
        capacity, rated_ah = self.capacity.result(), self.member.vehicle.spec.rated_ah
        used = [charge for charge in capacity.charges if charge.pooled and not charge.stray]
        swapped_s = max((step.time.timestamp() for step in capacity.steps if step.share > 0), default=None)
        hours: Counter[Activity] = Counter()
        for episode in self.episodes:
            hours[episode.activity] += int((episode.end - episode.start).total_seconds())
        ranking, cells = (self.cells and self.cells.result()) or (None, [])
        summary = Summary(
            model_version=MODEL_VERSION,
            layout=self.member.layout,
            pack_type=self.member.pack_type,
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
            soc_method=self.settings.soc_method if self.calibration else None,
            weakest_cells=ranking.weakest if ranking else [],
            outlying_cells=ranking.standing_out if ranking else [],
        )
        detail = Detail(
            charges=capacity.charges, history=capacity.history, cells=cells, episodes=self.episodes
        )
        return Analysis(summary, detail, self.traces)
