"""Analyse one vehicle, a block at a time, keeping only what is small."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from packsight_compute.analysis.blocks import Block, blocks_of, read_pack_signals, scan_cells
from packsight_compute.analysis.bms_errors import BmsErrors
from packsight_compute.analysis.cells import CellWatch
from packsight_compute.analysis.pack_types import Member
from packsight_compute.freshness import MODEL_VERSION
from packsight_compute.pack_settings import PackSettings
from packsight_compute.results import (
    CapacityPoint,
    Charge,
    Detail,
    EpisodeRecord,
    Estimate,
    Summary,
    utc,
)
from packsight_ingest.store import Segment, Store
from packsight_models.arrays import Floats
from packsight_models.capacity.evidence import CapacityEvidence, Method, count_by_bms, count_by_voltage
from packsight_models.capacity.verdict import Unknown, judge_capacity
from packsight_models.cell.profile import CellProfile
from packsight_models.field.calibration import Calibration
from packsight_models.field.continuity import seconds
from packsight_models.field.episodes import Activity, split_episodes
from packsight_models.field.filtering import first_guess, shared_steps
from packsight_models.field.pack_soc import estimate_soc
from packsight_models.field.stretches import charge_spans, charge_stretches
from packsight_models.field.track import Track, build_track
from packsight_models.signals import TIME_DTYPE

_HISTORY_STEP_S = 7 * 86400
_RECENT_CHARGES = 30
_NO_SIZE = "Nothing tells the size of this pack: import it again with --rated-ah, or with the BMS's SoC."


@dataclass(frozen=True)
class Analysis:
    summary: Summary
    detail: Detail
    traces: list[Segment]


def analyse_vehicle(
    store: Store, member: Member, calibration: Calibration | None, settings: PackSettings
) -> Analysis:
    walk = _Walk(store, member, calibration, settings)
    if member.layout.nominal_ah:
        for block in blocks_of(store.segments(member.vehicle.id)):
            walk.add(block, member.layout.nominal_ah)
    return walk.finish()


class _Walk:
    """What is carried from one block to the next."""

    def __init__(
        self, store: Store, member: Member, calibration: Calibration | None, settings: PackSettings
    ) -> None:
        self.store, self.member, self.calibration, self.settings = store, member, calibration, settings
        self.episodes: list[EpisodeRecord] = []
        self.evidence: list[CapacityEvidence] = []
        self.charges_seen = 0
        self.odometer_km: float | None = None
        self.bms_errors = BmsErrors()
        self.traces: list[Segment] = []
        self.cells = CellWatch(member.vehicle.cells) if member.vehicle.cells else None

    def add(self, block: Block, nominal_ah: float) -> None:
        vehicle_id = self.member.vehicle.id
        track = build_track(
            read_pack_signals(self.store, vehicle_id, block), self.member.layout.series, nominal_ah
        )
        own = slice(*np.searchsorted(track.time_s, [block.start_s, block.end_s]))
        if own.start == own.stop:
            return
        self._add_charges(track, block)
        if len(odometer_km := track.odometer_km[own][np.isfinite(track.odometer_km[own])]):
            self.odometer_km = float(odometer_km[-1])
        model = self._add_soc(track, own, self.calibration) if self.calibration else None
        if self.cells:
            self.cells.add_block(
                scan_cells(self.store, vehicle_id, block), track.time_s[own], track.calm[own], model
            )

    def _add_charges(self, track: Track, block: Block) -> None:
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
        spans = [span for span in charge_spans(track, episodes) if block.holds(track.time_s[span[1]])]
        self.charges_seen += len(spans)
        for charge in charge_stretches(track, spans):
            by_voltage = count_by_voltage(charge, self.calibration) if self.calibration else None
            self.evidence += [item for item in (by_voltage, count_by_bms(charge)) if item]

    def _add_soc(
        self, track: Track, own: slice, calibration: Calibration
    ) -> tuple[CellProfile, Floats, Floats]:
        recent = [item.capacity_ah for item in self.evidence if item.method is Method.VOLTAGE][
            -_RECENT_CHARGES:
        ]
        capacity_ah = float(np.median([*recent, calibration.profile.capacity_ah]))
        profile = calibration.profile_at(capacity_ah)
        guess = first_guess(track, profile)
        steps = shared_steps(track, profile, guess).matrix()[own]
        found = estimate_soc(track, profile, guess, self.settings.soc_method, self.settings.trained)
        soc, std = found.soc[own], found.soc_std[own]
        self.bms_errors.add(track.bms_soc[own] - soc)
        time = np.round(track.time_s[own] * 1e6).astype(np.int64).astype(TIME_DTYPE)
        trace = {"soc": soc.round(4), "soc_std": std.round(4)}
        trace = {name: values for name, values in trace.items() if np.isfinite(values).any()}
        self.traces.append(self.store.results.write_trace(self.member.vehicle.id, time, trace))
        return profile, steps, soc

    def finish(self) -> Analysis:
        vehicle, scale = self.member.vehicle, self.calibration.scale if self.calibration else None
        now_s = float(seconds(np.array([vehicle.last_time]))[0])
        since_s = self.evidence[0].time_s if self.evidence else now_s
        weeks_s = np.append(np.arange(since_s, now_s, _HISTORY_STEP_S), now_s)
        verdict = judge_capacity(
            self.evidence, self.charges_seen, self.calibration, vehicle.spec.rated_ah, weeks_s
        )
        if isinstance(verdict, Unknown):
            why_unknown = verdict.reason if self.member.layout.nominal_ah else _NO_SIZE
            history, stray = [], [False] * len(self.evidence)
        else:
            rows = zip(verdict.time_s, verdict.value_ah, verdict.low_ah, verdict.high_ah, strict=True)
            history = [CapacityPoint(time=utc(t), value=v, low=low, high=high) for t, v, low, high in rows]
            why_unknown, stray = None, verdict.stray
        charges = [
            Charge.model_validate(vars(item) | {"time": utc(item.time_s), "stray": aside})
            for item, aside in zip(self.evidence, stray, strict=True)
        ]
        hours: Counter[Activity] = Counter()
        for episode in self.episodes:
            hours[episode.activity] += int((episode.end - episode.start).total_seconds())
        ranking, cells = (self.cells and self.cells.result()) or (None, [])
        summary = Summary(
            model_version=MODEL_VERSION,
            layout=self.member.layout,
            pack_type=self.member.pack_type,
            scale=scale,
            capacity_ah=Estimate.model_validate(vars(history[-1])) if history else None,
            why_unknown=why_unknown,
            methods=sorted({charge.method for charge in charges}),
            charges_used=len({charge.time for charge in charges if not charge.stray}),
            hours={activity: round(total_s / 3600, 2) for activity, total_s in hours.items()},
            odometer_km=self.odometer_km,
            bms_soc_error=self.bms_errors.result(),
            soc_method=self.settings.soc_method if self.calibration else None,
            weakest_cells=ranking.weakest if ranking else [],
            outlying_cells=ranking.standing_out if ranking else [],
        )
        return Analysis(
            summary,
            Detail(charges=charges, history=history, cells=cells, episodes=self.episodes),
            self.traces,
        )
