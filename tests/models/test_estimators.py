import json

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

CAUSAL = [name for name in METHODS if name != "smoother"]


@pytest.fixture(scope="module")
def made(profile, drive):
    runs = [drive(seed) for seed in (0, 1, 4)]
    trained = {
        kind: SocModel.from_dict(json.loads(json.dumps(train_soc_model(runs, 2.0, kind, 0.15).to_dict())))
        for kind in ("dense", "gru", "svr", "anfis", "gp")
    }
    return {name: make_estimator(name, profile, trained.get(model_kind(name))) for name in METHODS}


def samples(run):
    return np.array([run.time_s, run.current_a, run.voltage_v, run.temperature_c])


@pytest.fixture(scope="module")
def messy(drive):
    rows = samples(drive(5, rows=400))
    rows[0, 150:] += 5000
    rows[0, 300:] += np.arange(100) * 20
    rows[1, 40], rows[2, 60:70], rows[3, 100:120], rows[0, 200], rows[0, 210] = (
        np.nan,
        np.nan,
        np.nan,
        np.nan,
        3,
    )
    return rows


@pytest.mark.parametrize("name", [name for name in METHODS if name != "coulomb"])
def test_every_method_finds_the_soc_from_30_points_off(made, drive, name):
    run = drive(2, rows=6000)
    soc = made[name].run(made[name].start(0.7), *samples(run)).soc
    assert np.sqrt(np.mean((soc - run.soc)[1500:] ** 2)) < (
        0.003 if name in ("default", "smoother") else 0.04
    )


@pytest.mark.parametrize("name", CAUSAL)
def test_step_by_step_equals_all_at_once(made, messy, name):
    whole, state = made[name].run(made[name].start(0.7), *messy), made[name].start(0.7)
    stepped = np.array([made[name].step(state, *sample) for sample in messy.T])
    np.testing.assert_allclose(stepped.T, [whole.soc, whole.soc_std], atol=1e-9)


@pytest.mark.parametrize("name", CAUSAL)
def test_resuming_from_json_equals_not_stopping(made, messy, name):
    whole, state = made[name].run(made[name].start(0.7), *messy), made[name].start(0.7)
    made[name].run(state, *messy[:, :110])
    resumed = SocState.from_dict(json.loads(json.dumps(state.to_dict(), allow_nan=False)))
    np.testing.assert_allclose(made[name].run(resumed, *messy[:, 110:]).soc, whole.soc[110:], atol=1e-9)


def plausible_or_anything(low, high):
    return st.one_of(st.floats(low, high), st.floats(low, high), st.floats())


@pytest.mark.parametrize("name", METHODS)
@given(
    guess=st.floats(0, 1),
    rows=st.lists(
        st.tuples(*(plausible_or_anything(*ends) for ends in ((0, 500), (-390, 390), (0, 5.5), (-80, 200)))),
        max_size=30,
    ),
)
def test_no_input_gives_nan_or_a_soc_outside_0_to_1(made, name, guess, rows):
    columns = np.tile(np.array(rows).reshape(-1, 4).T, 8)
    with np.errstate(all="ignore"):
        columns[0] += np.cumsum(np.where(np.abs(columns[0]) <= 500, columns[0], 1))
    state = made[name].start(guess)
    soc = made[name].run(state, *columns).soc
    assert ((soc >= 0) & (soc <= 1)).all()
    assert np.isfinite(state.values).all()


@pytest.mark.parametrize("name", ["ekf", "ukf"])
def test_the_filters_agree_with_filterpy(made, profile, drive, name):
    run = rows_of(drive(2), slice(2000, 2600))
    ours = made[name].run(made[name].start(0.5), *samples(run))
    np.testing.assert_allclose(
        [ours.soc, ours.soc_std], with_filterpy(profile, run, 0.5, name == "ukf"), atol=1e-7
    )


@pytest.mark.parametrize("order", [1, 2])
def test_sigma_delta_follows_the_printed_algorithm(drive, order):
    cell, run = fit_profile([drive(0)], 2.0, Chemistry.NMC, "ocv-r"), rows_of(drive(2), slice(2000, 2500))
    x1 = x2 = z = 0.5
    s1 = s2 = 0.0
    expected = []
    for volts, drop_v in zip(run.voltage_v, run.current_a * cell.resistance_ohm.item(), strict=True):
        v1 = cell.ocv(x2 if order == 2 else x1) + drop_v
        s1 += volts - v1
        x1 = x1 * (1 - 0.03) + (s1 > 0) * 0.03
        s2 += cell.ocv(x1) + drop_v - v1
        x2 = x2 * (1 - 0.3) + (s2 > 0) * 0.3
        z = z * (1 - 0.005) + ((s2 if order == 2 else s1) > 0) * 0.005
        expected.append(z)
    estimator = make_estimator(f"sigma-delta-{order}", cell)
    np.testing.assert_allclose(estimator.run(estimator.start(0.5), *samples(run)).soc, expected, atol=1e-9)


@pytest.mark.parametrize("name", ["coulomb", "ekf", "aekf", "ukf", "particle", "hinf", "ahinf", "default"])
def test_a_capacity_update_changes_the_count(made, drive, name):
    run = drive(2, rows=3000, capacity_ah=1.0)
    rows, state = samples(run), made[name].start(1.0)
    state.update_capacity(1.0)
    rows[2, 600:] = np.nan
    soc = made[name].run(state, *rows).soc
    assert soc[-1] - soc[600] == pytest.approx(run.soc[-1] - run.soc[600], abs=0.03)


def test_no_charge_is_counted_over_a_gap(made):
    state = made["coulomb"].start(0.8)
    assert made["coulomb"].run(state, [0, 360, 4000], -2.0, 3.7).soc == pytest.approx([0.8, 0.7, 0.7])


def test_the_default_recovers_after_a_gap_in_which_the_cell_was_used(made, drive):
    run = drive(2)
    run = rows_of(run, np.r_[:1000, 5000:6000])
    assert made["default"].run(made["default"].start(), *samples(run)).soc[-1] == pytest.approx(
        run.soc[-1], abs=0.01
    )


def test_a_state_of_another_method_is_refused(made):
    with pytest.raises(InputError, match="start"):
        made["ekf"].step(made["ukf"].start(), 0, 0, 3.7)
