"""No sampling interval, missing signal, batch boundary or clock error hides a lasting danger."""

from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from packsight_models.alert_rules.findings import Severity
from packsight_models.protocol.signals import Telemetry
from tests.models.safety_logs import HEALTHY, SERIES, findings, log, raised

DANGERS = {
    # The alert, the signals of which any one shows it, and the changes at the fault's full size.
    ("over_temperature", "critical"): (
        ("temperature_max_c", "temperature_min_c"),
        {"temperature_max_c": 46, "temperature_min_c": 44},
    ),
    ("thermal_event", "critical"): (
        ("temperature_max_c", "temperature_min_c"),
        {"temperature_max_c": 100, "temperature_min_c": 70},
    ),
    ("over_voltage", "critical"): (
        ("cell_voltage_max_v", "cell_voltage_min_v", "voltage_v"),
        {"cell_voltage_max_v": 0.6, "cell_voltage_min_v": 0.58, "voltage_v": 0.59 * SERIES},
    ),
    ("under_voltage", "critical"): (("cell_voltage_min_v",), {"cell_voltage_min_v": -1.9, "voltage_v": -1.9}),
    ("insulation", "critical"): (("insulation_kohm",), {"insulation_kohm": -1995}),
    ("over_current", "warning"): (("current_a",), {"current_a": 450, "voltage_v": 0.1 * SERIES}),
}

intervals_s = st.sampled_from([1, 5, 30, 119, 399, 401, 900]) | st.integers(1, 900)
cuts = st.lists(st.floats(0, 1), max_size=5)
clock_errors = st.sampled_from(["none", "reset", "put back", "jumps ahead", "stopped", "milliseconds"])


@st.composite
def dangerous_logs(draw):
    """Return an alert, and a log in which its danger lasts for 25 minutes and eight readings or more."""
    alert = draw(st.sampled_from(sorted(DANGERS)))
    witnesses, changes = DANGERS[alert]
    interval_s = draw(intervals_s)
    onset_row = draw(st.integers(0, 30))
    rise_rows = draw(st.sampled_from([1, 2, 20]))
    # Signals on separate rows each come round once in this many. At 10 s that takes over a minute.
    cycle = draw(st.sampled_from([1, 1, len(HEALTHY)])) if interval_s <= 10 else 1
    rows = np.arange(onset_row + rise_rows + max(1500 // interval_s, 8 * cycle))
    size = np.clip((rows - onset_row + 1) / rise_rows, 0, 1)
    whole = log(rows * interval_s, **{name: change * size for name, change in changes.items()})

    kept = draw(st.sets(st.sampled_from(sorted(HEALTHY)))) | {draw(st.sampled_from(witnesses))}
    signals = {
        name: np.where(rows % cycle == index % cycle, values, np.nan)
        for index, (name, values) in enumerate(whole.signals.items())
        if name in kept
    }
    return alert, Telemetry(whole.time, signals)


def with_clock_error(rows, error):
    time_us = rows.time.astype(np.int64)
    is_late = np.arange(len(rows)) >= len(rows) // 2
    match error:
        case "reset":
            time_us = np.where(is_late, time_us - time_us[0] + 946_684_800 * 10**6, time_us)
        case "put back":
            time_us = time_us - is_late * 660 * 10**6
        case "jumps ahead":
            time_us = time_us + is_late * 400 * 86_400 * 10**6
        case "milliseconds":
            time_us = time_us * 1000
        case "stopped":
            # A stopped clock counts a second a row, so the log goes on for 700 more rows.
            last_round = np.arange(len(rows))[-len(HEALTHY) :]
            rows = rows.rows(np.concatenate([np.arange(len(rows)), np.tile(last_round, 100)]))
            time_us = np.full(len(rows), time_us[0])
    return Telemetry(time_us.astype("datetime64[us]"), rows.signals)


def row_numbers(fractions, rows):
    return [round(fraction * len(rows)) for fraction in fractions]


@settings(max_examples=200)
@given(dangerous_logs(), cuts, clock_errors)
def test_a_lasting_danger_is_raised_at_its_full_severity(danger, fractions, clock_error):
    alert, rows = danger
    rows = with_clock_error(rows, clock_error)
    assert alert in raised(rows, row_numbers(fractions, rows))


@st.composite
def erratic_logs(draw):
    """Return a log whose sensors jump, drift, flicker and drop out at random, as does its interval."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    count = 90
    elapsed_s = np.cumsum(rng.choice([1, 10, 60, 900, 30_000], 9, p=[0.2, 0.3, 0.2, 0.25, 0.05]).repeat(10))
    scales = {"current_a": 600, "voltage_v": 20, "insulation_kohm": 1900, "temperature": 40, "cell": 0.9}
    signals = {}
    for name, usual in (HEALTHY | {"cell_voltage_v": 3.9, "probe_temperature_c": 25.0}).items():
        width = {"cell_voltage_v": SERIES, "probe_temperature_c": 4}.get(name, 1)
        scale = next(scale for word, scale in scales.items() if word in name)
        values = np.full((count, width), usual)
        for column in rng.integers(0, width, 2):
            values[:, column] += (scale * rng.normal(size=10) * (rng.random(10) < 0.15)).repeat(9)
            values[(rng.random(10) < 0.1).repeat(9), column] = np.nan
        values[rng.random(count) < rng.choice([0, 0.5])] = np.nan
        if rng.random() < 0.7:
            signals[name] = values.astype(np.float32) if width > 1 else values[:, 0]
    return Telemetry(log(elapsed_s).time, signals)


def outline(found):
    return {
        (each.kind, each.severity, each.unconfirmed, each.first_s, each.last_s, each.critical_s)
        for each in found
    }


@settings(max_examples=100)
@given(erratic_logs(), cuts)
def test_batch_boundaries_change_no_alert_and_no_time(rows, fractions):
    assert outline(findings(rows, row_numbers(fractions, rows))) == outline(findings(rows))


@given(intervals_s, st.sets(st.sampled_from(sorted(HEALTHY))), cuts, clock_errors, st.integers(0, 2**32))
def test_a_healthy_pack_raises_nothing(interval_s, missing, fractions, clock_error, seed):
    rng = np.random.default_rng(seed)
    current_a = rng.uniform(-300, 150, 200)
    drop_v = 0.001 * current_a
    changes = {"cell_voltage_min_v": drop_v, "cell_voltage_max_v": drop_v, "voltage_v": SERIES * drop_v}
    whole = log(np.arange(200) * interval_s, current_a=current_a, **changes)
    rows = replace(whole, signals={name: whole.signals[name] for name in HEALTHY.keys() - missing})
    rows = with_clock_error(rows, clock_error)
    assert raised(rows, row_numbers(fractions, rows)) == set()


stuck_sensors = st.one_of(
    st.tuples(st.just("temperature_max_c"), st.floats(30, 180)),
    st.tuples(st.just("cell_voltage_min_v"), st.floats(-3.8, -1.1)),
    st.tuples(st.just("cell_voltage_max_v"), st.floats(1.1, 1.5)),
    st.tuples(st.just("voltage_v"), st.floats(45, 300) | st.floats(-300, -45)),
    st.tuples(st.just("current_a"), st.floats(450, 2000)),
)


@given(stuck_sensors, intervals_s, cuts)
def test_a_stuck_sensor_that_the_others_contradict_is_one_warning(sensor, interval_s, fractions):
    name, error = sensor
    row = np.arange(200)
    rows = log(row * interval_s, **{name: error * (row >= 20)})
    (finding,) = findings(rows, row_numbers(fractions, rows))
    assert finding.severity is Severity.WARNING
    assert finding.unconfirmed or finding.kind == "sensor_fault"
