"""Decide whether the evidence gives a capacity, and how far each kind of evidence can be trusted."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from packsight_models.arrays import Floats
from packsight_models.capacity.evidence import COUNTED, LEARNED, MIN_SOC_SPAN, CapacityEvidence, Method
from packsight_models.capacity.nameplate import echoes_nameplate
from packsight_models.capacity.pooling import CapacityHistory, pool
from packsight_models.field.calibration import Calibration, Scale

MIN_CHARGES = 3
MIN_TEACHERS = 6
"""The vehicles of known capacity that a pack type needs before a network is trained for it."""
_WIDEST_HALF_INTERVAL = 0.15

# Errors that no number of charges removes, as standard deviations of a share of capacity.
_CURRENT_GAIN = 0.005
_MISFIT = {Scale.BMS_AT_REST: 0.009, Scale.BMS_COUNT: 0.007, Scale.GENERIC_CURVE: 0.01}
_ONE_BMS, _NAMEPLATE_BMS = 0.05, 0.12
# A vehicle charges in the same way each day, and so repeats this share of a voltage reading's error.
_HABIT_SHARE = 0.5


@dataclass(frozen=True)
class Unknown:
    reason: str
    """Why, and what data would settle it."""


def without_echoes(evidence: Sequence[CapacityEvidence]) -> list[CapacityEvidence]:
    """In time order. A counted charge may have taught the models, and says nothing new through them."""
    counted_s = {item.time_s for item in evidence if item.method in COUNTED}
    kept = (item for item in evidence if not (item.method in LEARNED and item.time_s in counted_s))
    return sorted(kept, key=lambda item: item.time_s)


def judge_capacity(
    evidence: Sequence[CapacityEvidence],
    charges_seen: int,
    calibration: Calibration | None,
    rated_ah: float | None,
    time_s: Floats,
    learned_bias_std: Mapping[Method, float] | None = None,
) -> CapacityHistory | Unknown:
    """The capacity at each of `time_s`, the last of which is now."""
    usable = len({item.time_s for item in evidence})
    if usable < MIN_CHARGES and not any(item.method is Method.WORKSHOP for item in evidence):
        seen = f"Of {charges_seen} logged, {usable} could be used." if charges_seen else "None was logged."
        return Unknown(
            f"Capacity needs {MIN_CHARGES} charges that each add {MIN_SOC_SPAN:.0%} or more, "
            f"logged without a gap and at least once a minute; or a workshop test; or, for shorter charges, "
            f"{MIN_TEACHERS} vehicles of its pack type that take long ones. {seen}"
        )
    by_bms = [item.capacity_ah for item in evidence if item.method is Method.BMS_COUNT]
    voltage_stds = [item.std_ah / item.capacity_ah for item in evidence if item.method is Method.VOLTAGE]
    echoes = bool(by_bms and rated_ah and echoes_nameplate(np.median(by_bms, keepdims=True), rated_ah))
    scale_std = math.hypot(calibration.scale_std, _MISFIT[calibration.scale]) if calibration else 0.0
    bias_std = {
        Method.BMS_COUNT: _NAMEPLATE_BMS if echoes else _ONE_BMS,
        Method.VOLTAGE: _HABIT_SHARE * float(np.percentile(voltage_stds or [0.0], 25)),
        **(learned_bias_std or {}),
    }
    history = pool(evidence, bias_std, math.hypot(_CURRENT_GAIN, scale_std), time_s)
    half = (history.high_ah[-1] - history.low_ah[-1]) / 2 / history.value_ah[-1]
    if half > _WIDEST_HALF_INTERVAL:
        if calibration and calibration.scale is Scale.GENERIC_CURVE:
            return Unknown(
                f"With no BMS SoC, only a generic curve places the {usable} usable charges, which leaves the "
                f"capacity unsure by {half:.0%}. A bms_soc column, or charges from nearly empty to full, "
                "would settle it."
            )
        days = (time_s[-1] - evidence[-1].time_s) / 86400
        return Unknown(
            f"The {usable} usable charges, the last {days:.0f} days before the data ends, leave the capacity "
            f"unsure by {half:.0%}. A few fully logged charges from under 30% to full would settle it."
        )
    return history
