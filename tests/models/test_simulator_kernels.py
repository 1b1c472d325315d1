"""Compare the simulator's kernels with plain NumPy versions of the manual's equations."""

import numpy as np
import pytest

from packsight_models.simulator import balancing_rig
from packsight_models.simulator.electrodes import TABLE_SOC
from packsight_models.simulator.layouts import CHARGE, DRIVE, IDLE, PACK, SAMPLE, Cells
from packsight_models.simulator.physics import run_phase
from packsight_models.simulator.sensors import quantise_cell_voltages

STEP_S = 30.0
MAX_STEPS = 400
OCV_V = 3.3 + 0.5 * TABLE_SOC + 0.35 * TABLE_SOC**3
CAPACITY_AH = np.array([98.0, 100.0, 103.0])
RESISTANCE_FACTOR = np.array([1.1, 1.0, 0.95])
LEAK_PER_DAY = np.array([0.0002, 0.003, 0.0002])
INITIAL_SOC = np.array([0.70, 0.69, 0.71])
SHOCKS = np.random.default_rng(0).standard_normal((MAX_STEPS, 4))
INITIAL_PACK = {
    "rated_ah": 100.0,
    "ohmic_drop_v": 0.06,
    "transfer_drop_v": 0.04,
    "diffusion_soc": 0.03,
    "hysteresis_v": 0.01,
    "hysteresis_soc": 0.05,
    "charge_limit_v": 4.14,
    "balance_above_v": 3.95,
    "current_gain": 1.01,
    "current_offset_c_rate": 0.001,
    "bms_soc": 0.72,
    "bms_capacity_ah": 105.0,
}


def lag(value, target, ratio):
    return target + (value - target) * np.exp(-ratio)


def reference_phase(phase, nominal_c_rate, until_bms_soc, ambient_c):
    """Yield each step's values by docs/methods/simulator-physics.md, with the figures of `INITIAL_PACK`."""
    soc = INITIAL_SOC.copy()
    bms_soc = 0.72
    temperature_c = ambient_c
    diffusion = np.zeros(2)
    load = transfer_v = hysteresis = c_rate = highest_v = 0.0
    for step in range(MAX_STEPS):
        kappa = np.exp(3000 * (1 / (temperature_c + 273.15) - 1 / 298.15))

        # Eq. 2 to 5.
        c_rates = [nominal_c_rate]
        if phase == DRIVE:
            c_rates = []
            decay = np.exp(-STEP_S / 4 / 25)
            for shock in SHOCKS[step]:
                load = decay * load + np.sqrt(1 - decay**2) * shock
                pedal = 0.9 + 1.5 * load
                braking = min(pedal + 0.5, 0) if bms_soc < 0.95 else 0
                c_rates.append(-0.01 - nominal_c_rate * (max(pedal - 0.1, 0) + braking))
        elif phase == CHARGE:
            allowed = min(
                nominal_c_rate, 2 * nominal_c_rate / kappa, 0.35 * nominal_c_rate + 3 * (1 - bms_soc)
            )
            if temperature_c < 4:
                allowed = min(allowed, 0.2)
            c_rates = [np.clip(c_rate + 0.4 * (4.14 - highest_v) / (0.06 * kappa + 0.1), 0, allowed)]
        c_rate = c_rates[-1]
        mean_c_rate = np.mean(c_rates)

        # Eq. 6 to 8.
        for substep_c_rate in c_rates:
            settled_v = 0.051 * np.arcsinh(substep_c_rate * 0.04 * kappa / 0.051)
            transfer_v = lag(transfer_v, settled_v, STEP_S / len(c_rates) / 35)
        diffusion = lag(diffusion, mean_c_rate * 0.03 * np.sqrt(kappa) / 2, STEP_S / np.array([400, 4500]))
        hysteresis = lag(hysteresis, np.sign(mean_c_rate), abs(mean_c_rate) * STEP_S / 3600 / 0.05)
        temperature_c = lag(temperature_c, ambient_c + 175 * mean_c_rate**2 * 0.1 * kappa, STEP_S / 9000)

        # Eq. 9 to 13.
        soc += mean_c_rate * 100 * STEP_S / 3600 / CAPACITY_AH - LEAK_PER_DAY * STEP_S / 86400
        held_ah = np.min(soc * CAPACITY_AH)
        capacity_ah = held_ah + np.min((1 - soc) * CAPACITY_AH)
        pack_soc = held_ah / capacity_ah
        room = max(1.02 - pack_soc if diffusion.sum() > 0 else pack_soc, 0.002)
        offset = diffusion.sum() * (1 - np.exp(-room / abs(diffusion.sum())))
        overpotential_v = (c_rate * 0.06 * np.sqrt(kappa) + transfer_v) * (1 + np.exp(-12 * pack_soc))
        cell_v = (
            np.interp(soc + offset, TABLE_SOC, OCV_V)
            + 0.01 * hysteresis
            + RESISTANCE_FACTOR * overpotential_v
        )
        highest_v = cell_v.max()
        bms_soc = np.clip(bms_soc + (1.01 * mean_c_rate + 0.001) * 100 * STEP_S / 3600 / 105, 0, 0.994)

        if phase == CHARGE and highest_v > 3.95:
            soc -= np.where(soc > soc.min() + 0.004, 0.1 * STEP_S / 3600 / CAPACITY_AH, 0)
        if phase == CHARGE and (pack_soc >= 1 or (step > 5 and c_rate < 0.04)):
            bms_soc = 1.0
        yield [(1.01 * c_rate + 0.001) * 100, temperature_c, bms_soc, pack_soc, capacity_ah, *cell_v]
        if phase == CHARGE and bms_soc >= min(until_bms_soc, 1.0):
            return
        if phase == DRIVE and min(pack_soc, bms_soc) < 0.04:
            return


@pytest.mark.parametrize(
    ("phase", "c_rate", "until_bms_soc", "ambient_c", "ends_early"),
    [
        pytest.param(IDLE, -0.003, 2.0, 20.0, False, id="standby"),
        pytest.param(DRIVE, 0.3, 2.0, 10.0, True, id="drive to empty"),
        pytest.param(CHARGE, 1.0, 2.0, 25.0, True, id="charge to the cut-off"),
        pytest.param(CHARGE, 0.7, 0.9, 3.5, True, id="cold charge to a target"),
    ],
)
def test_a_phase_follows_the_equations_of_the_pack(phase, c_rate, until_bms_soc, ambient_c, ends_early):
    packs = np.zeros(1, PACK)
    for name, value in (INITIAL_PACK | {"ambient_c": ambient_c, "temperature_c": ambient_c}).items():
        packs[name] = value
    cells = Cells(INITIAL_SOC.copy(), CAPACITY_AH, RESISTANCE_FACTOR, LEAK_PER_DAY)
    samples = np.zeros(MAX_STEPS, SAMPLE)
    cell_v = np.zeros((MAX_STEPS, 3), np.float32)

    steps = run_phase(
        packs, cells, OCV_V, phase, c_rate, until_bms_soc, STEP_S, SHOCKS.ravel(), samples, cell_v
    )

    assert (steps < MAX_STEPS) == ends_early
    columns = [
        samples[name] for name in ("current_a", "temperature_c", "bms_soc", "true_soc", "true_capacity_ah")
    ]
    expected = list(reference_phase(phase, c_rate, until_bms_soc, ambient_c))
    # The cell voltages are kept in single precision.
    np.testing.assert_allclose(np.column_stack([*columns, cell_v])[:steps], expected, rtol=1e-6)


def test_cell_readings_are_the_voltage_with_its_offset_and_noise_rounded():
    """docs/methods/simulator.md, eq. 3."""
    rng = np.random.default_rng(0)
    cell_v = rng.uniform(3, 4, (50, 4)).astype(np.float32)
    offset_v = rng.normal(0, 0.01, 4)
    noise_pool_v = rng.normal(0, 0.01, 24)
    noise_starts = rng.integers(20, size=50)
    expected_v = np.round(cell_v + offset_v + noise_pool_v[noise_starts[:, None] + np.arange(4)], 2)

    quantise_cell_voltages(cell_v, offset_v, noise_pool_v, noise_starts, 100)

    np.testing.assert_allclose(cell_v, expected_v, atol=1e-6)


def test_the_rig_follows_its_equations_and_balances_the_highest_cell():
    """docs/methods/simulator.md, eq. 4 and 5."""
    rng = np.random.default_rng(0)
    resistance_ohm = rng.uniform(0.007, 0.008, 6)
    current_a = np.append(np.zeros(20), rng.normal(-3, 2, 300))
    noise_v = rng.normal(0, 0.0003, (len(current_a), 6))

    trace = balancing_rig.step_cells(np.tile(OCV_V, (6, 1)), resistance_ohm, current_a, -2.0, 0.3, noise_v)

    soc = np.full(6, 0.95)
    rc_v = np.zeros(6)
    readings_v = np.zeros(6)
    for row, pack_a in enumerate(current_a):
        is_balanced = (np.arange(6) == readings_v.argmax()) & (np.ptp(readings_v) >= 0.0025)
        balancing_a = np.where(is_balanced, -2.0, 0.3) if is_balanced.any() else 0.0
        soc += (pack_a + balancing_a) / (3600 * balancing_rig.CAPACITIES_AH)
        rc_v += (resistance_ohm * (pack_a + balancing_a) / 2 - rc_v) / 40
        sensed_v = np.interp(soc, TABLE_SOC, OCV_V) + rc_v + resistance_ohm * pack_a + noise_v[row]
        readings_v = 0.0003 * np.round(sensed_v / 0.0003)
        np.testing.assert_array_equal(trace.is_balanced[row], is_balanced)
        np.testing.assert_allclose([trace.soc[row], trace.cell_v[row]], [soc, readings_v], atol=1e-12)
    assert 0 < trace.is_balanced.sum() < len(current_a)
