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
from packsight_compute.analysis.pack_types import PackTypeMember
from packsight_compute.inventory.vehicle_records import workshop_evidence
from packsight_compute.results.schema import CapacityPoint, CapacityStep, ChargeRecord, Energy, Estimate
from packsight_models.calibration.field.calibration import Calibration
from packsight_models.capacity.estimate import UnknownCapacity, drop_double_counted, estimate_capacity
from packsight_models.capacity.evidence import CapacityEvidence, CapacityMethod
from packsight_models.capacity.pack_charge_curves import charge_curves
from packsight_models.numerics.arrays import Floats
from packsight_models.preprocessing.episodes import Episode
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.protocol.timestamps import datetime_from_unix, unix_seconds

_HISTORY_STEP_S = 7 * 86400
_WEEKS_A_MONTH = 4
_RECENT_CHARGES = 30
# A model's reading of a counted charge is never pooled. It only shows drift, for which a few are enough.
_ECHOES_A_BLOCK = 4
_METHODS = list(CapacityMethod)
_NO_SIZE = "Nothing tells the size of this pack: import it again with --rated-ah, or with the BMS's SoC."


@dataclass(frozen=True)
class CapacityResult:
    charges: list[ChargeRecord]
    why_unknown: str | None = None
    history: list[CapacityPoint] = field(default_factory=list)
    steps: list[CapacityStep] = field(default_factory=list)
    energy: Energy | None = None

    @property
    def now(self) -> Estimate | None:
        return Estimate.model_validate(vars(self.history[-1])) if self.history else None

    @property
    def network_error(self) -> float | None:
        echoes = [c.capacity_ah for c in self.charges if c.method is CapacityMethod.NETWORK and not c.pooled]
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


class CapacityAccumulator:
    def __init__(self, member: PackTypeMember, calibration: Calibration | None, models: Models) -> None:
        self._member, self._calibration, self._models = member, calibration, models
        self._rows, self._charges_seen = np.empty((0, len(fields(CapacityEvidence)))), np.array(0)

    def add(self, cell_series: EquivalentCellSeries, episodes: list[Episode], block: Block) -> None:
        charges = count_charges(cell_series, episodes, block, self._calibration)
        self._charges_seen += len(charges.spans)
        found = list(charges.counted)
        if model := next(iter(self._models.values()), None):
            passed_over = sorted({item.time_s for item in found})[:-_ECHOES_A_BLOCK]
            spans = [span for span in charges.spans if cell_series.time_s[span[1]] not in passed_over]
            found += read_charges(
                charge_curves(cell_series, spans, model.rated_ah, profile_of(model)), self._models
            )
        found.sort(key=lambda item: item.time_s)
        rows = [list((vars(item) | {"method": _METHODS.index(item.method)}).values()) for item in found]
        self._rows = np.vstack([self._rows, *np.array(rows, float)])

    def recent_ah(self, typical_ah: float) -> float:
        """A rough figure for counting SoC with."""
        recent = drop_double_counted(_as_evidence(self._rows[-len(_METHODS) * _RECENT_CHARGES :]))
        read = [
            item.capacity_ah
            for item in recent
            if item.method in (CapacityMethod.VOLTAGE, CapacityMethod.NETWORK)
        ]
        return float(np.median([typical_ah, *read[-_RECENT_CHARGES:]]))

    def result(self) -> CapacityResult:
        vehicle = self._member.vehicle
        everything = sorted(
            _as_evidence(self._rows) + workshop_evidence(vehicle), key=lambda item: item.time_s
        )
        pooled, now_s = drop_double_counted(everything), float(unix_seconds(np.array([vehicle.last_time]))[0])
        weeks_s = np.append(np.arange(pooled[0].time_s if pooled else now_s, now_s, _HISTORY_STEP_S), now_s)
        bias_std = learned_bias_std(self._models, vehicle.id)
        found = estimate_capacity(
            pooled, int(self._charges_seen), self._calibration, vehicle.spec.rated_ah, weeks_s, bias_std
        )
        aside = [False] * len(pooled) if isinstance(found, UnknownCapacity) else found.stray
        stray = dict(zip(map(id, pooled), aside, strict=True))
        charges = [
            ChargeRecord.model_validate(
                vars(item)
                | {
                    "time": datetime_from_unix(item.time_s),
                    "stray": stray.get(id(item), False),
                    "pooled": id(item) in stray,
                }
            )
            for item in everything
        ]
        if isinstance(found, UnknownCapacity):
            return CapacityResult(charges, found.reason if self._member.layout.nominal_ah else _NO_SIZE)
        rows = zip(found.time_s, found.value_ah, found.low_ah, found.high_ah, strict=True)
        history = [
            CapacityPoint(time=datetime_from_unix(t), value=v, low=low, high=high) for t, v, low, high in rows
        ]
        steps = [
            CapacityStep(time=datetime_from_unix(step.time_s), share=round(step.share, 3))
            for step in found.steps
        ]
        return CapacityResult(charges, None, history, steps, self._energy(history[-1]))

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
