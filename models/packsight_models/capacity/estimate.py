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

MIN_CHARGES = 3
MIN_TRAINING_VEHICLES = 6
"""The vehicles of known capacity that a pack type needs before a network is trained for it."""
_WIDEST_HALF_INTERVAL = 0.15

# Errors that no number of charges removes, as standard deviations of a share of capacity.
_CURRENT_GAIN = 0.005
_MISFIT = {SocScale.BMS_AT_REST: 0.009, SocScale.BMS_COUNT: 0.007, SocScale.GENERIC_CURVE: 0.01}
_ONE_BMS, _NAMEPLATE_BMS = 0.05, 0.12
# A vehicle charges in the same way each day, and so repeats this share of a voltage reading's error.
_HABIT_SHARE = 0.5


@dataclass(frozen=True)
class UnknownCapacity:
    reason: str
    """Why, and what data would settle it."""


def drop_double_counted(evidence: Sequence[CapacityEvidence]) -> list[CapacityEvidence]:
    """In time order. A counted charge may have taught the models, and says nothing new through them."""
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
    """The capacity at each of `time_s`, the last of which is now."""
    usable = len({item.time_s for item in evidence})
    if usable < MIN_CHARGES and not any(item.method is CapacityMethod.WORKSHOP for item in evidence):
        seen = f"Of {charges_seen} logged, {usable} could be used." if charges_seen else "None was logged."
        return UnknownCapacity(
            f"Capacity needs {MIN_CHARGES} charges that each add {MIN_SOC_SPAN:.0%} or more, "
            f"logged without a gap and at least once a minute; or a workshop test; or, for shorter charges, "
            f"{MIN_TRAINING_VEHICLES} vehicles of its pack type that take long ones. {seen}"
        )
    by_bms = [item.capacity_ah for item in evidence if item.method is CapacityMethod.BMS_COUNT]
    voltage_stds = [
        item.std_ah / item.capacity_ah for item in evidence if item.method is CapacityMethod.VOLTAGE
    ]
    echoes = bool(by_bms and rated_ah and matches_nameplate(np.median(by_bms, keepdims=True), rated_ah))
    scale_std = math.hypot(calibration.scale_std, _MISFIT[calibration.scale]) if calibration else 0.0
    bias_std = {
        CapacityMethod.BMS_COUNT: _NAMEPLATE_BMS if echoes else _ONE_BMS,
        CapacityMethod.VOLTAGE: _HABIT_SHARE * float(np.percentile(voltage_stds or [0.0], 25)),
        **(learned_bias_std or {}),
    }
    history = fuse_capacity(evidence, bias_std, math.hypot(_CURRENT_GAIN, scale_std), time_s)
    half = (history.high_ah[-1] - history.low_ah[-1]) / 2 / history.value_ah[-1]
    if half > _WIDEST_HALF_INTERVAL:
        if calibration and calibration.scale is SocScale.GENERIC_CURVE:
            return UnknownCapacity(
                f"With no BMS SoC, only a generic curve places the {usable} usable charges, which leaves the "
                f"capacity unsure by {half:.0%}. A bms_soc column, or charges from nearly empty to full, "
                "would settle it."
            )
        days = (time_s[-1] - evidence[-1].time_s) / 86400
        return UnknownCapacity(
            f"The {usable} usable charges, the last {days:.0f} days before the data ends, leave the capacity "
            f"unsure by {half:.0%}. A few fully logged charges from under 30% to full would settle it."
        )
    return history
