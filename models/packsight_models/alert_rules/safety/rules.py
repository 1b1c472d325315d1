"""Grade each row against the limits, after asking whether its sensors can be believed.

A battery gets somewhere by degrees, or shows it on a second sensor too. A reading that jumps alone is the
sensor's: it is doubted until it comes back, and while doubted it raises nothing but `sensor_fault`.
"""

import math

from packsight_models.alert_rules.safety import readings as r
from packsight_models.alert_rules.safety.limits import SafetyLimits
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.compilation import kernel, kernel_helper

# The columns of the grades.
THERMAL, HOT, HIGH_V, LOW_V, CURRENT, COLD_CHARGE, INSULATION, BAD_PROBE, BAD_CELL_V, BAD_OTHER = range(10)
RULES = 10
UNSEEN, FINE, WARNING, CRITICAL = -1, 0, 1, 2

# The memory holds the last row's readings, and then these.
(
    _SOUND_C,
    _CLIMBS,
    _HEAT_SIGN_S,
    _CELL_SIGN_S,
    _SOUND_LOW_V,
    _SOUND_HIGH_V,
    _SOUND_PACK_V,
    _SOUND_A,
    _LOW_DOUBTED,
    _HIGH_DOUBTED,
    _HEAT_DOUBTED,
    _INSULATION_FELL,
    MEMORY_SIZE,
) = range(9, 22)

_NEAR_S, _TOGETHER_S = 400.0, 300.0
_JUMP_C, _ALONE_C, _RUNAWAY_C, _CLIMB_C = 15.0, 20.0, 80.0, 2.0
_JUMP_V, _COLLAPSE_V, _ABSURD_V = 0.12, 0.4, 0.8
_STEADY_C_RATE = 0.05


@kernel
def grade(
    limits: SafetyLimits, series: float, nominal_ah: float, memory: Floats, rows: Floats, grades: Ints
) -> None:
    """`series` and `nominal_ah` are NaN if unknown. `memory` starts as NaN."""
    for k in range(len(rows)):
        row, out = rows[k], grades[k]
        for rule in range(RULES):
            out[rule] = UNSEEN
        near = row[r.TIME_S] - memory[r.TIME_S] < _NEAR_S
        _heat(limits, memory, row, near, out)
        _cells(limits, series, nominal_ah, memory, row, near, out)
        _load(limits, nominal_ah, memory, row, near, out)
        _insulation(limits, memory, row, out)
        if out[HOT] != UNSEEN and out[THERMAL] != CRITICAL:
            latest_s = max(memory[_HEAT_SIGN_S], memory[_CELL_SIGN_S])
            together = abs(memory[_HEAT_SIGN_S] - memory[_CELL_SIGN_S]) < _TOGETHER_S
            burning = together and row[r.TIME_S] - latest_s < 3600 and row[r.HOT_C] >= limits.hot_c
            out[THERMAL] = CRITICAL if burning else FINE
        for column in range(len(row)):
            if not math.isnan(row[column]):
                memory[column] = row[column]


@kernel_helper
def _level(value: float, warning: float, critical: float) -> int:
    return CRITICAL if value >= critical else WARNING if value >= warning else FINE


@kernel_helper
def _heat(limits: SafetyLimits, memory: Floats, row: Floats, near: bool, out: Ints) -> None:
    hot_c, next_c = row[r.HOT_C], row[r.NEXT_HOT_C]
    if math.isnan(hot_c):
        return
    rise_c = hot_c - memory[r.HOT_C] if near else math.nan
    jumped = hot_c - memory[_SOUND_C] > _JUMP_C if near else hot_c > limits.hot_c
    seconded = next_c >= limits.hot_c or (near and next_c - memory[r.NEXT_HOT_C] > _JUMP_C / 2)
    alone = not seconded and not hot_c - next_c < _ALONE_C
    if rise_c >= _CLIMB_C:
        memory[_CLIMBS] = memory[_CLIMBS] + 1 if memory[_CLIMBS] > 0 else 1.0
    elif not rise_c >= 0 or hot_c < limits.hot_c - _ALONE_C:
        memory[_CLIMBS] = 0.0
    climbing = memory[_CLIMBS] >= 5
    doubted = (
        alone
        and not climbing
        and (jumped or (memory[_HEAT_DOUBTED] == 1 and not hot_c - memory[_SOUND_C] <= _JUMP_C))
    )
    if hot_c >= limits.hot_c and (rise_c > _JUMP_C or not memory[r.HOT_C] >= limits.hot_c):
        memory[_HEAT_SIGN_S] = row[r.TIME_S]
    memory[_HEAT_DOUBTED] = 1.0 if doubted else 0.0
    out[BAD_PROBE] = WARNING if doubted or row[r.COLD_C] < hot_c - 2 * _ALONE_C < 0 else FINE
    out[HOT] = FINE if doubted else _level(hot_c, limits.hot_c, limits.critical_hot_c)
    if not doubted:
        memory[_SOUND_C] = hot_c
        if hot_c >= _RUNAWAY_C:
            out[THERMAL] = CRITICAL


@kernel_helper
def _cells(
    limits: SafetyLimits, series: float, nominal_ah: float, memory: Floats, row: Floats, near: bool, out: Ints
) -> None:
    low_v, high_v, mean_v = row[r.LOW_V], row[r.HIGH_V], row[r.PACK_V] / series
    if math.isnan(low_v + high_v):
        # The pack's voltage is one sensor, and so never makes a critical alert.
        if 1.5 < mean_v < 5:
            out[HIGH_V], out[LOW_V] = int(mean_v >= limits.cell_high_v), int(mean_v <= limits.cell_low_v)
        return
    # A mean outside the extremes is the pack voltage's own fault, unless one extreme is beyond a limit.
    pack_doubted = not low_v - _JUMP_V < mean_v < high_v + _JUMP_V
    if pack_doubted:
        out[BAD_OTHER] = WARNING if abs(mean_v - (low_v + high_v) / 2) > _COLLAPSE_V else UNSEEN
    below_v, above_v = (high_v - low_v, high_v - low_v) if pack_doubted else (mean_v - low_v, high_v - mean_v)
    steady = near and abs(row[r.CURRENT_A] - memory[r.CURRENT_A]) <= _STEADY_C_RATE * nominal_ah
    fall_v = memory[r.LOW_V] - low_v
    # A cell that really collapses takes the pack's voltage with it.
    seconded = steady and fall_v > _COLLAPSE_V and memory[r.PACK_V] - row[r.PACK_V] > 0.7 * fall_v
    if below_v > _COLLAPSE_V and not memory[_SOUND_LOW_V] > _COLLAPSE_V and memory[_LOW_DOUBTED] != 1:
        memory[_CELL_SIGN_S] = row[r.TIME_S]
    # The first cell to be full or empty leaves the others quickly, and that is no jump.
    filling = row[r.CURRENT_A] > 0 and mean_v > limits.cell_high_v - 0.4 and limits.cell_high_v < 4 and near
    emptying = row[r.CURRENT_A] < 0 and mean_v < limits.cell_low_v + 0.6 and near

    low_doubted = _doubted(memory, _SOUND_LOW_V, _LOW_DOUBTED, below_v, seconded, emptying)
    high_doubted = _doubted(memory, _SOUND_HIGH_V, _HIGH_DOUBTED, above_v, False, filling)
    low, high = (
        _level(-low_v, -limits.cell_low_v, -limits.cell_critical_low_v),
        _level(high_v, limits.cell_high_v, limits.cell_critical_high_v),
    )
    out[LOW_V], out[HIGH_V] = FINE if low_doubted else low, FINE if high_doubted else high
    faulty = (low_doubted and (low or below_v > _ABSURD_V)) or (
        high_doubted and (high or above_v > _ABSURD_V)
    )
    out[BAD_CELL_V] = WARNING if faulty else FINE


@kernel_helper
def _doubted(memory: Floats, sound: int, flag: int, apart_v: float, seconded: bool, at_knee: bool) -> bool:
    """Whether an extreme's distance from the other cells is a jump from the last one believed."""
    allowed_v = _COLLAPSE_V if at_knee and memory[flag] != 1 else _JUMP_V
    believed_v = _JUMP_V if math.isnan(memory[sound]) else memory[sound]
    doubted = bool(apart_v - believed_v > allowed_v and not seconded)
    memory[flag] = 1.0 if doubted else 0.0
    if not doubted:
        memory[sound] = apart_v
    return doubted


@kernel_helper
def _load(
    limits: SafetyLimits, nominal_ah: float, memory: Floats, row: Floats, near: bool, out: Ints
) -> None:
    c_rate = row[r.CURRENT_A] / nominal_ah
    if math.isnan(c_rate):
        return
    over = c_rate > limits.charge_c_rate or -c_rate > limits.discharge_c_rate
    # So much current moves any pack's voltage by more than a hundredth.
    unmoved = (
        over and abs(row[r.PACK_V] / memory[_SOUND_PACK_V] - 1) < 0.01 and abs(c_rate - memory[_SOUND_A]) > 2
    )
    out[CURRENT] = int(over and not unmoved)
    out[BAD_OTHER] = max(out[BAD_OTHER], int(unmoved))
    if not over or not near:
        memory[_SOUND_PACK_V], memory[_SOUND_A] = row[r.PACK_V], c_rate
    if not math.isnan(row[r.COLD_C]):
        cold = row[r.COLD_C] < limits.cold_c and row[r.HOT_C] - row[r.COLD_C] < _ALONE_C
        out[COLD_CHARGE] = int(cold and c_rate > limits.cold_charge_c_rate)


@kernel_helper
def _insulation(limits: SafetyLimits, memory: Floats, row: Floats, out: Ints) -> None:
    ohm_per_v = 1000 * row[r.INSULATION_KOHM] / row[r.PACK_V]
    if math.isnan(ohm_per_v):
        return
    if ohm_per_v == 0:
        out[BAD_OTHER] = WARNING
        return
    level = _level(-ohm_per_v, -limits.insulation_ohm_per_v, -limits.critical_insulation_ohm_per_v)
    if level != CRITICAL:
        memory[_INSULATION_FELL] = level
    # The monitor is one sensor: it is believed in full only if it passed through the warning on its way.
    out[INSULATION] = level if memory[_INSULATION_FELL] == WARNING else min(level, WARNING)
