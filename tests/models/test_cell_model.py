"""The cell model's kernels, against plain NumPy and SciPy versions of docs/methods/cell-model.md."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from packsight_models.cell.dynamics import hysteresis_states, rc_branch_currents
from packsight_models.cell.electrodes import generic_electrodes
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.numerics.interpolation import bracket, bracket_uniform, knot_weights, lerp
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.soc import tabulated_model

ROWS = 200


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def bilinear(profile, table, soc, temperature_c):
    """Eq. 7 and 8."""
    knots = (profile.temperature_knots_c, profile.soc_knots)
    inside = (np.clip(temperature_c, knots[0][0], knots[0][-1]), np.clip(soc, 0, 1))
    return RegularGridInterpolator(knots, table)(inside)


def equation_voltage(profile, soc, temperature_c, currents_a, hysteresis):
    """Eq. 1 to 3."""
    resistance_ohm = np.array(
        [bilinear(profile, table, soc, temperature_c) for table in profile.resistance_ohm]
    )
    transfer = np.arcsinh(currents_a[:, 0] / (0.3 * profile.capacity_ah))
    surface_soc = soc + (currents_a[:, 1:] * profile.lead_per_a).sum(axis=1)
    return (
        np.interp(surface_soc, np.linspace(0, 1, 101), profile.ocv_v)
        + bilinear(profile, profile.ocv_shift_v, soc, temperature_c)
        + np.interp(soc, profile.soc_knots, profile.hysteresis_v) * hysteresis
        + (resistance_ohm.T * currents_a).sum(axis=1)
        + bilinear(profile, profile.transfer_v, soc, temperature_c) * transfer
    )


def random_conditions(rng, soc_range):
    return {
        "soc": rng.uniform(*soc_range, ROWS),
        "temperature_c": rng.uniform(-10, 45, ROWS),
        "currents_a": rng.uniform(-4, 4, (ROWS, 3)),
        "hysteresis": rng.uniform(-1, 1, ROWS),
    }


def test_a_profiles_voltage_follows_the_equation_within_and_beyond_its_knots(full_profile, rng):
    conditions = random_conditions(rng, soc_range=(-0.1, 1.1))
    expected_v = equation_voltage(full_profile, **conditions)
    np.testing.assert_allclose(full_profile.voltage(**conditions), expected_v, atol=1e-12)


def test_the_estimators_tabulated_voltage_follows_the_same_equation(full_profile, rng):
    conditions = random_conditions(rng, soc_range=(0.03, 0.97))
    model = tabulated_model.tabulate(full_profile)
    parameters = np.empty(model.table.shape[2])
    voltage_v = []
    for soc, temperature_c, currents_a, hysteresis in zip(*conditions.values(), strict=True):
        memory = np.array([hysteresis, *currents_a[1:]])
        position = tabulated_model.temperature_index(model.temperature_knots_c, temperature_c)
        offset, overpotential_v = tabulated_model.overpotential(
            model, memory, position, soc, currents_a[0], parameters
        )
        voltage_v.append(tabulated_model.open_circuit_v(model.table, soc + offset) + overpotential_v)
    np.testing.assert_allclose(voltage_v, equation_voltage(full_profile, **conditions), atol=1e-12)


def test_a_missing_temperature_counts_as_the_mean_of_the_knots(full_profile):
    soc = np.array([0.3])
    looked_up = full_profile.look_up(full_profile.error_v, soc, np.array([np.nan]))
    assert looked_up == pytest.approx(bilinear(full_profile, full_profile.error_v, soc, np.array([15.0])))


def test_branch_currents_are_the_convolution_of_the_current_over_uneven_steps(rng):
    current_a = rng.normal(0, 2, ROWS)
    step_s = rng.choice([0.0, 1.0, 1.0, 10.0], ROWS)
    tau_s = np.array([3.0, 100.0])
    # Eq. 4, unrolled: each row's share of a later row's branch current has decayed since that row ended.
    time_s = np.cumsum(step_s)
    age_s = np.abs(time_s[:, None] - time_s)
    expected_a = [np.tril(np.exp(-age_s / tau)) @ (-np.expm1(-step_s / tau) * current_a) for tau in tau_s]
    np.testing.assert_allclose(
        rc_branch_currents(current_a, step_s, tau_s).T, [current_a, *expected_a], atol=1e-12
    )


def test_hysteresis_approaches_each_curve_exponentially_in_the_soc():
    discharged = np.arange(1, 51) * 0.001
    recharged = np.arange(1, 21) * 0.002
    # Eq. 5, solved for one discharge and then one charge.
    falling = -1 + (0.5 + 1) * np.exp(-discharged / 0.03)
    rising = 1 + (falling[-1] - 1) * np.exp(-recharged / 0.03)
    soc_step = np.concatenate([np.full(50, -0.001), np.full(20, 0.002), [0.0]])
    np.testing.assert_allclose(hysteresis_states(soc_step, 0.03, 0.5), [*falling, *rising, rising[-1]])


@pytest.mark.parametrize("knots", [[2.0], [0.0, 1.0], [-1.0, 0.0, 0.5, 3.0]])
def test_the_scalar_and_the_array_weights_both_interpolate_as_numpy_does(knots, rng):
    knots = np.array(knots)
    table = rng.normal(size=len(knots))
    values = np.array([*rng.uniform(-2, 4, 30), *knots, np.nan])
    expected = np.interp(np.nan_to_num(values, nan=knots.mean()), knots, table)

    brackets = [bracket(knots, value) for value in values]
    by_scalar = [lerp(table[lower], table[upper], weight) for lower, upper, weight in brackets]
    np.testing.assert_allclose(by_scalar, expected, atol=1e-12)
    np.testing.assert_allclose(knot_weights(values, knots) @ table, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("position", "expected"), [(-1.5, (0, -1.5)), (2.25, (2, 0.25)), (4.0, (3, 1.0)), (5.5, (3, 2.5))]
)
def test_even_knots_extrapolate_from_their_end_intervals(position, expected):
    assert bracket_uniform(position, intervals=4) == expected


@pytest.mark.parametrize("chemistry", Chemistry)
def test_a_new_cells_electrodes_add_up_to_its_generic_curve(chemistry):
    np.testing.assert_allclose(generic_electrodes(chemistry).ocv(0.0), generic_ocv(chemistry), atol=1e-9)
