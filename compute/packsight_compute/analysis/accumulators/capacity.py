"""Gather a vehicle's capacity evidence, and fuse it into the figures that are stored."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from packsight_compute.analysis.blocks import Block
from packsight_compute.analysis.charges import (
    learned_bias_std,
    learned_evidence,
    training_profile,
    voltage_limits,
)
from packsight_compute.analysis.pack_type_models import PackTypeModels
from packsight_compute.analysis.pack_types import PackTypeMember
from packsight_compute.inventory.pack_settings import PackSettings
from packsight_compute.inventory.vehicle_records import workshop_evidence
from packsight_compute.results.schema import (
    CapacityPoint,
    CapacityStep,
    ChargeRecord,
    Energy,
    Estimate,
    SocScaleChange,
)
from packsight_models.capacity.estimate import (
    CapacityEstimate,
    ErrorModel,
    drop_double_counted,
    estimate_capacity,
)
from packsight_models.capacity.evidence import COULOMB_COUNT_METHODS, CapacityEvidence, CapacityMethod
from packsight_models.capacity.extraction import extract_capacity_records
from packsight_models.capacity.fusion import CapacityHistory
from packsight_models.capacity.levels import capacity_level, latest_index_level
from packsight_models.capacity.pack_charge_curves import charge_curves
from packsight_models.capacity.peer_index import PeerIndex, peer_indices
from packsight_models.capacity.soc_scale_shift import RestedReading, SocScaleShift, find_soc_scale_shifts
from packsight_models.capacity.unknown import LogFacts, why_unknown
from packsight_models.preprocessing.episodes import Episode
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.preprocessing.log_density import ChargingRows, count_charging_rows, last_logged_s
from packsight_models.protocol.timestamps import DAY_S, WEEK_S, datetime_from_unix, unix_time_s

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
_SOC_EVIDENCE_S = 90 * DAY_S
"""The capacity to which a block's SoC refers is fused from the evidence of this long before it."""
_MAX_LONE_ROW_DISTANCE_S = 30 * DAY_S
"""Lone rows that lie further than this after all others are taken for a fault of the clock."""

_SIZE_UNKNOWN = "Nothing tells the size of this pack: import it again with --rated-ah, or with the BMS's SoC."


@dataclass(slots=True)
class CapacityState:
    """The capacity evidence of all blocks so far."""

    evidence: list[CapacityEvidence] = field(default_factory=list)
    """Each method's reading of each charge, in time order. Workshop tests are added only at the end."""
    charges_seen: int = 0
    """The number of charges, including those that were too short to give evidence."""
    peer_indices: list[PeerIndex] = field(default_factory=list)
    rested_readings: list[RestedReading] = field(default_factory=list)
    charging_rows: ChargingRows = field(default_factory=ChargingRows)
    last_logged_s: float | None = None
    """The time of the last row that closely follows another."""


@dataclass(frozen=True)
class CapacityResult:
    """A vehicle's capacity over time, with the evidence for it."""

    charges: list[ChargeRecord]
    why_unknown: str | None = None
    history: list[CapacityPoint] = field(default_factory=list)
    """A point for each week, and one at the last row. Empty if the capacity is unknown."""
    steps: list[CapacityStep] = field(default_factory=list)
    energy: Energy | None = None
    bms_capacity_ah: Estimate | None = None
    peer_index: Estimate | None = None
    soc_scale_changes: list[SocScaleChange] = field(default_factory=list)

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
    """Collects capacity evidence from each block's charges and drives."""

    def __init__(self, member: PackTypeMember, models: PackTypeModels, settings: PackSettings) -> None:
        self._member = member
        self._calibration = models.calibration
        self._scale = models.scale
        self._models = models.capacity_models
        self._settings = settings
        self.state = CapacityState()

    def add(self, cell_series: EquivalentCellSeries, episodes: list[Episode], block: Block) -> None:
        """Take in the charges and counts that end in the block."""
        limits = voltage_limits(self._member.layout, self._settings)
        records = extract_capacity_records(cell_series, episodes, limits, block.contains)
        counts = records.evidence(self._calibration)
        evidence = counts + self._read_with_models(cell_series, records.charge_spans, counts)
        evidence.sort(key=lambda item: item.time_s)

        state = self.state
        state.evidence += [_with_python_floats(item) for item in evidence]
        state.peer_indices += peer_indices(records.binned_charges, self._scale.reference)
        state.rested_readings += records.rested_readings
        state.charges_seen += len(records.charge_spans)
        is_in_block = (cell_series.time_s >= block.start_s) & (cell_series.time_s < block.end_s)
        state.charging_rows += count_charging_rows(cell_series, is_in_block)
        state.last_logged_s = last_logged_s(cell_series, is_in_block) or state.last_logged_s

    def recent_capacity_ah(self, typical_ah: float) -> float:
        """Return a rough capacity to count SoC with. It is `typical_ah` until charges say otherwise."""
        recent = self.state.evidence[-len(CapacityMethod) * _RECENT_CHARGES :]
        readings_ah = [
            item.capacity_ah
            for item in drop_double_counted(recent)
            if item.method in (CapacityMethod.VOLTAGE, CapacityMethod.NETWORK)
        ]
        return float(np.median([typical_ah, *readings_ah[-_RECENT_CHARGES:]]))

    def capacity_at(self, time_s: float) -> Estimate | None:
        """Fuse the recent evidence so far into the capacity at one time, however wide its interval."""
        since_s = time_s - _SOC_EVIDENCE_S
        evidence = [item for item in self.state.evidence if item.time_s > since_s]
        indices = [index for index in self.state.peer_indices if index.time_s > since_s]
        errors = self._error_model(shifts=[])
        rated_ah = self._member.vehicle.spec.rated_ah
        history = estimate_capacity(evidence, indices, errors, rated_ah, np.array([time_s])).shown_history
        if history is None:
            return None
        return Estimate(value=history.value_ah[0], low=history.low_ah[0], high=history.high_ah[0])

    def result(self) -> CapacityResult:
        """Fuse the evidence so far, and the vehicle's workshop tests, into a capacity history."""
        vehicle = self._member.vehicle
        evidence = sorted(self.state.evidence + workshop_evidence(vehicle), key=lambda item: item.time_s)
        shifts = find_soc_scale_shifts(self.state.rested_readings)
        estimate = self._estimate(evidence, shifts)
        charges = _charge_records(estimate)
        comparisons = CapacityResult(
            charges=[],
            bms_capacity_ah=_bms_capacity_ah(evidence),
            peer_index=self._peer_index(),
            soc_scale_changes=[
                SocScaleChange(time=datetime_from_unix(shift.time_s), soc_change=round(shift.soc_change, 3))
                for shift in shifts
            ],
        )

        reason = why_unknown(estimate, self._log_facts())
        shown = estimate.shown_history
        if reason or shown is None:
            reason = reason if self._member.layout.nominal_ah else _SIZE_UNKNOWN
            return replace(comparisons, charges=charges, why_unknown=reason)
        history = _history_points(shown)
        steps = [
            CapacityStep(time=datetime_from_unix(step.time_s), share=round(step.share, 3))
            for step in shown.steps
        ]
        return replace(
            comparisons, charges=charges, history=history, steps=steps, energy=self._energy(history[-1])
        )

    def _read_with_models(
        self,
        cell_series: EquivalentCellSeries,
        charge_spans: list[tuple[int, int]],
        counts: list[CapacityEvidence],
    ) -> list[CapacityEvidence]:
        """Read the charges that could not be counted, and the last few that could."""
        if not self._models:
            return []
        charge_ends_s = {cell_series.time_s[last] for _, last in charge_spans}
        counted_ends_s = {item.time_s for item in counts if item.method in COULOMB_COUNT_METHODS}
        skipped_times_s = sorted(charge_ends_s & counted_ends_s)[:-_DRIFT_CHECKS_PER_BLOCK]
        spans = [
            (first, last) for first, last in charge_spans if cell_series.time_s[last] not in skipped_times_s
        ]
        # All models read the same curves, which are prepared as the first one's training data was.
        first_model = next(iter(self._models.values()))
        curves = charge_curves(cell_series, spans, first_model.rated_ah, training_profile(first_model))
        return learned_evidence(curves, self._models)

    def _estimate(self, evidence: list[CapacityEvidence], shifts: list[SocScaleShift]) -> CapacityEstimate:
        """Estimate the capacity at each week since the first evidence, and at the end of the log."""
        vehicle = self._member.vehicle
        indices = self.state.peer_indices
        last_s = self._log_end_s()
        first_times_s = [item.time_s for item in evidence[:1]]
        if self._scale.peer_line:
            first_times_s += [index.time_s for index in indices[:1]]
        times_s = np.append(np.arange(min(first_times_s, default=last_s), last_s, WEEK_S), last_s)
        return estimate_capacity(evidence, indices, self._error_model(shifts), vehicle.spec.rated_ah, times_s)

    def _error_model(self, shifts: list[SocScaleShift]) -> ErrorModel:
        return ErrorModel(
            scale=self._scale,
            current_gain_std=self._settings.current_gain_std,
            learned_bias_std=learned_bias_std(self._models, self._member.vehicle.id),
            soc_scale_shifts_s=[shift.time_s for shift in shifts],
        )

    def _log_end_s(self) -> float:
        last_row_s = unix_time_s(self._member.vehicle.last_time)
        logged_s = self.state.last_logged_s or last_row_s
        return logged_s if last_row_s - logged_s > _MAX_LONE_ROW_DISTANCE_S else last_row_s

    def _log_facts(self) -> LogFacts:
        return LogFacts(
            charges_seen=self.state.charges_seen,
            sparse_charging_step_s=self.state.charging_rows.usual_sparse_step_s,
            soc_scale=self._calibration.scale if self._calibration else None,
            rated_ah=self._member.vehicle.spec.rated_ah,
        )

    def _peer_index(self) -> Estimate | None:
        """Return the latest index. Its interval includes how far packs of one capacity differ in it."""
        level = latest_index_level(self.state.peer_indices)
        if level is None:
            return None
        return Estimate.around(level.value, math.hypot(level.std, self._scale.peer_scatter_std))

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
        rating = self._settings.stated_rating(calibration.scale)
        baseline_share = rating.baseline_share if rating else 1.0
        rated_kwh = energy_kwh(rated_ah * baseline_share) if rated_ah and baseline_share else None
        return Energy(usable_kwh=usable, rated_kwh=rated_kwh)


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
        hours_per_capacity=float(item.hours_per_capacity),
    )


def _history_points(capacity: CapacityHistory) -> list[CapacityPoint]:
    rows = zip(capacity.time_s, capacity.value_ah, capacity.low_ah, capacity.high_ah, strict=True)
    return [
        CapacityPoint(time=datetime_from_unix(time_s), value=value_ah, low=low_ah, high=high_ah)
        for time_s, value_ah, low_ah, high_ah in rows
    ]


def _bms_capacity_ah(evidence: list[CapacityEvidence]) -> Estimate | None:
    counts = [item for item in evidence if item.method is CapacityMethod.BMS_COUNT]
    level = capacity_level(counts, [CapacityMethod.BMS_COUNT], counts[-1].time_s) if counts else None
    if level is None:
        return None
    value_ah = math.exp(level.value)
    return Estimate.around(value_ah, level.std * value_ah)


def _charge_records(estimate: CapacityEstimate) -> list[ChargeRecord]:
    """Record all the evidence, but for the peers' readings that were not needed."""
    is_outlier = estimate.history.is_outlier if estimate.history else [False] * len(estimate.fused)
    outlier_by_id = {id(item): flag for item, flag in zip(estimate.fused, is_outlier, strict=True)}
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
        for item in estimate.evidence
        if id(item) in outlier_by_id or item.method is not CapacityMethod.PEERS
    ]
