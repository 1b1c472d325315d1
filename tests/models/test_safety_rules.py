"""The safety rules: which alert each condition raises, and that one bad sensor is never critical."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from packsight_models.alert_rules.findings import Severity
from packsight_models.alert_rules.safety import rules
from packsight_models.alert_rules.safety.limits import SafetyLimits, default_limits
from packsight_models.alert_rules.safety.monitor import SafetyMonitor, _apply_hold_times
from packsight_models.alert_rules.safety.readings import readings_of
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.signals import Telemetry

ROWS = 120
FAULT_ROW = 40
RAMP = np.clip((np.arange(ROWS) - FAULT_ROW) / 40, 0, 1)
STEP = np.where(np.arange(ROWS) >= FAULT_ROW, 1.0, 0.0)
SPIKE = np.where(np.arange(ROWS) == FAULT_ROW, 1.0, 0.0)


def parked(**changes):
    """Return rows every 10 s of a healthy 96-cell pack of 100 Ah, with `changes` added to its signals."""
    usual = {
        "current_a": 0.0,
        "voltage_v": 96 * 3.9,
        "cell_voltage_min_v": 3.89,
        "cell_voltage_max_v": 3.91,
        "temperature_min_c": 24.0,
        "temperature_max_c": 26.0,
        "insulation_kohm": 2000.0,
    }
    time = np.datetime64("2024-01-01", "us") + np.arange(ROWS) * np.timedelta64(10, "s")
    return Telemetry(
        time, {name: np.full(ROWS, value) + changes.get(name, 0) for name, value in usual.items()}
    )


def monitor():
    return SafetyMonitor(default_limits(Chemistry.NMC), 96, 100.0)


def raised(rows):
    return {(finding.kind.value, finding.severity.value) for finding in monitor().check(rows)}


RUNAWAY = {"temperature_max_c": 80 * STEP, "cell_voltage_min_v": -1.9 * STEP, "voltage_v": -1.9 * STEP}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, None),
        (RUNAWAY, ("thermal_event", "critical")),
        ({"temperature_max_c": 32 * RAMP, "temperature_min_c": 30 * RAMP}, ("over_temperature", "warning")),
        ({"temperature_max_c": 45 * RAMP}, ("over_temperature", "critical")),
        ({"cell_voltage_max_v": 0.55 * RAMP}, ("over_voltage", "critical")),
        ({"cell_voltage_min_v": -1.2 * RAMP}, ("under_voltage", "warning")),
        ({"cell_voltage_min_v": -2 * STEP, "voltage_v": -2 * STEP}, ("under_voltage", "critical")),
        ({"current_a": -900 * STEP, "voltage_v": -9 * STEP}, ("over_current", "warning")),
        ({"current_a": 50, "temperature_min_c": -30, "temperature_max_c": -30}, ("cold_charging", "warning")),
        ({"insulation_kohm": -1990 * RAMP}, ("insulation", "critical")),
        ({"insulation_kohm": -1990 * STEP}, ("insulation", "warning")),
        ({"temperature_max_c": 99 * STEP}, ("sensor_fault", "warning")),
        ({"temperature_max_c": 99}, ("sensor_fault", "warning")),
        ({"cell_voltage_min_v": -2.5 * STEP}, ("sensor_fault", "warning")),
        ({"cell_voltage_max_v": 1.09 * STEP}, ("sensor_fault", "warning")),
        ({"current_a": -900 * STEP}, ("sensor_fault", "warning")),
        ({"voltage_v": 200 * STEP}, ("sensor_fault", "warning")),
        ({"temperature_max_c": 99 * SPIKE}, None),
    ],
)
def test_each_condition_raises_its_own_alert_and_no_other(changes, expected):
    assert raised(parked(**changes)) == ({expected} if expected else set())


def test_a_thermal_event_is_raised_on_its_first_row():
    rows = parked(**RUNAWAY)
    assert np.datetime64(int(monitor().check(rows)[0].first_s), "s") == rows.time[FAULT_ROW]


@given(
    st.sampled_from(sorted(parked().signals)),
    st.floats(0.01, 3),
    st.sampled_from(["stuck", "flickering"]),
    st.integers(0, 100),
)
def test_one_sensor_that_jumps_is_never_critical(name, factor, manner, first):
    rows = parked()
    stride = 1 if manner == "stuck" else 2
    if "temperature" in name:
        # Tripling 26 °C would not reach the 80 °C of a thermal event.
        factor *= 2
    rows.signals[name][first::stride] *= factor
    assert all(finding.severity is not Severity.CRITICAL for finding in monitor().check(rows))


@given(st.integers(1, ROWS - 1))
def test_a_saved_monitor_goes_on_as_if_it_had_not_stopped_and_ignores_repeats(cut):
    rows = parked(temperature_max_c=45 * RAMP)
    first = monitor()
    second = monitor()
    findings = first.check(rows.rows(slice(cut)))
    second.resume(json.loads(json.dumps(first.to_dict(), allow_nan=False)))
    findings += second.check(rows)
    (whole,) = monitor().check(rows)
    assert (findings[0].first_s, findings[-1].last_s) == (whole.first_s, whole.last_s)
    assert second.check(rows) == []


def test_limits_out_of_order_are_refused():
    with pytest.raises(InputError, match="out of order"):
        SafetyLimits(hot_c=70).check()


def test_a_restored_snapshot_goes_on_as_if_the_monitor_had_not_stopped():
    rows = parked(temperature_max_c=45 * RAMP)
    first = monitor()
    first.check(rows.rows(slice(70)))
    state = first.snapshot()
    expected = first.check(rows)
    second = monitor()
    second.restore(state)
    assert len(expected) == 1
    assert second.check(rows) == expected


def raw_grades(rows):
    grades = np.empty((len(rows), rules.RULE_COUNT), np.int8)
    memory = np.full(rules.MEMORY_SIZE, np.nan)
    rules.grade(default_limits(Chemistry.NMC), 96.0, 100.0, memory, readings_of(rows), grades)
    return grades


def test_gradual_readings_are_graded_as_equation_1_says():
    wave = np.sin(np.linspace(0, 2 * np.pi, ROWS))
    mean_change_v = -0.45 + 1.1 * wave
    rows = parked(
        temperature_max_c=45 * wave,
        temperature_min_c=45 * wave,
        cell_voltage_max_v=mean_change_v,
        cell_voltage_min_v=mean_change_v,
        voltage_v=96 * mean_change_v,
        insulation_kohm=-1995 * RAMP,
    )
    signals = rows.signals
    ohm_per_v = 1000 * signals["insulation_kohm"] / signals["voltage_v"]
    expected = {
        rules.OVER_TEMPERATURE: np.digitize(signals["temperature_max_c"], [55, 65]),
        rules.OVER_VOLTAGE: np.digitize(signals["cell_voltage_max_v"], [4.3, 4.4]),
        rules.UNDER_VOLTAGE: np.digitize(-signals["cell_voltage_min_v"], [-2.8, -2.5]),
        rules.INSULATION: np.digitize(-ohm_per_v, [-500, -100]),
    }
    grades = raw_grades(rows)
    for rule, expected_grades in expected.items():
        assert set(expected_grades) == {0, 1, 2}
        np.testing.assert_array_equal(grades[:, rule], expected_grades)


def test_a_lone_probe_is_implausible_where_equation_2_says():
    # Each spike jumps from the 48 °C before it, and the other probe is 24 °C colder than that.
    jump_c = np.zeros(ROWS)
    jump_c[5::10] = np.linspace(4, 26, 12)
    grades = raw_grades(parked(temperature_max_c=22 + jump_c))
    implausible = jump_c > 15
    np.testing.assert_array_equal(grades[:, rules.PROBE_FAULT], implausible)
    expected = np.where(implausible, 0, np.digitize(48 + jump_c, [55, 65]))
    np.testing.assert_array_equal(grades[:, rules.OVER_TEMPERATURE], expected)


def test_grades_are_held_as_equation_3_says():
    rng = np.random.default_rng(0)
    time_s = np.cumsum(rng.choice([5.0, 10.0, 500.0], 150, p=[0.5, 0.45, 0.05]))
    hold_s = np.linspace(0, 45, rules.RULE_COUNT)
    grades = rng.integers(0, 3, (30, rules.RULE_COUNT)).repeat(5, axis=0).astype(np.int8)
    # A thermal event would silence the other rules.
    grades[:, rules.THERMAL_EVENT] = 0

    gap_count = np.cumsum(np.diff(time_s, prepend=0) >= 400)
    expected = np.zeros_like(grades)
    for k, rule in np.ndindex(grades.shape):
        starts = np.flatnonzero((gap_count == gap_count[k]) & (time_s[k] - time_s >= hold_s[rule]))
        expected[k, rule] = max((grades[j : k + 1, rule].min() for j in starts), default=0)

    _apply_hold_times(np.full(3 * rules.RULE_COUNT + 1, np.nan), hold_s, time_s, grades)
    np.testing.assert_array_equal(grades, expected)
