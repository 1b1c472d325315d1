"""Gather a vehicle's capacity evidence, and turn it into the figures that are stored."""

from dataclasses import dataclass, field

import numpy as np

from packsight_compute.analysis.blocks import Block
from packsight_compute.analysis.charges import (
    Models,
    count_charges,
    learned_bias_std,
    profile_of,
    read_charges,
)
from packsight_compute.analysis.pack_types import Member
from packsight_compute.records import workshop_evidence
from packsight_compute.results import CapacityPoint, CapacityStep, Charge, Energy, Estimate, utc
from packsight_models.capacity.evidence import CapacityEvidence, Method
from packsight_models.capacity.verdict import Unknown, judge_capacity, without_echoes
from packsight_models.field.calibration import Calibration
from packsight_models.field.charge_pieces import charge_pieces
from packsight_models.field.continuity import seconds
from packsight_models.field.episodes import Episode
from packsight_models.field.track import Track

_HISTORY_STEP_S = 7 * 86400
_WEEKS_A_MONTH = 4
_RECENT_CHARGES = 30
_NO_SIZE = "Nothing tells the size of this pack: import it again with --rated-ah, or with the BMS's SoC."


@dataclass(frozen=True)
class Capacity:
    charges: list[Charge]
    why_unknown: str | None = None
    history: list[CapacityPoint] = field(default_factory=list)
    steps: list[CapacityStep] = field(default_factory=list)
    energy: Energy | None = None

    @property
    def now(self) -> Estimate | None:
        return Estimate.model_validate(vars(self.history[-1])) if self.history else None

    @property
    def network_error(self) -> float | None:
        echoes = [c.capacity_ah for c in self.charges if c.method is Method.NETWORK and not c.pooled][-10:]
        return (
            round(float(np.median(echoes)) / self.history[-1].value - 1, 4)
            if echoes and self.history
            else None
        )

    @property
    def trend(self) -> list[CapacityPoint]:
        own = [point for point in self.history if not self.steps or point.time >= self.steps[-1].time]
        return own[:-2:_WEEKS_A_MONTH] + own[-1:]


class CapacityWatch:
    def __init__(self, member: Member, calibration: Calibration | None, models: Models) -> None:
        self._member, self._calibration, self._models = member, calibration, models
        self._evidence: list[CapacityEvidence] = []
        self._charges_seen = 0

    def add(self, track: Track, episodes: list[Episode], block: Block) -> None:
        charges = count_charges(track, episodes, block, self._calibration)
        self._charges_seen += len(charges.spans)
        self._evidence += charges.counted
        if model := next(iter(self._models.values()), None):
            self._evidence += read_charges(
                charge_pieces(track, charges.spans, model.rated_ah, profile_of(model)), self._models
            )

    def recent_ah(self, typical_ah: float) -> float:
        """A rough figure for counting SoC with."""
        read = [e for e in without_echoes(self._evidence) if e.method in (Method.VOLTAGE, Method.NETWORK)]
        return float(np.median([typical_ah, *(item.capacity_ah for item in read[-_RECENT_CHARGES:])]))

    def result(self) -> Capacity:
        vehicle = self._member.vehicle
        everything = sorted(self._evidence + workshop_evidence(vehicle), key=lambda item: item.time_s)
        pooled, now_s = without_echoes(everything), float(seconds(np.array([vehicle.last_time]))[0])
        weeks_s = np.append(np.arange(pooled[0].time_s if pooled else now_s, now_s, _HISTORY_STEP_S), now_s)
        bias_std = learned_bias_std(self._models, vehicle.id)
        found = judge_capacity(
            pooled, self._charges_seen, self._calibration, vehicle.spec.rated_ah, weeks_s, bias_std
        )
        aside = [False] * len(pooled) if isinstance(found, Unknown) else found.stray
        stray = dict(zip(map(id, pooled), aside, strict=True))
        charges = [
            Charge.model_validate(
                vars(item)
                | {"time": utc(item.time_s), "stray": stray.get(id(item), False), "pooled": id(item) in stray}
            )
            for item in everything
        ]
        if isinstance(found, Unknown):
            return Capacity(charges, found.reason if self._member.layout.nominal_ah else _NO_SIZE)
        rows = zip(found.time_s, found.value_ah, found.low_ah, found.high_ah, strict=True)
        history = [CapacityPoint(time=utc(t), value=v, low=low, high=high) for t, v, low, high in rows]
        steps = [CapacityStep(time=utc(step.time_s), share=round(step.share, 3)) for step in found.steps]
        return Capacity(charges, None, history, steps, self._energy(history[-1]))

    def _energy(self, capacity: CapacityPoint) -> Energy | None:
        calibration, series = self._calibration, self._member.layout.series
        if not (calibration and series):
            return None

        def kwh(capacity_ah: float) -> float:
            return round(
                capacity_ah * series * float(calibration.profile_at(capacity_ah).ocv_v.mean()) / 1000, 3
            )

        usable = Estimate(value=kwh(capacity.value), low=kwh(capacity.low), high=kwh(capacity.high))
        rated_ah = self._member.vehicle.spec.rated_ah
        return Energy(usable_kwh=usable, rated_kwh=kwh(rated_ah) if rated_ah else None)
