"""The safety rules: which alert each condition raises, when, and in which words."""

import numpy as np
import pytest

from packsight_models.alert_rules.findings import Severity
from packsight_models.alert_rules.safety.limit_rule import HeldGrade
from packsight_models.alert_rules.safety.limits import SafetyLimits
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import Telemetry
from tests.models.safety_logs import SERIES, START_S, findings, log, new_monitor, raised, with_cells

# Twenty minutes with a row every 10 s. A fault begins at 400 s.
T = np.arange(120) * 10
STEP = np.where(T >= 400, 1.0, 0.0)
RAMP = np.clip((T - 400) / 400, 0, 1)
SPIKE = np.where(T == 400, 1.0, 0.0)
BRIEFLY = STEP * (T < 700)
WOBBLE = STEP * (T // 50 % 2)

# Nine hours with a row every minute. A fault begins at 600 s.
LONG_T = np.arange(540) * 60
LONG_STEP = np.where(LONG_T >= 600, 1.0, 0.0)

RUNAWAY = {"temperature_max_c": 80 * STEP, "cell_voltage_min_v": -1.9 * STEP, "voltage_v": -1.9 * STEP}
FROZEN = {"temperature_min_c": -30, "temperature_max_c": -30}

CONDITIONS = {
    "healthy": ({}, None),
    "runaway with a collapsed cell": (RUNAWAY, ("thermal_event", "critical")),
    "one probe climbs fast": (
        {"temperature_max_c": np.clip(T - 390, 0, 40) * 4},
        ("thermal_event", "critical"),
    ),
    "one probe stays hot and moves": (
        {"temperature_max_c": 70 * STEP + WOBBLE},
        ("thermal_event", "critical"),
    ),
    "one probe sticks above 80": ({"temperature_max_c": 99 * STEP}, ("thermal_event", "unconfirmed")),
    "one probe sticks at 70": ({"temperature_max_c": 44 * STEP}, ("over_temperature", "unconfirmed")),
    "one probe sticks below its limit": ({"temperature_min_c": -55 * STEP}, ("sensor_fault", "warning")),
    "one probe spikes": ({"temperature_max_c": 99 * SPIKE}, None),
    "the pack warms": (
        {"temperature_max_c": 32 * RAMP, "temperature_min_c": 30 * RAMP},
        ("over_temperature", "warning"),
    ),
    "one probe warms by degrees": ({"temperature_max_c": 45 * RAMP}, ("over_temperature", "critical")),
    "a cell rises": ({"cell_voltage_max_v": 0.55 * RAMP}, ("over_voltage", "critical")),
    "a cell jumps and stays": ({"cell_voltage_max_v": 0.6 * STEP}, ("over_voltage", "critical")),
    "a cell jumps briefly": ({"cell_voltage_max_v": 0.6 * BRIEFLY}, ("over_voltage", "unconfirmed")),
    "a cell sinks": ({"cell_voltage_min_v": -1.2 * RAMP}, ("under_voltage", "warning")),
    "a cell falls, and the pack with it": (
        {"cell_voltage_min_v": -2 * BRIEFLY, "voltage_v": -2 * BRIEFLY},
        ("under_voltage", "critical"),
    ),
    "a cell falls, but not the pack": ({"cell_voltage_min_v": -2.5 * STEP}, ("under_voltage", "unconfirmed")),
    "a cell keeps flickering": (
        {"cell_voltage_min_v": -2.5 * STEP * (T % 20 == 0)},
        ("under_voltage", "unconfirmed"),
    ),
    "overload": ({"current_a": -900 * STEP, "voltage_v": -9 * STEP}, ("over_current", "warning")),
    "overload with no sag": ({"current_a": -900 * STEP}, ("over_current", "unconfirmed")),
    "a frozen charge": ({"current_a": 50, **FROZEN}, ("cold_charging", "warning")),
    "insulation decays": ({"insulation_kohm": -1990 * RAMP}, ("insulation", "critical")),
    "insulation drops and stays": ({"insulation_kohm": -1990 * STEP}, ("insulation", "critical")),
    "insulation drops briefly": ({"insulation_kohm": -1990 * BRIEFLY}, ("insulation", "unconfirmed")),
    "insulation was never measured": ({"insulation_kohm": -2000}, ("insulation", "unconfirmed")),
    "the pack's voltage jumps": ({"voltage_v": 200 * STEP}, ("sensor_fault", "warning")),
    "the hottest probe goes invalid": ({"temperature_max_c": 300 * STEP}, ("sensor_fault", "warning")),
}


@pytest.mark.parametrize(("changes", "expected"), CONDITIONS.values(), ids=CONDITIONS)
def test_each_condition_raises_its_own_alert_and_no_other(changes, expected):
    assert raised(log(T, **changes)) == ({expected} if expected else set())


def test_a_thermal_event_is_raised_on_its_first_row():
    (finding,) = findings(log(T, **RUNAWAY))
    assert finding.critical_s == START_S + 400


def test_a_doubted_reading_is_told_after_its_hold_time_and_is_critical_after_ten_minutes():
    (finding,) = findings(log(T, insulation_kohm=-1990 * STEP))
    assert (finding.first_s, finding.critical_s) == (START_S + 460, START_S + 1000)
    assert "may still be the sensor" in finding.message
    (early,) = findings(log(T, insulation_kohm=-1990 * STEP).rows(T < 1000))
    assert "may be the sensor" in early.message


@pytest.mark.parametrize(
    "change", [{"temperature_max_c": 99}, {"cell_voltage_min_v": -2.5}, {"current_a": -900}]
)
def test_a_reading_that_is_contradicted_for_hours_is_one_sensor_fault(change):
    rows = log(LONG_T, **{name: size * LONG_STEP for name, size in change.items()})
    (finding,) = findings(rows, cuts=[100, 400])
    assert (finding.kind, finding.severity, finding.first_s) == ("sensor_fault", "warning", START_S + 600)
    assert "dangerous if it were true" in finding.message


def test_a_stuck_probe_does_not_become_a_thermal_event_on_a_warm_day():
    warming_c = np.clip(LONG_T / 3600 - 1, 0, 1) * 29
    rows = log(LONG_T, temperature_max_c=44 * LONG_STEP, temperature_min_c=warming_c)
    assert raised(rows) == {("sensor_fault", "warning")}


def test_an_open_tap_does_not_hide_another_cell():
    sinking_v = -np.clip((LONG_T - 7 * 3600) / 1800, 0, 1) * 1.5
    rows = with_cells(log(LONG_T, voltage_v=sinking_v), cell_3=-2.5 * LONG_STEP, cell_40=sinking_v)
    assert raised(rows) == {("sensor_fault", "warning"), ("under_voltage", "critical")}


def test_a_probe_that_climbs_off_its_scale_is_a_thermal_event_and_no_sensor_fault():
    rows = log(T, temperature_max_c=np.clip(T - 390, 0, 100) * 8)
    assert raised(rows) == {("thermal_event", "critical")}


def test_a_cell_that_is_never_valid_is_named():
    (finding,) = findings(with_cells(log(T), cell_7=np.nan))
    assert (finding.kind, finding.cell) == ("sensor_fault", 7)


def test_a_cell_at_zero_volts_is_told_although_zero_is_an_invalid_code():
    assert raised(log(LONG_T, cell_voltage_min_v=-3.89 * LONG_STEP)) == {("sensor_fault", "warning")}


def test_cells_that_are_sent_a_few_at_a_time_hide_nothing_and_are_not_silent():
    rows = with_cells(log(T), cell_7=0.55 * RAMP)
    rows.signals["cell_voltage_v"][np.arange(SERIES) // 12 != np.arange(len(T))[:, None] % 8] = np.nan
    (finding,) = findings(rows)
    assert (finding.kind, finding.severity, finding.cell) == ("over_voltage", "critical", 7)


def test_a_dangerous_cell_counts_even_if_the_reported_extreme_leaves_it_out():
    rows = log(T)
    cell_v = with_cells(rows, cell_7=0.55 * RAMP).signals["cell_voltage_v"]
    assert raised(Telemetry(rows.time, rows.signals | {"cell_voltage_v": cell_v})) == {
        ("over_voltage", "critical")
    }


def test_one_critical_reading_of_a_sparse_log_is_told():
    rows = log(np.arange(8) * 900, cell_voltage_max_v=0.6 * (np.arange(8) == 5))
    assert raised(rows) == {("over_voltage", "unconfirmed")}


def test_a_critical_last_reading_is_told_although_it_has_not_lasted():
    monitor = new_monitor()
    assert monitor.check(log(T, temperature_max_c=99 * STEP).rows(T <= 400)) == []
    (finding,) = monitor.pending_findings()
    assert (finding.kind, finding.unconfirmed, finding.first_s) == ("thermal_event", True, START_S + 400)


def test_a_thermal_event_mutes_the_other_rules_for_six_hours_and_no_longer():
    burning = {"temperature_max_c": 80, "temperature_min_c": 70, "insulation_kohm": -1990}
    thermal, insulation = findings(log(LONG_T, **{name: size * LONG_STEP for name, size in burning.items()}))
    assert (thermal.kind, insulation.kind) == ("thermal_event", "insulation")
    assert insulation.first_s - thermal.first_s == 6 * 3600


@pytest.mark.parametrize("is_repeated", [True, False], ids=["repeated on each row", "on its own rows"])
def test_braking_in_the_cold_is_no_charge_when_the_current_comes_every_two_minutes(is_repeated):
    samples_a = np.array([-40, 45, 46, -60, 70, 38, 55, -20, 60, -30], float)
    elapsed_s = np.arange(40) * 30
    current_a = samples_a.repeat(4)
    if not is_repeated:
        current_a[elapsed_s % 120 != 0] = np.nan
    assert raised(log(elapsed_s, current_a=current_a, **FROZEN)) == set()
    assert raised(log(elapsed_s, current_a=0 * current_a + 45, **FROZEN)) == {("cold_charging", "warning")}


def test_gradual_readings_are_graded_as_equation_2_says():
    hottest_c = 26 + 45 * RAMP
    (finding,) = findings(log(T, temperature_max_c=45 * RAMP))
    assert finding.first_s == START_S + T[hottest_c >= 55][0] + 20
    assert finding.critical_s == START_S + T[hottest_c >= 65][0] + 20


@pytest.mark.parametrize(
    ("shown_share", "expected"),
    [(1.0, "critical"), (0.6, "critical"), (0.4, "unconfirmed"), (-1.0, "critical")],
)
def test_the_pack_follows_a_cell_as_equation_4_says(shown_share, expected):
    others_v = -0.2 * STEP
    rows = with_cells(log(T, voltage_v=SERIES * others_v - 2 * shown_share * STEP), cell_7=-2 * STEP)
    rows.signals["cell_voltage_v"][:] += others_v[:, None]
    assert raised(rows) == {("under_voltage", expected)}


def test_grades_are_held_as_equation_3_says():
    rng = np.random.default_rng(0)
    clock_s = np.cumsum(rng.choice([5.0, 10.0, 500.0], 150, p=[0.5, 0.45, 0.05]))
    grades = rng.integers(0, 3, 30).repeat(5)
    levels = [None, Severity.WARNING, Severity.CRITICAL]
    held = HeldGrade()
    for k, now_s in enumerate(clock_s):
        expected = max((grades[j : k + 1].min() for j in np.flatnonzero(now_s - clock_s >= 25)), default=0)
        assert held.update(levels[grades[k]], now_s, hold_s=25) is levels[expected]


def test_the_first_stored_state_keeps_its_thermal_event():
    """Version 1 was a list of 52 numbers, which began with the last row's time and ended with the event's."""
    monitor = new_monitor()
    monitor.resume({"version": 1, "memory": [START_S - 10, *[None] * 50, START_S - 60]})
    assert monitor.check(log(T, insulation_kohm=-1990 * RAMP)) == []
    assert monitor.check(log(T + 7 * 3600, insulation_kohm=-1990))[0].kind == "insulation"


def test_limits_out_of_order_are_refused():
    with pytest.raises(InputError, match="out of order"):
        SafetyLimits(hot_c=70).check()
