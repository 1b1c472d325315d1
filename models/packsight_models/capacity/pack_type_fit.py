"""Fit a pack type's scale, by comparing the methods across its vehicles (docs/methods/pack-type-scale.md)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from packsight_models.calibration.field.calibration import Calibration, SocScale
from packsight_models.capacity.evidence import ABSOLUTE_METHODS, CapacityEvidence, CapacityMethod
from packsight_models.capacity.levels import Level, capacity_level, index_level
from packsight_models.capacity.pack_type_scale import (
    ANCHOR_BIAS_STD,
    BMS_OWN_STD,
    BMS_SHARED_STD,
    LFP_PEER_SCATTER_STD,
    PEER_SCATTER_STD,
    PEER_SLOPE_STD,
    STUCK_BMS_STD,
    MethodError,
    PackTypeScale,
    gives_nameplate,
)
from packsight_models.capacity.peer_index import PeerReference, fit_reference, peer_indices
from packsight_models.capacity.voltage_bins import BinnedCharge
from packsight_models.numerics.regression import LinearPosterior, bayesian_regression
from packsight_models.protocol.nameplate import Chemistry

# Each error below is a standard deviation, as a share of capacity.
_CORRECTING_BMS_STD = 0.05
"""A BMS that corrects its SoC at rest need not count well, and the voltage is then the better guide."""

_MIN_BMS_OWN_STD = 0.01

_CURVE_MISFIT_STD = {
    SocScale.BMS_AT_REST: 0.004,
    SocScale.BMS_COUNT: 0.007,
    SocScale.GENERIC_CURVE: 0.01,
    SocScale.LABORATORY: 0.007,
}
"""What the calibration's own uncertainty leaves out. Tuned for coverage on simulated seeds below 100."""

_SCALES_WITHOUT_BMS_COUNT = (SocScale.BMS_AT_REST, SocScale.LABORATORY)

_REPEATED_SHARE_OF_VOLTAGE_STD = 0.7
"""With a curve that only the BMS's count has shaped, a pack repeats this share of one charge's error."""

_LOOSE_CURVE_OWN_STD = 0.05
"""With no BMS or no charges, the curve is loosely held. On the development cells a pack was 1 to 7% off."""

_USUAL_MISFIT_V = 0.003
_OWN_STD_PER_MISFIT_V = 5.0
"""Packs that age in other ways than by losing lithium fit the model worse than that, and are misread by
this share for each volt more. From simulated seeds below 100; on LFP the two were unrelated."""

_LABORATORY_CURVE_OWN_STD = 0.06
"""A laboratory's curve is that of one cell at one age. Most development packs were 3 to 6% off."""

_PRIOR_VEHICLES = 2
"""`BMS_OWN_STD` counts as much as this many vehicles on which the BMS was compared with the voltage."""

_STUCK_SHARE = 0.75
"""A type's BMS is stuck if it gives the nameplate on this share of the vehicles."""

_MIN_CONTRADICTION = 0.05
"""A pack whose absolute capacity is this far below its BMS's shows that the BMS has not followed it."""

_MIN_VEHICLES_TO_COMPARE = 4
_CLEARLY_UNLIKE_INDEX_STD = 0.06
"""Packs whose peer indices scatter this much differ in capacity, whatever else disturbs the index."""

_BLIND_SHARE = 0.15
"""A method is blind if its figures scatter by less than this share of such indices' scatter."""

_PEER_LEVEL_STD = 0.5

_NEW_PACK_SOH = 1.01
_NEW_PACK_STD = 0.03
"""A new pack holds a little more than its rating, unless the rating is a gross one."""


@dataclass(frozen=True)
class VehicleSample:
    """What the sampled weeks of one vehicle hold."""

    evidence: list[CapacityEvidence]
    binned_charges: list[BinnedCharge]
    rated_ah: float | None
    new_at_s: float | None = None
    """A Unix time at which its pack is known to have been new."""
    new_share_of_rating: float = 1.0
    """The share of the rating that a new pack makes usable."""


@dataclass(frozen=True)
class _Comparison:
    """Each method's level for one vehicle at one time. None where the method has no estimate near it."""

    absolute: Level | None
    bms: Level | None
    voltage: Level | None
    index: Level | None
    bms_gives_nameplate: bool


def fit_pack_type_scale(
    vehicles: Sequence[VehicleSample],
    calibration: Calibration | None,
    chemistry: Chemistry,
    nominal_ah: float,
) -> PackTypeScale:
    """Compare the methods with each other across a type's vehicles, and with any absolute capacities."""
    reference = fit_reference([vehicle.binned_charges for vehicle in vehicles], nominal_ah)
    comparisons = [_compare(vehicle, reference) for vehicle in vehicles]

    # On a flat curve the index scatters by itself, so its scatter shows nothing about the packs.
    index_is_informative = chemistry is not Chemistry.LFP
    bms_is_blind = index_is_informative and _is_blind([(each.bms, each.index) for each in comparisons])
    voltage_is_blind = index_is_informative and _is_blind(
        [(each.voltage, each.index) for each in comparisons]
    )
    bms_is_stuck = bms_is_blind or _is_stuck_on_nameplate(comparisons)
    bms_error, voltage_error = _errors_without_anchors(vehicles, comparisons, calibration, bms_is_stuck)
    anchored = [(each.absolute, each) for each in comparisons if each.absolute]
    if not bms_is_stuck:
        bms_pairs = [
            (truth, each.bms) for truth, each in anchored if each.bms and not each.bms_gives_nameplate
        ]
        bms_error = _checked_against_anchors(bms_error, bms_pairs)
    voltage_pairs = [(truth, each.voltage) for truth, each in anchored if each.voltage]
    voltage_error = _checked_against_anchors(voltage_error, voltage_pairs)

    curve_is_usable = _is_curve_usable(calibration, bms_is_stuck, voltage_is_blind)
    peer_points = [(truth, each.index) for truth, each in anchored if each.index]
    if not peer_points and bms_is_stuck and not curve_is_usable:
        peer_points = _new_pack_points(vehicles, reference)
    if not index_is_informative and len(peer_points) < _MIN_VEHICLES_TO_COMPARE:
        # So few packs could not show that the index says nothing.
        peer_points = []
    peer_scatter_std = PEER_SCATTER_STD if index_is_informative else LFP_PEER_SCATTER_STD
    return PackTypeScale(
        bms=bms_error,
        voltage=voltage_error,
        bms_is_stuck=bms_is_stuck,
        curve_is_independent=bool(calibration and calibration.scale in _SCALES_WITHOUT_BMS_COUNT),
        curve_is_usable=curve_is_usable,
        anchored_vehicles=len(anchored),
        reference=reference,
        peer_scatter_std=peer_scatter_std,
        peer_line=_fit_peer_line(peer_points, nominal_ah, peer_scatter_std) if peer_points else None,
    )


def _compare(vehicle: VehicleSample, reference: PeerReference | None) -> _Comparison:
    """Take each method's level at the vehicle's last absolute estimate, or else at its last of any kind."""
    indices = peer_indices(vehicle.binned_charges, reference)
    absolute_times_s = [item.time_s for item in vehicle.evidence if item.method in ABSOLUTE_METHODS]
    all_times_s = [item.time_s for item in vehicle.evidence] + [index.time_s for index in indices]
    time_s = max(absolute_times_s or all_times_s, default=0.0)

    absolute = capacity_level(vehicle.evidence, ABSOLUTE_METHODS, time_s)
    if absolute and not any(item.method is CapacityMethod.WORKSHOP for item in vehicle.evidence):
        absolute = Level(absolute.value, math.hypot(absolute.std, ANCHOR_BIAS_STD))
    return _Comparison(
        absolute=absolute,
        bms=capacity_level(vehicle.evidence, [CapacityMethod.BMS_COUNT], time_s),
        voltage=capacity_level(vehicle.evidence, [CapacityMethod.VOLTAGE], time_s),
        index=index_level(indices, time_s),
        bms_gives_nameplate=gives_nameplate(vehicle.evidence, vehicle.rated_ah),
    )


def _is_stuck_on_nameplate(comparisons: Sequence[_Comparison]) -> bool:
    """Tell whether the BMS gives the rating where that cannot be put down to one or two new packs."""
    counted = [each for each in comparisons if each.bms]
    at_rating = [each for each in counted if each.bms_gives_nameplate]
    is_contradicted = any(
        each.bms and each.absolute and each.bms.value - each.absolute.value > _MIN_CONTRADICTION
        for each in at_rating
    )
    is_usual = len(at_rating) >= _STUCK_SHARE * len(counted)
    return is_usual and (is_contradicted or len(counted) >= _MIN_VEHICLES_TO_COMPARE)


def _is_blind(pairs: Sequence[tuple[Level | None, Level | None]]) -> bool:
    """Tell whether a method gives one capacity for packs whose peer indices clearly differ."""
    values = [[method.value, index.value] for method, index in pairs if method and index]
    if len(values) < _MIN_VEHICLES_TO_COMPARE:
        return False
    method_std, index_std = np.std(values, axis=0)
    return bool(index_std > _CLEARLY_UNLIKE_INDEX_STD and method_std < _BLIND_SHARE * index_std)


def _is_curve_usable(calibration: Calibration | None, bms_is_stuck: bool, voltage_is_blind: bool) -> bool:
    if calibration is None:
        return False
    if not bms_is_stuck or calibration.scale in (SocScale.GENERIC_CURVE, SocScale.LABORATORY):
        return True
    # A stuck BMS still gives a true scale if it reads its SoC off the voltage after a rest.
    return calibration.scale is SocScale.BMS_AT_REST and not voltage_is_blind


def _errors_without_anchors(
    vehicles: Sequence[VehicleSample],
    comparisons: Sequence[_Comparison],
    calibration: Calibration | None,
    bms_is_stuck: bool,
) -> tuple[MethodError, MethodError]:
    """Return the errors of the BMS's count and of the voltage's reading, as far as they check each other."""
    unchecked_bms = MethodError(STUCK_BMS_STD if bms_is_stuck else BMS_OWN_STD, BMS_SHARED_STD)
    if calibration is None:
        return unchecked_bms, PackTypeScale().voltage
    voltage_stds = [
        item.relative_std
        for each in vehicles
        for item in each.evidence
        if item.method is CapacityMethod.VOLTAGE
    ]
    shared_std = math.hypot(calibration.scale_std, _CURVE_MISFIT_STD[calibration.scale])
    if not voltage_stds:
        return unchecked_bms, MethodError(0.0, shared_std)
    if calibration.scale is SocScale.LABORATORY:
        # The curve owes nothing to the BMS, so its error is not shared with the BMS's.
        return unchecked_bms, MethodError(math.hypot(_LABORATORY_CURVE_OWN_STD, shared_std), 0.0)
    if not calibration.charges:
        # No charge has tied the curve to the BMS's count, so the two err independently.
        return unchecked_bms, MethodError(math.hypot(_LOOSE_CURVE_OWN_STD, shared_std), 0.0)
    if calibration.scale is SocScale.BMS_AT_REST:
        bms_std = STUCK_BMS_STD if bms_is_stuck else _CORRECTING_BMS_STD
        return MethodError(bms_std, shared_std), MethodError(_misfit_own_std(calibration), shared_std)

    voltage_std = _REPEATED_SHARE_OF_VOLTAGE_STD * float(np.median(voltage_stds))
    if calibration.scale is SocScale.GENERIC_CURVE:
        return unchecked_bms, MethodError(max(voltage_std, _LOOSE_CURVE_OWN_STD), shared_std)

    # The curve's scale is the BMS's own, so the voltage can check single vehicles but not their mean (eq. 1).
    differences = [
        each.bms.value - each.voltage.value
        for each in comparisons
        if each.bms and each.voltage and not each.bms_gives_nameplate
    ]
    if len(differences) < _MIN_VEHICLES_TO_COMPARE:
        return MethodError(unchecked_bms.own_std, shared_std), MethodError(voltage_std, shared_std)
    seen_variance = max(float(np.var(differences, ddof=1)) - voltage_std**2, _MIN_BMS_OWN_STD**2)
    variance = np.average([BMS_OWN_STD**2, seen_variance], weights=[_PRIOR_VEHICLES, len(differences)])
    return (
        MethodError(math.sqrt(variance), shared_std),
        MethodError(voltage_std, shared_std, correction=float(np.mean(differences))),
    )


def _misfit_own_std(calibration: Calibration) -> float:
    """Return the error of a pack's voltage readings that follows from how poorly the type's model fits."""
    profile = calibration.profile
    if profile.chemistry is Chemistry.LFP:
        return 0.0
    excess_v = math.sqrt(max(profile.voltage_std_v**2 - _USUAL_MISFIT_V**2, 0.0))
    return min(_OWN_STD_PER_MISFIT_V * excess_v, _LOOSE_CURVE_OWN_STD)


def _checked_against_anchors(prior: MethodError, pairs: Sequence[tuple[Level, Level]]) -> MethodError:
    """Update a method's errors from vehicles that have both an absolute level and the method's (eq. 2)."""
    if not pairs:
        return prior
    posterior = bayesian_regression(
        design=np.ones((len(pairs), 1)),
        values=np.array([truth.value - method.value for truth, method in pairs]),
        value_stds=np.array([math.hypot(truth.std, method.std) for truth, method in pairs]),
        prior_mean=np.array([prior.correction]),
        prior_std=np.array([prior.shared_std]),
        prior_scatter_std=max(prior.own_std, _MIN_BMS_OWN_STD),
    )
    return MethodError(
        own_std=posterior.scatter_std,
        shared_std=math.sqrt(posterior.covariance[0, 0]),
        correction=float(posterior.coefficients[0]),
    )


def _new_pack_points(
    vehicles: Sequence[VehicleSample], reference: PeerReference | None
) -> list[tuple[Level, Level]]:
    """Pair the rating of each pack that is known to have been new with its peer index at that time."""
    points = []
    for vehicle in vehicles:
        if vehicle.new_at_s is None or vehicle.rated_ah is None:
            continue
        index = index_level(peer_indices(vehicle.binned_charges, reference), vehicle.new_at_s)
        new_ah = _NEW_PACK_SOH * vehicle.new_share_of_rating * vehicle.rated_ah
        if index:
            points.append((Level(math.log(new_ah), _NEW_PACK_STD), index))
    return points


def _fit_peer_line(
    points: Sequence[tuple[Level, Level]], nominal_ah: float, scatter_std: float
) -> LinearPosterior:
    """Fit log capacity against the peer index, through the packs whose capacity is known (eq. 3)."""
    return bayesian_regression(
        design=np.array([[1.0, index.value] for _, index in points]),
        values=np.array([truth.value for truth, _ in points]),
        value_stds=np.array([math.hypot(truth.std, index.std) for truth, index in points]),
        prior_mean=np.array([math.log(nominal_ah), 1.0]),
        prior_std=np.array([_PEER_LEVEL_STD, PEER_SLOPE_STD]),
        prior_scatter_std=scatter_std,
    )
