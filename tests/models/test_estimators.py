"""What every SoC estimator must do, on the made-up cell of conftest.py."""

import json
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.drive_data import rows_of
from benchmarks.soc_peers import with_filterpy
from packsight.soc import METHODS, SocModel, SocState
from packsight_models.calibration.lab.fit import fit_profile
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.soc.baselines.learned.training import train_soc_model
from packsight_models.soc.registry import make_estimator, model_kind


def methods_except(*excluded):
    """Return the methods as test parameters. Those that must be trained first are marked as slow."""
    return [
        pytest.param(method, marks=[pytest.mark.slow] if model_kind(method) else [])
        for method in METHODS
        if method not in excluded
    ]


@pytest.fixture(scope="module")
def estimator_for(profile, drive):
    """Return a function that builds a method's estimator, training its model on first use."""

    @cache
    def trained_model(kind):
        runs = [drive(seed) for seed in (0, 1, 4)]
        model = train_soc_model(runs, 2.0, kind, 0.15)
        return SocModel.from_dict(json.loads(json.dumps(model.to_dict())))

    @cache
    def build(method):
        kind = model_kind(method)
        return make_estimator(method, profile, trained_model(kind) if kind else None)

    return build


def samples_of(run):
    return np.array([run.time_s, run.current_a, run.voltage_v, run.temperature_c])


def run_from(estimator, guess, samples):
    return estimator.run(estimator.start(guess), *samples)


@pytest.fixture(scope="module")
def messy_samples(drive):
    """Return a log with a gap, a change of interval, missing values, and a row out of order."""
    samples = samples_of(drive(5, rows=400))
    time_s, current_a, voltage_v, temperature_c = samples
    time_s[150:] += 5000
    time_s[300:] += np.arange(100) * 20
    time_s[200] = np.nan
    time_s[210] = 3
    current_a[40] = np.nan
    voltage_v[60:70] = np.nan
    temperature_c[100:120] = np.nan
    return samples


@pytest.mark.parametrize("method", methods_except("coulomb"))
def test_every_method_finds_the_soc_from_30_points_off(estimator_for, drive, method):
    run = drive(2, rows=6000)
    error = run_from(estimator_for(method), 0.7, samples_of(run)).soc - run.soc
    max_rmse = 0.003 if method in ("default", "smoother") else 0.04
    assert np.sqrt(np.mean(error[1500:] ** 2)) < max_rmse


@pytest.mark.parametrize("method", methods_except("smoother"))
def test_step_by_step_equals_all_at_once(estimator_for, messy_samples, method):
    estimator = estimator_for(method)
    whole = run_from(estimator, 0.7, messy_samples)
    state = estimator.start(0.7)
    stepped = np.array([estimator.step(state, *sample) for sample in messy_samples.T])
    np.testing.assert_allclose(stepped.T, [whole.soc, whole.soc_std], atol=1e-9)


@pytest.mark.parametrize("method", methods_except("smoother"))
def test_resuming_from_json_equals_not_stopping(estimator_for, messy_samples, method):
    estimator = estimator_for(method)
    whole = run_from(estimator, 0.7, messy_samples)
    state = estimator.start(0.7)
    estimator.run(state, *messy_samples[:, :110])
    reloaded = SocState.from_dict(json.loads(json.dumps(state.to_dict(), allow_nan=False)))
    resumed = estimator.run(reloaded, *messy_samples[:, 110:])
    np.testing.assert_allclose(resumed.soc, whole.soc[110:], atol=1e-9)


def plausible_or_anything(low, high):
    return st.one_of(st.floats(low, high), st.floats(low, high), st.floats())


ANY_STEP_CURRENT_VOLTAGE_AND_TEMPERATURE = st.tuples(
    plausible_or_anything(0, 500),
    plausible_or_anything(-390, 390),
    plausible_or_anything(0, 5.5),
    plausible_or_anything(-80, 200),
)


@pytest.mark.parametrize("method", methods_except())
@given(guess=st.floats(0, 1), rows=st.lists(ANY_STEP_CURRENT_VOLTAGE_AND_TEMPERATURE, max_size=30))
def test_no_input_gives_nan_or_a_soc_outside_0_to_1(estimator_for, method, guess, rows):
    step_s, *signals = np.tile(np.array(rows).reshape(-1, 4).T, 8)
    # Plausible steps add up to a running clock, and a wild one spoils only its own row's time.
    with np.errstate(all="ignore"):
        time_s = step_s + np.cumsum(np.where(np.abs(step_s) <= 500, step_s, 1))
    estimator = estimator_for(method)
    state = estimator.start(guess)
    soc = estimator.run(state, time_s, *signals).soc
    assert ((soc >= 0) & (soc <= 1)).all()
    assert np.isfinite(state.values).all()


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_the_filters_agree_with_filterpy(estimator_for, profile, drive, method):
    run = rows_of(drive(2), slice(2000, 2600))
    trace = run_from(estimator_for(method), 0.5, samples_of(run))
    expected = with_filterpy(profile, run, 0.5, unscented=method == "ukf")
    np.testing.assert_allclose([trace.soc, trace.soc_std], expected, atol=1e-7)


def low_pass(previous, bit, factor):
    return previous * (1 - factor) + float(bit) * factor


@pytest.mark.parametrize("order", [1, 2])
def test_sigma_delta_follows_the_printed_algorithm(drive, order):
    cell = fit_profile([drive(0)], 2.0, Chemistry.NMC, "ocv-r")
    run = rows_of(drive(2), slice(2000, 2500))
    # The symbols and the factors are those of algorithms 1 and 2 of Liu, Tang and Widanage.
    x1 = x2 = z = 0.5
    s1 = s2 = 0.0
    expected = []
    for voltage_v, drop_v in zip(run.voltage_v, run.current_a * cell.resistance_ohm.item(), strict=True):
        v1 = cell.ocv(x2 if order == 2 else x1) + drop_v
        s1 += voltage_v - v1
        x1 = low_pass(x1, s1 > 0, 0.03)
        s2 += cell.ocv(x1) + drop_v - v1
        x2 = low_pass(x2, s2 > 0, 0.3)
        z = low_pass(z, (s2 if order == 2 else s1) > 0, 0.005)
        expected.append(z)
    trace = run_from(make_estimator(f"sigma-delta-{order}", cell), 0.5, samples_of(run))
    np.testing.assert_allclose(trace.soc, expected, atol=1e-9)


@pytest.mark.parametrize("method", ["coulomb", "ekf", "aekf", "ukf", "particle", "hinf", "ahinf", "default"])
def test_a_capacity_update_changes_the_count(estimator_for, drive, method):
    run = drive(2, rows=3000, capacity_ah=1.0)
    estimator = estimator_for(method)
    state = estimator.start(1.0)
    state.update_capacity(1.0)
    # Without voltages, only the count moves the SoC.
    run.voltage_v[600:] = np.nan
    soc = estimator.run(state, *samples_of(run)).soc
    assert soc[-1] - soc[600] == pytest.approx(run.soc[-1] - run.soc[600], abs=0.03)


def test_no_charge_is_counted_over_a_gap(estimator_for):
    estimator = estimator_for("coulomb")
    trace = estimator.run(estimator.start(0.8), time_s=[0, 360, 4000], current_a=-2.0, voltage_v=3.7)
    assert trace.soc == pytest.approx([0.8, 0.7, 0.7])


def test_the_default_recovers_after_a_gap_in_which_the_cell_was_used(estimator_for, drive):
    run = rows_of(drive(2), np.r_[:1000, 5000:6000])
    trace = run_from(estimator_for("default"), 0.5, samples_of(run))
    assert trace.soc[-1] == pytest.approx(run.soc[-1], abs=0.01)


def test_a_state_of_another_method_is_refused(estimator_for):
    with pytest.raises(InputError, match="start"):
        estimator_for("ekf").step(estimator_for("ukf").start(), 0, 0, 3.7)
