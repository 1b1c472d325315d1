"""Bring one vehicle's evidence to its pack type's scale, and fuse it (docs/methods/capacity.md)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from packsight_models.capacity.evidence import (
    ABSOLUTE_METHODS,
    COULOMB_COUNT_METHODS,
    LEARNED_METHODS,
    CapacityEvidence,
    CapacityMethod,
)
from packsight_models.capacity.fusion import CapacityHistory, fuse_capacity
from packsight_models.capacity.levels import capacity_level, habit_std, latest_index_level
from packsight_models.capacity.pack_type_scale import (
    ANCHOR_BIAS_STD,
    STUCK_BMS_STD,
    PackTypeScale,
    gives_nameplate,
)
from packsight_models.capacity.peer_index import PeerIndex
from packsight_models.capacity.shared_errors import SharedErrors
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.timestamps import DAY_S

# These constants were chosen by judgement.
MIN_ESTIMATES = 3
"""A capacity needs this many estimates, unless one is absolute. Fewer cannot show an outlier."""

MIN_TRAINING_VEHICLES = 6
"""The vehicles of known capacity that a pack type needs before a network is trained for it."""

DEFAULT_CURRENT_GAIN_STD = 0.005
"""The relative error of a usual pack's current sensor, which every count of charge shares."""

_OFFSET_C_RATE_PER_GAIN = 0.2
"""A sensor's offset, in C, is taken to be this share of its gain error. That is 0.001 C for a usual one."""

_UP_TO_DATE_BMS_STD = 0.02
"""The error of a BMS that gives less than the voltages do, and so cannot be lagging behind the fade."""

_WORN_OUT_SHARE = 0.7
"""Few packs stay in service with less than this share of their rating."""

_RECENT_S = 10 * DAY_S
"""A method is still current if its last estimate is no more than this before the peers' last."""


@dataclass(frozen=True)
class ErrorModel:
    """All that decides how far each kind of evidence is trusted, for one vehicle."""

    scale: PackTypeScale = field(default_factory=PackTypeScale)
    current_gain_std: float = DEFAULT_CURRENT_GAIN_STD
    learned_bias_std: Mapping[CapacityMethod, float] = field(default_factory=dict)
    soc_scale_shifts_s: Sequence[float] = ()


@dataclass(frozen=True)
class CapacityEstimate:
    """A vehicle's evidence on its type's scale, and what follows from it."""

    evidence: list[CapacityEvidence]
    fused: list[CapacityEvidence]
    """The items of `evidence` that could be used."""
    history: CapacityHistory | None
    """None if too little could be used. It is not yet known to be narrow or plausible enough to show."""
    rests_on_stuck_bms: bool
    """Whether the BMS counts with one capacity, and nothing else fixes the scale."""

    @property
    def shown_history(self) -> CapacityHistory | None:
        """The history to report. A BMS that gives back the rating may hide any fade, but never a gain."""
        if not (self.history and self.rests_on_stuck_bms):
            return self.history
        worn_out_ah = _WORN_OUT_SHARE * self.history.value_ah
        return replace(self.history, low_ah=np.minimum(self.history.low_ah, worn_out_ah))


def estimate_capacity(
    evidence: Sequence[CapacityEvidence],
    indices: Sequence[PeerIndex],
    errors: ErrorModel,
    rated_ah: float | None,
    time_s: Floats,
) -> CapacityEstimate:
    """Infer a vehicle's capacity at each of `time_s`.

    Args:
        evidence: Every method's estimates but the peers', as they were extracted.
        indices: The peer index of each charge, in time order.
        errors: What is known of the pack type and its sensors.
        rated_ah: The rated capacity, by which a BMS that counts on the nameplate is known.
        time_s: Unix times.
    """
    shared_errors = _shared_errors(evidence, indices, errors, rated_ah)
    scaled = _on_type_scale(evidence, indices, errors.scale)
    fused = _without_needless_peers(_usable_evidence(scaled, errors.scale), shared_errors)
    history = fuse_capacity(fused, shared_errors, time_s) if _is_enough(fused) else None
    is_stuck = errors.scale.bms_is_stuck or gives_nameplate(evidence, rated_ah)
    has_bms_count = any(item.method is CapacityMethod.BMS_COUNT for item in evidence)
    independent_methods = {*ABSOLUTE_METHODS, CapacityMethod.PEERS}
    if errors.scale.curve_is_independent:
        independent_methods |= {CapacityMethod.VOLTAGE, *LEARNED_METHODS}
    has_other_scale = any(item.method in independent_methods for item in fused)
    return CapacityEstimate(scaled, fused, history, is_stuck and has_bms_count and not has_other_scale)


def _on_type_scale(
    evidence: Sequence[CapacityEvidence], indices: Sequence[PeerIndex], scale: PackTypeScale
) -> list[CapacityEvidence]:
    """Correct the evidence by what its pack type has shown, add that of the peers, and sort it by time."""
    factors = {
        CapacityMethod.BMS_COUNT: math.exp(scale.bms.correction),
        CapacityMethod.VOLTAGE: math.exp(scale.voltage.correction),
    }
    corrected = []
    for item in evidence:
        factor = factors.get(item.method, 1.0)
        corrected.append(replace(item, capacity_ah=item.capacity_ah * factor, std_ah=item.std_ah * factor))
    if scale.peer_line:
        intercept, slope = scale.peer_line.coefficients.tolist()
        for index in indices:
            capacity_ah = math.exp(intercept + slope * index.value)
            corrected.append(
                CapacityEvidence(index.time_s, capacity_ah, index.std * capacity_ah, CapacityMethod.PEERS)
            )
    return sorted(corrected, key=lambda item: item.time_s)


def _usable_evidence(evidence: Sequence[CapacityEvidence], scale: PackTypeScale) -> list[CapacityEvidence]:
    """Leave out what only repeats a stuck BMS, a curve that cannot be used, or another estimate."""
    unusable: set[CapacityMethod] = set()
    if not scale.curve_is_usable:
        # The networks were taught by that curve.
        unusable |= {CapacityMethod.VOLTAGE, *LEARNED_METHODS}
    if scale.bms_is_stuck and (scale.curve_is_independent or not scale.curve_is_usable):
        unusable.add(CapacityMethod.BMS_COUNT)
    return drop_double_counted([item for item in evidence if item.method not in unusable])


def drop_double_counted(evidence: Sequence[CapacityEvidence]) -> list[CapacityEvidence]:
    """Drop the models' readings of charges that were also counted, since those may have taught the models."""
    counted_s = {item.time_s for item in evidence if item.method in COULOMB_COUNT_METHODS}
    kept = (item for item in evidence if not (item.method in LEARNED_METHODS and item.time_s in counted_s))
    return sorted(kept, key=lambda item: item.time_s)


def _is_enough(evidence: Sequence[CapacityEvidence]) -> bool:
    """Tell whether the evidence is enough to fuse."""
    has_absolute = any(item.method in ABSOLUTE_METHODS for item in evidence)
    return has_absolute or len({item.time_s for item in evidence}) >= MIN_ESTIMATES


def _shared_errors(
    evidence: Sequence[CapacityEvidence],
    indices: Sequence[PeerIndex],
    errors: ErrorModel,
    rated_ah: float | None,
) -> SharedErrors:
    scale = errors.scale
    voltage_stds = [item.relative_std for item in evidence if item.method is CapacityMethod.VOLTAGE]

    own_std = {
        CapacityMethod.BMS_COUNT: _bms_own_std(evidence, scale, rated_ah),
        CapacityMethod.VOLTAGE: max(habit_std(voltage_stds), scale.voltage.own_std),
        CapacityMethod.ANCHORS: ANCHOR_BIAS_STD,
        CapacityMethod.PEERS: _peer_bias_std(indices, scale),
    }
    scale_std = {
        CapacityMethod.BMS_COUNT: scale.bms.shared_std,
        CapacityMethod.VOLTAGE: scale.voltage.shared_std,
    }
    for method, bias_std in errors.learned_bias_std.items():
        # A model is no surer than the estimates that taught it, which may have been corrected since.
        own_std[method] = math.hypot(bias_std, scale.voltage.own_std, scale.voltage.correction)
        scale_std[method] = scale.voltage.shared_std
    return SharedErrors(
        method_std=own_std,
        scale_std=scale_std,
        current_gain_std=errors.current_gain_std,
        current_offset_std=_OFFSET_C_RATE_PER_GAIN * errors.current_gain_std,
        soc_scale_shifts_s=errors.soc_scale_shifts_s,
    )


def _bms_own_std(evidence: Sequence[CapacityEvidence], scale: PackTypeScale, rated_ah: float | None) -> float:
    """Return the error of this vehicle's BMS. Most of a BMS's error is fade that it has not noticed."""
    if gives_nameplate(evidence, rated_ah):
        return max(scale.bms.own_std, STUCK_BMS_STD)
    last_s = max((item.time_s for item in evidence), default=0.0)
    bms = capacity_level(evidence, [CapacityMethod.BMS_COUNT], last_s)
    voltage = capacity_level(evidence, [CapacityMethod.VOLTAGE], last_s)
    if bms and voltage and bms.value + scale.bms.correction < voltage.value + scale.voltage.correction:
        return min(scale.bms.own_std, _UP_TO_DATE_BMS_STD)
    return scale.bms.own_std


def _without_needless_peers(evidence: list[CapacityEvidence], errors: SharedErrors) -> list[CapacityEvidence]:
    """Drop the peers' evidence if a better method reaches to its end: its error moves with the charger."""
    latest_s = {item.method: item.time_s for item in evidence}
    if CapacityMethod.PEERS not in latest_s:
        return evidence
    rivals_std = [
        math.hypot(errors.method_std[method], errors.scale_std.get(method, 0.0))
        for method, time_s in latest_s.items()
        if method not in (CapacityMethod.PEERS, CapacityMethod.WORKSHOP)
        and time_s > latest_s[CapacityMethod.PEERS] - _RECENT_S
    ]
    if min(rivals_std, default=math.inf) > errors.method_std[CapacityMethod.PEERS]:
        return evidence
    return [item for item in evidence if item.method is not CapacityMethod.PEERS]


def _peer_bias_std(indices: Sequence[PeerIndex], scale: PackTypeScale) -> float:
    """Return the error of the type's line at this pack's latest index, with the scatter of packs about it."""
    latest = latest_index_level(indices)
    if not (scale.peer_line and latest):
        return 0.0
    point = np.array([1.0, latest.value])
    line_std = math.sqrt(point @ scale.peer_line.covariance @ point)
    return math.hypot(line_std, scale.peer_line.scatter_std, habit_std([index.std for index in indices]))
