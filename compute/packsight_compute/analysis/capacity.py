"""Gather a vehicle's capacity evidence, and turn it into the figures that are stored."""

from dataclasses import dataclass, field, fields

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
from packsight_models.arrays import Floats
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
# A model's reading of a counted charge is never pooled. It only shows drift, for which a few are enough.
_ECHOES_A_BLOCK = 4
_METHODS = list(Method)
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
        echoes = [c.capacity_ah for c in self.charges if c.method is Method.NETWORK and not c.pooled]
        echoes = echoes[-2 * _ECHOES_A_BLOCK :]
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
        self._rows, self._charges_seen = np.empty((0, len(fields(CapacityEvidence)))), np.array(0)

    def add(self, track: Track, episodes: list[Episode], block: Block) -> None:
        charges = count_charges(track, episodes, block, self._calibration)
        self._charges_seen += len(charges.spans)
        found = list(charges.counted)
        if model := next(iter(self._models.values()), None):
            passed_over = sorted({item.time_s for item in found})[:-_ECHOES_A_BLOCK]
            spans = [span for span in charges.spans if track.time_s[span[1]] not in passed_over]
            found += read_charges(
                charge_pieces(track, spans, model.rated_ah, profile_of(model)), self._models
            )
        found.sort(key=lambda item: item.time_s)
        rows = [list((vars(item) | {"method": _METHODS.index(item.method)}).values()) for item in found]
        self._rows = np.vstack([self._rows, *np.array(rows, float)])

    def recent_ah(self, typical_ah: float) -> float:
        """A rough figure for counting SoC with."""
        recent = without_echoes(_as_evidence(self._rows[-len(_METHODS) * _RECENT_CHARGES :]))
        read = [item.capacity_ah for item in recent if item.method in (Method.VOLTAGE, Method.NETWORK)]
        return float(np.median([typical_ah, *read[-_RECENT_CHARGES:]]))

    def result(self) -> Capacity:
        vehicle = self._member.vehicle
        everything = sorted(
            _as_evidence(self._rows) + workshop_evidence(vehicle), key=lambda item: item.time_s
        )
        pooled, now_s = without_echoes(everything), float(seconds(np.array([vehicle.last_time]))[0])
        weeks_s = np.append(np.arange(pooled[0].time_s if pooled else now_s, now_s, _HISTORY_STEP_S), now_s)
        bias_std = learned_bias_std(self._models, vehicle.id)
        found = judge_capacity(
            pooled, int(self._charges_seen), self._calibration, vehicle.spec.rated_ah, weeks_s, bias_std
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


def _as_evidence(rows: Floats) -> list[CapacityEvidence]:
    return [
        CapacityEvidence(time_s, ah, std_ah, _METHODS[int(method)], _known(start), _known(end), heat_c)
        for time_s, ah, std_ah, method, start, end, heat_c in rows.tolist()
    ]


def _known(value: float) -> float | None:
    return value if value == value else None
