import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from packsight_models.alert_rules.findings import Severity
from packsight_models.alert_rules.safety.limits import SafetyLimits, default_limits
from packsight_models.alert_rules.safety.monitor import SafetyMonitor
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.signals import Telemetry

ROWS, FROM = 120, 40
RAMP = np.clip((np.arange(ROWS) - FROM) / 40, 0, 1)
STEP = (np.arange(ROWS) >= FROM) * 1.0


def parked(**changes):
    """A 96-cell pack of 100 Ah, every 10 s, with these added."""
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
    return {(found.kind.value, found.severity.value) for found in monitor().check(rows)}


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
        ({"temperature_max_c": 99.0 * (np.arange(ROWS) == FROM)}, None),
    ],
)
def test_each_condition_raises_its_own_alert_and_no_other(changes, expected):
    assert raised(parked(**changes)) == ({expected} if expected else set())


def test_a_thermal_event_is_raised_on_its_first_row():
    rows = parked(**RUNAWAY)
    assert np.datetime64(int(monitor().check(rows)[0].first_s), "s") == rows.time[FROM]


@given(
    st.sampled_from(sorted(parked().signals)),
    st.floats(0.01, 3),
    st.sampled_from(["stuck", "flickering"]),
    st.integers(0, 100),
)
def test_one_sensor_that_jumps_is_never_critical(name, factor, manner, first):
    rows = parked()
    rows.signals[name][first :: 1 if manner == "stuck" else 2] *= factor * (2 if "temperature" in name else 1)
    assert all(found.severity is not Severity.CRITICAL for found in monitor().check(rows))


@given(st.integers(1, ROWS - 1))
def test_a_saved_monitor_goes_on_as_if_it_had_not_stopped_and_ignores_repeats(cut):
    rows, first, second = parked(temperature_max_c=45 * RAMP), monitor(), monitor()
    found = first.check(rows.rows(slice(cut)))
    second.resume(json.loads(json.dumps(first.to_dict(), allow_nan=False)))
    found += second.check(rows)
    (whole,) = monitor().check(rows)
    assert (found[0].first_s, found[-1].last_s) == (whole.first_s, whole.last_s)
    assert second.check(rows) == []


def test_limits_out_of_order_are_refused():
    with pytest.raises(InputError, match="out of order"):
        SafetyLimits(hot_c=70).check()
