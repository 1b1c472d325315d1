"""Gather a vehicle's capacity evidence, and fuse it into the figures that are stored."""

from dataclasses import dataclass, field, replace

import numpy as np

from packsight_compute.analysis.blocks import Block
from packsight_compute.analysis.charges import (
    BlockCharges,
    count_charges,
    learned_bias_std,
    learned_evidence,
    training_profile,
)
from packsight_compute.analysis.pack_type_models import PackTypeModels
from packsight_compute.analysis.pack_types import PackTypeMember
from packsight_compute.inventory.vehicle_records import workshop_evidence
from packsight_compute.results.schema import CapacityPoint, CapacityStep, ChargeRecord, Energy, Estimate
from packsight_models.capacity.estimate import UnknownCapacity, drop_double_counted, estimate_capacity
from packsight_models.capacity.evidence import CapacityEvidence, CapacityMethod
from packsight_models.capacity.fusion import CapacityHistory
from packsight_models.capacity.pack_charge_curves import charge_curves
from packsight_models.preprocessing.episodes import Episode
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.protocol.timestamps import WEEK_S, datetime_from_unix, unix_time_s

# The values below were chosen by judgement.
_TREND_STEP_WEEKS = 4
"""The summary keeps one in so many of the weekly points."""
_RECENT_CHARGES = 30
"""The capacity with which SoC is counted is the median of this many of the latest charges."""
_DRIFT_CHECKS_PER_BLOCK = 4
"""How many of a block's counted charges the models also read.

Such a reading is never fused. It only shows whether the model has drifted, for which a few are enough.
"""
_RECENT_DRIFT_CHECKS = 2 * _DRIFT_CHECKS_PER_BLOCK
"""The network's error is the median over this many of the latest such readings."""

_SIZE_UNKNOWN = "Nothing tells the size of this pack: import it again with --rated-ah, or with the BMS's SoC."


@dataclass(slots=True)
class CapacityState:
    """The capacity evidence of all blocks so far."""

    evidence: list[CapacityEvidence] = field(default_factory=list)
    """Each method's reading of each charge, in time order. Workshop tests are added only at the end."""
    charges_seen: int = 0
    """The number of charges, including those that were too short to give evidence."""


@dataclass(frozen=True)
class CapacityResult:
    """A vehicle's capacity over time, with the evidence for it."""

    charges: list[ChargeRecord]
    why_unknown: str | None = None
    history: list[CapacityPoint] = field(default_factory=list)
    """A point for each week, and one at the last row. Empty if the capacity is unknown."""
    steps: list[CapacityStep] = field(default_factory=list)
    energy: Energy | None = None

    @property
    def latest(self) -> Estimate | None:
        """The capacity at the last row, in Ah."""
        if not self.history:
            return None
        point = self.history[-1]
        return Estimate(value=point.value, low=point.low, high=point.high)

    @property
    def fused_charges(self) -> list[ChargeRecord]:
        """The readings on which the capacity rests."""
        return [charge for charge in self.charges if charge.pooled and not charge.stray]

    @property
    def last_pack_swap_s(self) -> float | None:
        """The time of the last sudden rise in capacity, which is taken to be a new pack."""
        return max((step.time.timestamp() for step in self.steps if step.share > 0), default=None)

    @property
    def network_error(self) -> float | None:
        """The network's latest readings of counted charges over the fused capacity, less 1."""
        readings_ah = [
            charge.capacity_ah
            for charge in self.charges
            if charge.method is CapacityMethod.NETWORK and not charge.pooled
        ]
        if not (readings_ah and self.history):
            return None
        recent_ah = float(np.median(readings_ah[-_RECENT_DRIFT_CHECKS:]))
        return round(recent_ah / self.history[-1].value - 1, 4)

    @property
    def monthly_trend(self) -> list[CapacityPoint]:
        """The history since the last sudden step, at about one point a month, ending with the latest."""
        points = self.history
        if self.steps:
            points = [point for point in points if point.time >= self.steps[-1].time]
        # The last weekly point may lie only hours before the latest, so it is never one of the monthly ones.
        return points[:-2:_TREND_STEP_WEEKS] + points[-1:]


class CapacityAccumulator:
    """Collects capacity evidence from each block's charges."""

    def __init__(self, member: PackTypeMember, models: PackTypeModels) -> None:
        self._member = member
        self._calibration = models.calibration
        self._models = models.capacity_models
        self.state = CapacityState()

    def add(self, cell_series: EquivalentCellSeries, episodes: list[Episode], block: Block) -> None:
        """Take in the charges that end in the block."""
        charges = count_charges(cell_series, episodes, block, self._calibration)
        evidence = charges.counted_evidence + self._read_with_models(cell_series, charges)
        evidence.sort(key=lambda item: item.time_s)
        self.state.evidence += [_with_python_floats(item) for item in evidence]
        self.state.charges_seen += len(charges.spans)

    def recent_capacity_ah(self, typical_ah: float) -> float:
        """Return a rough capacity to count SoC with. It is `typical_ah` until charges say otherwise."""
        recent = self.state.evidence[-len(CapacityMethod) * _RECENT_CHARGES :]
        readings_ah = [
            item.capacity_ah
            for item in drop_double_counted(recent)
            if item.method in (CapacityMethod.VOLTAGE, CapacityMethod.NETWORK)
        ]
        return float(np.median([typical_ah, *readings_ah[-_RECENT_CHARGES:]]))

    def result(self) -> CapacityResult:
        """Fuse the evidence so far, and the vehicle's workshop tests, into a capacity history."""
        vehicle = self._member.vehicle
        evidence = sorted(self.state.evidence + workshop_evidence(vehicle), key=lambda item: item.time_s)
        independent = drop_double_counted(evidence)
        capacity = self._fuse(independent)
        if isinstance(capacity, UnknownCapacity):
            charges = _charge_records(evidence, independent, is_outlier=[False] * len(independent))
            reason = capacity.reason if self._member.layout.nominal_ah else _SIZE_UNKNOWN
            return CapacityResult(charges, why_unknown=reason)
        history = _history_points(capacity)
        return CapacityResult(
            charges=_charge_records(evidence, independent, is_outlier=capacity.stray),
            history=history,
            steps=[
                CapacityStep(time=datetime_from_unix(step.time_s), share=round(step.share, 3))
                for step in capacity.steps
            ],
            energy=self._energy(history[-1]),
        )

    def _read_with_models(
        self, cell_series: EquivalentCellSeries, charges: BlockCharges
    ) -> list[CapacityEvidence]:
        """Read the charges that could not be counted, and the last few that could."""
        if not self._models:
            return []
        counted_times_s = sorted({item.time_s for item in charges.counted_evidence})
        skipped_times_s = counted_times_s[:-_DRIFT_CHECKS_PER_BLOCK]
        spans = [
            (first, last) for first, last in charges.spans if cell_series.time_s[last] not in skipped_times_s
        ]
        # All models read the same curves, which are prepared as the first one's training data was.
        first_model = next(iter(self._models.values()))
        curves = charge_curves(cell_series, spans, first_model.rated_ah, training_profile(first_model))
        return learned_evidence(curves, self._models)

    def _fuse(self, evidence: list[CapacityEvidence]) -> CapacityHistory | UnknownCapacity:
        """Estimate the capacity at each week since the first evidence, and at the last row."""
        vehicle = self._member.vehicle
        last_s = unix_time_s(vehicle.last_time)
        first_s = evidence[0].time_s if evidence else last_s
        times_s = np.append(np.arange(first_s, last_s, WEEK_S), last_s)
        bias_std = learned_bias_std(self._models, vehicle.id)
        return estimate_capacity(
            evidence, self.state.charges_seen, self._calibration, vehicle.spec.rated_ah, times_s, bias_std
        )

    def _energy(self, capacity: CapacityPoint) -> Energy | None:
        calibration = self._calibration
        series = self._member.layout.series
        if not (calibration and series):
            return None

        def energy_kwh(capacity_ah: float) -> float:
            mean_ocv_v = float(calibration.profile_at(capacity_ah).ocv_v.mean())
            return round(capacity_ah * series * mean_ocv_v / 1000, 3)

        usable = Estimate(
            value=energy_kwh(capacity.value), low=energy_kwh(capacity.low), high=energy_kwh(capacity.high)
        )
        rated_ah = self._member.vehicle.spec.rated_ah
        return Energy(usable_kwh=usable, rated_kwh=energy_kwh(rated_ah) if rated_ah else None)


def _with_python_floats(item: CapacityEvidence) -> CapacityEvidence:
    """Convert NumPy's floats, as a checkpoint would: `sum` and `round` treat the two kinds differently."""
    return replace(
        item,
        time_s=float(item.time_s),
        capacity_ah=float(item.capacity_ah),
        std_ah=float(item.std_ah),
        soc_start=None if item.soc_start is None else float(item.soc_start),
        soc_end=None if item.soc_end is None else float(item.soc_end),
        temperature_c=float(item.temperature_c),
    )


def _history_points(capacity: CapacityHistory) -> list[CapacityPoint]:
    rows = zip(capacity.time_s, capacity.value_ah, capacity.low_ah, capacity.high_ah, strict=True)
    return [
        CapacityPoint(time=datetime_from_unix(time_s), value=value_ah, low=low_ah, high=high_ah)
        for time_s, value_ah, low_ah, high_ah in rows
    ]


def _charge_records(
    evidence: list[CapacityEvidence], independent: list[CapacityEvidence], is_outlier: list[bool]
) -> list[ChargeRecord]:
    """Record all the evidence. `is_outlier` has a flag for each item of `independent`, which was fused."""
    outlier_by_id = {id(item): flag for item, flag in zip(independent, is_outlier, strict=True)}
    return [
        ChargeRecord(
            time=datetime_from_unix(item.time_s),
            method=item.method,
            capacity_ah=item.capacity_ah,
            std_ah=item.std_ah,
            soc_start=item.soc_start,
            soc_end=item.soc_end,
            stray=outlier_by_id.get(id(item), False),
            pooled=id(item) in outlier_by_id,
        )
        for item in evidence
    ]
