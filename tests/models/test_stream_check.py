"""The checks of a live sender's rows, which see only a few at a time."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from packsight_models.alert_rules.stream_check import StreamCheck
from packsight_models.protocol.signals import SIGNALS, Telemetry

START_S = 1_714_557_600


def send(*batches, step_s=10):
    """Check batches in turn, with the state stored as JSON in between, and return each outcome."""
    saved = None
    outcomes = []
    time_s = START_S
    for batch in batches:
        signals = {name: np.array(values, SIGNALS[name].dtype) for name, values in batch.items()}
        times_s = time_s + step_s * np.arange(len(next(iter(signals.values()))))
        time_s = int(times_s[-1]) + step_s
        check = StreamCheck.from_dict(saved)
        outcomes.append(check.check(Telemetry((times_s * 10**6).astype("datetime64[us]"), signals), time_s))
        saved = json.loads(json.dumps(check.to_dict(), allow_nan=False))
    return outcomes


@pytest.mark.parametrize(
    ("signal", "sent", "expected"),
    [
        pytest.param("bms_soc", [3, 2, 1, 0, 1, 2], [0.03, 0.02, 0.01, 0, 0.01, 0.02], id="down to 1%"),
        pytest.param("bms_soc", [81, 0.8, 0.79], [0.81, 0.8, 0.79], id="the sender is corrected"),
        pytest.param("bms_soc", [0.81, 80], [0.81, 0.8], id="the sender goes wrong"),
        pytest.param("bms_soc", [2.55, 0.8], [2.55, 0.8], id="a scaled code"),
        pytest.param("bms_soc", [1.0, 1.1, 1.0], [1.0, 1.1, 1.0], id="a little over full"),
        pytest.param("bms_soc", [80, 255, 79], [0.8, 2.55, 0.79], id="a code among percentages"),
        pytest.param("cell_voltage_min_v", [3700, 65535, 600], [3.7, 65.535, 0.6], id="a dead cell in mV"),
        pytest.param("cell_voltage_max_v", [3.7, 5000, 3.7], [3.7, 5000, 3.7], id="a code among volts"),
        pytest.param("voltage_v", [392_000], [392], id="a pack in mV"),
        pytest.param("voltage_v", [39_200], [39_200], id="mV or hundredths"),
    ],
)
def test_single_rows_are_converted_only_where_there_is_no_doubt(signal, sent, expected):
    outcomes = send(*({signal: [value]} for value in sent))
    assert [outcome.rows.signals[signal].item() for outcome in outcomes] == pytest.approx(expected)


def test_a_batch_that_runs_down_to_empty_in_percent_is_no_mixture():
    (outcome,) = send({"bms_soc": np.linspace(2, 0.1, 20)})
    assert outcome.refusal is None
    assert outcome.rows.signals["bms_soc"][-1] == pytest.approx(0.001)


@pytest.mark.parametrize(
    ("signal", "values", "unit"),
    [
        ("temperature_max_c", np.linspace(298, 300, 20), "degC"),
        ("current_a", np.linspace(1000, 90_000, 20), "A"),
        ("voltage_v", np.linspace(3920, 3950, 20), "V"),
        ("cell_voltage_max_v", [*np.linspace(3.7, 3.8, 10), *np.linspace(3800, 3900, 10)], "V"),
        ("bms_soc", [*np.linspace(0.7, 0.8, 8), *np.linspace(80, 90, 12)], "fraction"),
    ],
)
def test_an_unknown_or_mixed_unit_is_refused_and_raises_an_alert(signal, values, unit):
    (outcome,) = send({signal: values})
    assert f"values of {signal} make no sense" in outcome.refusal
    assert f"Send them all in {unit}." in outcome.refusal
    assert [finding.kind for finding in outcome.findings] == ["invalid_data"]


def test_the_rows_of_a_burning_pack_are_never_refused():
    outcomes = send({"temperature_max_c": [60, 150]}, {"temperature_max_c": np.linspace(300, 800, 20)})
    assert [outcome.refusal for outcome in outcomes] == [None, None]


def test_a_code_is_counted_at_once_and_is_a_warning_only_while_it_lasts():
    dead = {"cell_voltage_max_v": [65535] * 6, "voltage_v": [380] * 6}
    outcomes = send(dead, dead, dead, dead, {"cell_voltage_max_v": [3.7] * 6})
    assert outcomes[0].masked == {"cell_voltage_max_v": 6}
    assert [len(outcome.warnings) for outcome in outcomes] == [0, 0, 1, 1, 0]
    assert [len(outcome.findings) for outcome in outcomes] == [0, 0, 1, 0, 0]


def test_a_sleeping_bms_is_no_warning():
    (outcome,) = send({"voltage_v": [0] * 60, "cell_voltage_max_v": [0] * 60})
    assert outcome.masked == {"voltage_v": 60, "cell_voltage_max_v": 60}
    assert not outcome.warnings


def drive(sign, seed):
    """Return half an hour of driving with a 100 Ah pack of 0.1 ohm, as batches of one row."""
    current_a = np.random.default_rng(seed).uniform(-120, 20, 180)
    soc = 0.8 + np.cumsum(current_a) * 10 / 3600 / 100
    voltage_v = 340 + 60 * soc + 0.1 * current_a
    return [
        {"current_a": [sign * amps], "voltage_v": [volts], "bms_soc": [round(fraction, 2)]}
        for amps, volts, fraction in zip(current_a, voltage_v, soc, strict=True)
    ]


def test_a_reversed_current_is_found_from_single_rows_and_the_warning_ends_once_it_is_mended():
    outcomes = send(*drive(-1, seed=1), *drive(1, seed=2))
    findings = [finding for outcome in outcomes for finding in outcome.findings]
    assert ("reversed_current", "warning") in [(finding.kind, finding.severity) for finding in findings]
    assert "current_a is reversed" in outcomes[179].warnings[0]
    assert not outcomes[-1].warnings


def test_a_right_current_gets_no_warning():
    assert not any(outcome.warnings for outcome in send(*drive(1, seed=3)))


READINGS = st.floats(width=32) | st.sampled_from([0, 0.5, 3.7, 80, 3700, 65535])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(
    st.lists(
        st.dictionaries(
            st.sampled_from([name for name, signal in SIGNALS.items() if not signal.dimension]),
            st.lists(READINGS, min_size=7, max_size=7),
            min_size=1,
        ),
        max_size=4,
    )
)
def test_any_values_are_checked_without_an_error_and_keep_their_rows(batches):
    assert [len(outcome.rows) for outcome in send(*batches, step_s=60)] == [7] * len(batches)
