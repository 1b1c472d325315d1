"""Decide whether the evidence gives a capacity, and how far each kind of evidence can be trusted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from packsight_models.arrays import Floats
from packsight_models.capacity.evidence import MIN_SOC_SPAN, CapacityEvidence, Method
from packsight_models.capacity.pooling import CapacityHistory, pool
from packsight_models.field.calibrate import Scale

MIN_CHARGES = 3
_WIDEST_HALF_INTERVAL = 0.15

# Errors that no number of charges removes, as standard deviations of a share of capacity.
_CURRENT_GAIN = 0.005
_SCALE = {Scale.BMS_AT_REST: 0.007, Scale.BMS_COUNT: 0.03, Scale.GENERIC_CURVE: 0.06}
_ONE_BMS = 0.05
# A BMS whose count gives back the nameplate may never have learnt any other figure.
_NAMEPLATE_WITHIN, _NAMEPLATE_BMS = 0.015, 0.08
# A vehicle charges in the same way each day, and so repeats this share of a voltage reading's error.
_HABIT_SHARE = 0.5


@dataclass(frozen=True)
class Unknown:
    reason: str
    """Why, and what data would settle it."""


def judge_capacity(
    evidence: Sequence[CapacityEvidence],
    charges_seen: int,
    scale: Scale | None,
    rated_ah: float | None,
    time_s: Floats,
) -> CapacityHistory | Unknown:
    """The capacity at each of `time_s`, the last of which is now. `scale` is None without a profile."""
    usable = len({item.time_s for item in evidence})
    if usable < MIN_CHARGES:
        seen = f"Of {charges_seen} logged, {usable} could be used." if charges_seen else "None was logged."
        return Unknown(
            f"Capacity needs {MIN_CHARGES} charges that each add {MIN_SOC_SPAN:.0%} or more, "
            f"logged without a gap and at least once a minute. {seen}"
        )
    by_bms = [item.capacity_ah for item in evidence if item.method is Method.BMS_COUNT]
    voltage_stds = [item.std_ah / item.capacity_ah for item in evidence if item.method is Method.VOLTAGE]
    echoes = bool(by_bms and rated_ah and abs(np.median(by_bms) / rated_ah - 1) < _NAMEPLATE_WITHIN)
    scale_std = _SCALE[scale] if scale else 0.0
    if echoes and scale is Scale.BMS_COUNT:
        scale_std = _NAMEPLATE_BMS
    bias_std = {
        Method.BMS_COUNT: _NAMEPLATE_BMS if echoes else _ONE_BMS,
        Method.VOLTAGE: _HABIT_SHARE * float(np.percentile(voltage_stds or [0.0], 25)),
    }
    history = pool(evidence, bias_std, math.hypot(_CURRENT_GAIN, scale_std), time_s)
    half = (history.high_ah[-1] - history.low_ah[-1]) / 2 / history.value_ah[-1]
    if half > _WIDEST_HALF_INTERVAL:
        days = (time_s[-1] - evidence[-1].time_s) / 86400
        return Unknown(
            f"The {usable} usable charges, the last {days:.0f} days before the data ends, leave the capacity "
            f"unsure by {half:.0%}. A few fully logged charges from under 30% to full would settle it."
        )
    return history
