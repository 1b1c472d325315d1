"""Decide whether the evidence gives a capacity, and how far each kind of evidence can be trusted."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from packsight_models.calibration.field.bms_nameplate import matches_nameplate
from packsight_models.calibration.field.calibration import Calibration, SocScale
from packsight_models.capacity.evidence import (
    COULOMB_COUNT_METHODS,
    LEARNED_METHODS,
    MIN_SOC_SPAN,
    CapacityEvidence,
    CapacityMethod,
)
from packsight_models.capacity.fusion import CapacityHistory, fuse_capacity
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.timestamps import DAY_S

# These constants were chosen by judgement.
MIN_CHARGES = 3
"""The usable charges that a capacity needs, unless there is a workshop test."""

MIN_TRAINING_VEHICLES = 6
"""The vehicles of known capacity that a pack type needs before a network is trained for it."""

_MAX_HALF_INTERVAL = 0.15
"""The capacity is unknown if its 90% interval reaches further than this fraction of it to either side."""

# The errors that no number of charges removes, as standard deviations of a fraction of the capacity.
_CURRENT_GAIN_STD = 0.005
"""The gain error of the vehicle's current sensor."""

_CURVE_MISFIT_STD = {SocScale.BMS_AT_REST: 0.009, SocScale.BMS_COUNT: 0.007, SocScale.GENERIC_CURVE: 0.01}
"""The error from one pack's curve differing from its type's, by what set the curve's scale."""

_BMS_BIAS_STD = 0.05
"""The error of the capacity that one BMS counts with."""

_NAMEPLATE_BMS_BIAS_STD = 0.12
"""The same if that capacity is just the rating, so that the BMS may never have learnt another."""

_REPEATED_ERROR_FRACTION = 0.5
"""A vehicle charges in the same way each day, and so repeats this fraction of a voltage estimate's error."""

_GOOD_CHARGE_PERCENTILE = 25
"""That fraction is taken of the error of its better charges, at this percentile."""


@dataclass(frozen=True)
class UnknownCapacity:
    """The result when the evidence is too thin."""

    reason: str
    """Why, and what data would settle it."""


def drop_double_counted(evidence: Sequence[CapacityEvidence]) -> list[CapacityEvidence]:
    """Sort the evidence by time, and drop the learned models' readings of charges that were also counted.

    Such a charge may have trained the models, and says nothing new through them.
    """
    counted_s = {item.time_s for item in evidence if item.method in COULOMB_COUNT_METHODS}
    kept = (item for item in evidence if not (item.method in LEARNED_METHODS and item.time_s in counted_s))
    return sorted(kept, key=lambda item: item.time_s)


def estimate_capacity(
    evidence: Sequence[CapacityEvidence],
    charges_seen: int,
    calibration: Calibration | None,
    rated_ah: float | None,
    time_s: Floats,
    learned_bias_std: Mapping[CapacityMethod, float] | None = None,
) -> CapacityHistory | UnknownCapacity:
    """Estimate a pack's capacity over time, or say why it is unknown.

    Args:
        evidence: The measurements, in time order.
        charges_seen: How many charges were logged, usable or not.
        calibration: The pack type's calibration, if it has one.
        rated_ah: The rated capacity, if it is known.
        time_s: The rising times at which to estimate. The last is the present.
        learned_bias_std: The relative error that all of each learned model's readings share.
    """
    usable_count = len({item.time_s for item in evidence})
    has_workshop_test = any(item.method is CapacityMethod.WORKSHOP for item in evidence)
    if usable_count < MIN_CHARGES and not has_workshop_test:
        return _too_few_charges(charges_seen, usable_count)

    bias_std = _count_bias_stds(evidence, rated_ah) | dict(learned_bias_std or {})
    scale_std = (
        math.hypot(calibration.scale_std, _CURVE_MISFIT_STD[calibration.scale]) if calibration else 0.0
    )
    history = fuse_capacity(evidence, bias_std, math.hypot(_CURRENT_GAIN_STD, scale_std), time_s)
    half_interval = (history.high_ah[-1] - history.low_ah[-1]) / 2 / history.value_ah[-1]
    if half_interval > _MAX_HALF_INTERVAL:
        days_since_evidence = (time_s[-1] - evidence[-1].time_s) / DAY_S
        return _too_unsure(calibration, usable_count, half_interval, days_since_evidence)
    return history


def _count_bias_stds(
    evidence: Sequence[CapacityEvidence], rated_ah: float | None
) -> dict[CapacityMethod, float]:
    """Return the relative error that all of a vehicle's charges share, for the two methods that count."""
    by_bms_ah = [item.capacity_ah for item in evidence if item.method is CapacityMethod.BMS_COUNT]
    bms_uses_rating = bool(
        by_bms_ah and rated_ah and matches_nameplate(np.median(by_bms_ah, keepdims=True), rated_ah)
    )
    voltage_stds = [
        item.std_ah / item.capacity_ah for item in evidence if item.method is CapacityMethod.VOLTAGE
    ]
    good_charge_std = float(np.percentile(voltage_stds or [0.0], _GOOD_CHARGE_PERCENTILE))
    return {
        CapacityMethod.BMS_COUNT: _NAMEPLATE_BMS_BIAS_STD if bms_uses_rating else _BMS_BIAS_STD,
        CapacityMethod.VOLTAGE: _REPEATED_ERROR_FRACTION * good_charge_std,
    }


def _too_few_charges(charges_seen: int, usable_count: int) -> UnknownCapacity:
    seen = f"Of {charges_seen} logged, {usable_count} could be used." if charges_seen else "None was logged."
    return UnknownCapacity(
        f"Capacity needs {MIN_CHARGES} charges that each add {MIN_SOC_SPAN:.0%} or more, "
        f"logged without a gap and at least once a minute; or a workshop test; or, for shorter charges, "
        f"{MIN_TRAINING_VEHICLES} vehicles of its pack type that take long ones. {seen}"
    )


def _too_unsure(
    calibration: Calibration | None, usable_count: int, half_interval: float, days_since_evidence: float
) -> UnknownCapacity:
    if calibration and calibration.scale is SocScale.GENERIC_CURVE:
        return UnknownCapacity(
            f"With no BMS SoC, only a generic curve places the {usable_count} usable charges, which leaves "
            f"the capacity unsure by {half_interval:.0%}. A bms_soc column, or charges from nearly empty to "
            "full, would settle it."
        )
    return UnknownCapacity(
        f"The {usable_count} usable charges, the last {days_since_evidence:.0f} days before the data ends, "
        f"leave the capacity unsure by {half_interval:.0%}. A few fully logged charges from under 30% to "
        "full would settle it."
    )
