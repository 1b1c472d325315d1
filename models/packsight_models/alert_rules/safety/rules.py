"""Grade each row against the safety limits, after checking that its readings are plausible.

A real fault develops by degrees, or shows on a second sensor too. A reading that jumps alone is implausible
until it comes back, and meanwhile raises nothing but `sensor_fault`.

A missing reading is NaN, and every comparison with NaN is false. So `not a < b` here means "a is at least b,
or one of them is unknown", and cannot be simplified.
"""

import math

from packsight_models.alert_rules.safety.limits import SafetyLimits
from packsight_models.alert_rules.safety.readings import (
    COLDEST_C,
    CURRENT_A,
    HIGHEST_CELL_V,
    HOTTEST_C,
    INSULATION_KOHM,
    LOWEST_CELL_V,
    PACK_V,
    SECOND_HOTTEST_C,
    TIME_S,
)
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.preprocessing.gaps import MAX_STEP_S

# The rules, as columns of the grades. Their numbers are part of the monitor's stored memory.
THERMAL_EVENT = 0
OVER_TEMPERATURE = 1
OVER_VOLTAGE = 2
UNDER_VOLTAGE = 3
OVER_CURRENT = 4
COLD_CHARGING = 5
INSULATION = 6
PROBE_FAULT = 7
CELL_SENSOR_FAULT = 8
OTHER_SENSOR_FAULT = 9
RULE_COUNT = 10

# The grades.
NO_READING = -1
NORMAL = 0
WARNING = 1
CRITICAL = 2

# The memory is stored. It holds the last value of each reading, and then these. A flag is 1 when it is set.
_LAST_VALID_HOTTEST_C = 9
_RISING_ROW_COUNT = 10
_HEATING_TIME_S = 11
_CELL_COLLAPSE_TIME_S = 12
_LAST_VALID_LOW_OFFSET_V = 13
_LAST_VALID_HIGH_OFFSET_V = 14
_LAST_VALID_PACK_V = 15
_LAST_VALID_C_RATE = 16
_LOW_CELL_IMPLAUSIBLE = 17
_HIGH_CELL_IMPLAUSIBLE = 18
_HOTTEST_IMPLAUSIBLE = 19
_LAST_NONCRITICAL_INSULATION_GRADE = 20
MEMORY_SIZE = 21

# The remaining constants were chosen by judgement, and tried on simulated faults.
_JUMP_C = 15.0
"""A rise of the hottest probe by more than this is a jump. Half of it on a second probe corroborates it."""
_ISOLATED_C = 20.0
"""A probe this far from the others stands alone."""
_RISE_C = 2.0
_RISING_ROWS = 5
"""A probe that has risen by that much on this many rows is really heating, even alone."""
_RUNAWAY_C = 80.0
"""A plausible temperature at or above this is a thermal event by itself."""
_COINCIDENCE_S = 300.0
_THERMAL_EVENT_S = 3600
"""Heating and a cell's collapse within that time are a thermal event, for this long while the pack is hot."""

_JUMP_V = 0.12
"""A cell that moves this much further from the others has jumped."""
_COLLAPSE_V = 0.4
"""A cell this far below the others has collapsed."""
_SENSOR_FAULT_V = 0.8
"""An implausible cell this far from the others is a sensor fault, even within the limits."""
_STEADY_C_RATE = 0.05
"""The current is steady if it changed by no more than this since the last row."""
_CORROBORATING_FALL = 0.7
"""The pack's voltage corroborates a cell's fall if it fell by this fraction of it."""
_MIN_MEAN_CELL_V = 1.5
_MAX_MEAN_CELL_V = 5
"""The pack's voltage over its series count stands in for missing cell voltages only within this range."""
_MAX_LFP_LIMIT_V = 4
"""A lower `cell_high_v` marks an LFP pack, whose curve has a knee at full."""
_FULL_KNEE_V = 0.4
_EMPTY_KNEE_V = 0.6
"""The mean cell is at a knee of its curve within these distances of the upper and the lower limit."""

_MIN_VOLTAGE_RESPONSE = 0.01
_LARGE_C_RATE_STEP = 2
"""Any pack's voltage moves by that fraction when its current changes by this much."""


@kernel
def grade(
    limits: SafetyLimits, series: float, nominal_ah: float, memory: Floats, readings: Floats, grades: Ints
) -> None:
    """Grade each row by each rule, before any hold time (docs/methods/alert-rules.md, eq. 1 to 2).

    Args:
        limits: The pack's limits.
        series: The number of cells in series, or NaN if it is unknown.
        nominal_ah: The pack's rough capacity, or NaN if it is unknown.
        memory: `MEMORY_SIZE` values that start as NaN, and are updated in place.
        readings: The result of `readings_of`.
        grades: Receives the grades, shaped (rows, `RULE_COUNT`).
    """
    for k in range(len(readings)):
        row = readings[k]
        row_grades = grades[k]
        for rule in range(RULE_COUNT):
            row_grades[rule] = NO_READING
        continuous = row[TIME_S] - memory[TIME_S] < MAX_STEP_S
        _grade_temperature(limits, memory, row, continuous, row_grades)
        _grade_cell_voltages(limits, series, nominal_ah, memory, row, continuous, row_grades)
        _grade_current(limits, nominal_ah, memory, row, continuous, row_grades)
        _grade_insulation(limits, memory, row, row_grades)
        if row_grades[OVER_TEMPERATURE] != NO_READING and row_grades[THERMAL_EVENT] != CRITICAL:
            latest_s = max(memory[_HEATING_TIME_S], memory[_CELL_COLLAPSE_TIME_S])
            coincide = abs(memory[_HEATING_TIME_S] - memory[_CELL_COLLAPSE_TIME_S]) < _COINCIDENCE_S
            ongoing = row[TIME_S] - latest_s < _THERMAL_EVENT_S and row[HOTTEST_C] >= limits.hot_c
            row_grades[THERMAL_EVENT] = CRITICAL if coincide and ongoing else NORMAL
        for column in range(len(row)):
            if not math.isnan(row[column]):
                memory[column] = row[column]


@kernel_helper
def _grade_above(value: float, warning_limit: float, critical_limit: float) -> int:
    if value >= critical_limit:
        return CRITICAL
    return WARNING if value >= warning_limit else NORMAL


@kernel_helper
def _grade_below(value: float, warning_limit: float, critical_limit: float) -> int:
    return _grade_above(-value, -warning_limit, -critical_limit)


@kernel_helper
def _warn_if(condition: bool) -> int:
    return WARNING if condition else NORMAL


@kernel_helper
def _grade_temperature(
    limits: SafetyLimits, memory: Floats, row: Floats, continuous: bool, grades: Ints
) -> None:
    hottest_c = row[HOTTEST_C]
    second_c = row[SECOND_HOTTEST_C]
    if math.isnan(hottest_c):
        return
    rise_c = hottest_c - memory[HOTTEST_C] if continuous else math.nan
    above_valid_c = hottest_c - memory[_LAST_VALID_HOTTEST_C]
    jumped = above_valid_c > _JUMP_C if continuous else hottest_c > limits.hot_c
    second_jumped = continuous and second_c - memory[SECOND_HOTTEST_C] > _JUMP_C / 2
    corroborated = second_c >= limits.hot_c or second_jumped or hottest_c - second_c < _ISOLATED_C

    if rise_c >= _RISE_C:
        memory[_RISING_ROW_COUNT] = memory[_RISING_ROW_COUNT] + 1 if memory[_RISING_ROW_COUNT] > 0 else 1.0
    elif not rise_c >= 0 or hottest_c < limits.hot_c - _ISOLATED_C:
        memory[_RISING_ROW_COUNT] = 0.0
    rising = memory[_RISING_ROW_COUNT] >= _RISING_ROWS
    not_yet_back = memory[_HOTTEST_IMPLAUSIBLE] == 1 and not above_valid_c <= _JUMP_C
    implausible = not corroborated and not rising and (jumped or not_yet_back)

    if hottest_c >= limits.hot_c and (rise_c > _JUMP_C or not memory[HOTTEST_C] >= limits.hot_c):
        memory[_HEATING_TIME_S] = row[TIME_S]
    memory[_HOTTEST_IMPLAUSIBLE] = 1.0 if implausible else 0.0
    implausibly_cold = row[COLDEST_C] < hottest_c - 2 * _ISOLATED_C < 0
    grades[PROBE_FAULT] = _warn_if(implausible or implausibly_cold)
    if implausible:
        grades[OVER_TEMPERATURE] = NORMAL
        return
    grades[OVER_TEMPERATURE] = _grade_above(hottest_c, limits.hot_c, limits.critical_hot_c)
    memory[_LAST_VALID_HOTTEST_C] = hottest_c
    if hottest_c >= _RUNAWAY_C:
        grades[THERMAL_EVENT] = CRITICAL


@kernel_helper
def _grade_cell_voltages(
    limits: SafetyLimits,
    series: float,
    nominal_ah: float,
    memory: Floats,
    row: Floats,
    continuous: bool,
    grades: Ints,
) -> None:
    low_v = row[LOWEST_CELL_V]
    high_v = row[HIGHEST_CELL_V]
    mean_v = row[PACK_V] / series
    if math.isnan(low_v + high_v):
        # The pack's voltage is one sensor, and so never makes a critical alert.
        if _MIN_MEAN_CELL_V < mean_v < _MAX_MEAN_CELL_V:
            grades[OVER_VOLTAGE] = _warn_if(mean_v >= limits.cell_high_v)
            grades[UNDER_VOLTAGE] = _warn_if(mean_v <= limits.cell_low_v)
        return

    if low_v - _JUMP_V < mean_v < high_v + _JUMP_V:
        low_offset_v = mean_v - low_v
        high_offset_v = high_v - mean_v
    else:
        # A mean outside the extremes is the pack voltage's own fault, so they are compared with each other.
        far_outside = abs(mean_v - (low_v + high_v) / 2) > _COLLAPSE_V
        grades[OTHER_SENSOR_FAULT] = WARNING if far_outside else NO_READING
        low_offset_v = high_v - low_v
        high_offset_v = high_v - low_v

    # A cell that really collapses takes the pack's voltage with it.
    steady = continuous and abs(row[CURRENT_A] - memory[CURRENT_A]) <= _STEADY_C_RATE * nominal_ah
    fall_v = memory[LOWEST_CELL_V] - low_v
    pack_fall_v = memory[PACK_V] - row[PACK_V]
    corroborated = steady and fall_v > _COLLAPSE_V and pack_fall_v > _CORROBORATING_FALL * fall_v
    already_collapsed = memory[_LAST_VALID_LOW_OFFSET_V] > _COLLAPSE_V or memory[_LOW_CELL_IMPLAUSIBLE] == 1
    if low_offset_v > _COLLAPSE_V and not already_collapsed:
        memory[_CELL_COLLAPSE_TIME_S] = row[TIME_S]

    # The first cell to be full or empty leaves the others quickly, and that is no jump.
    at_full_knee = mean_v > limits.cell_high_v - _FULL_KNEE_V and limits.cell_high_v < _MAX_LFP_LIMIT_V
    filling = continuous and row[CURRENT_A] > 0 and at_full_knee
    emptying = continuous and row[CURRENT_A] < 0 and mean_v < limits.cell_low_v + _EMPTY_KNEE_V
    low_implausible = _check_cell_offset(
        memory, _LAST_VALID_LOW_OFFSET_V, _LOW_CELL_IMPLAUSIBLE, low_offset_v, corroborated, emptying
    )
    high_implausible = _check_cell_offset(
        memory, _LAST_VALID_HIGH_OFFSET_V, _HIGH_CELL_IMPLAUSIBLE, high_offset_v, False, filling
    )

    low_grade = _grade_below(low_v, limits.cell_low_v, limits.cell_critical_low_v)
    high_grade = _grade_above(high_v, limits.cell_high_v, limits.cell_critical_high_v)
    grades[UNDER_VOLTAGE] = NORMAL if low_implausible else low_grade
    grades[OVER_VOLTAGE] = NORMAL if high_implausible else high_grade
    low_faulty = low_implausible and (low_grade != NORMAL or low_offset_v > _SENSOR_FAULT_V)
    high_faulty = high_implausible and (high_grade != NORMAL or high_offset_v > _SENSOR_FAULT_V)
    grades[CELL_SENSOR_FAULT] = _warn_if(low_faulty or high_faulty)


@kernel_helper
def _check_cell_offset(
    memory: Floats, last_valid_slot: int, flag_slot: int, offset_v: float, corroborated: bool, at_knee: bool
) -> bool:
    """Tell whether an extreme cell's distance from the others is implausible, and update its two slots."""
    allowed_v = _COLLAPSE_V if at_knee and memory[flag_slot] != 1 else _JUMP_V
    last_valid_v = _JUMP_V if math.isnan(memory[last_valid_slot]) else memory[last_valid_slot]
    implausible = bool(offset_v - last_valid_v > allowed_v and not corroborated)
    memory[flag_slot] = 1.0 if implausible else 0.0
    if not implausible:
        memory[last_valid_slot] = offset_v
    return implausible


@kernel_helper
def _grade_current(
    limits: SafetyLimits, nominal_ah: float, memory: Floats, row: Floats, continuous: bool, grades: Ints
) -> None:
    c_rate = row[CURRENT_A] / nominal_ah
    if math.isnan(c_rate):
        return
    over_limit = c_rate > limits.charge_c_rate or -c_rate > limits.discharge_c_rate
    implausible = (
        over_limit
        and abs(row[PACK_V] / memory[_LAST_VALID_PACK_V] - 1) < _MIN_VOLTAGE_RESPONSE
        and abs(c_rate - memory[_LAST_VALID_C_RATE]) > _LARGE_C_RATE_STEP
    )
    grades[OVER_CURRENT] = _warn_if(over_limit and not implausible)
    grades[OTHER_SENSOR_FAULT] = max(grades[OTHER_SENSOR_FAULT], _warn_if(implausible))
    if not over_limit or not continuous:
        memory[_LAST_VALID_PACK_V] = row[PACK_V]
        memory[_LAST_VALID_C_RATE] = c_rate
    if not math.isnan(row[COLDEST_C]):
        cold = row[COLDEST_C] < limits.cold_c and row[HOTTEST_C] - row[COLDEST_C] < _ISOLATED_C
        grades[COLD_CHARGING] = _warn_if(cold and c_rate > limits.cold_charge_c_rate)


@kernel_helper
def _grade_insulation(limits: SafetyLimits, memory: Floats, row: Floats, grades: Ints) -> None:
    ohm_per_v = 1000 * row[INSULATION_KOHM] / row[PACK_V]
    if math.isnan(ohm_per_v):
        return
    if ohm_per_v == 0:
        grades[OTHER_SENSOR_FAULT] = WARNING
        return
    level = _grade_below(ohm_per_v, limits.insulation_ohm_per_v, limits.critical_insulation_ohm_per_v)
    if level != CRITICAL:
        memory[_LAST_NONCRITICAL_INSULATION_GRADE] = level
    # The insulation monitor is one sensor, so it is critical only if it passed through the warning's range.
    passed_warning = memory[_LAST_NONCRITICAL_INSULATION_GRADE] == WARNING
    grades[INSULATION] = level if passed_warning else min(level, WARNING)
