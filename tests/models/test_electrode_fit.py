"""The electrode fit (docs/methods/cell-capacity.md), on cells built from the simulator's electrodes."""

from types import SimpleNamespace

import numpy as np
import pytest

from packsight_models.cell.profile import OCV_SOC
from packsight_models.pack.cell_curves import CurveSums
from packsight_models.pack.daily_fits import LoadVoltages
from packsight_models.pack.electrode_fit import fit_electrodes
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.simulator.electrodes import TABLE_SOC, Electrodes

ELECTRODES = Electrodes(Chemistry.NMC, anode_capacity=0.8, lithium_inventory=0.87, empty_v=3.0, full_v=4.19)
TYPICAL = ELECTRODES.curve(0.06, 0.03)
CELLS = 16
DROP_AT_1C_V = 0.08
OFFSET, DEFICIT, RESISTANCE = range(3)


def fit_pack(first_cell=TYPICAL, offset=0.0, resistance=0.0, c_rates=(-0.5, 0.3)):
    """Fit a pack that is level at the top, and in which only the first cell differs."""
    soc = np.tile(np.linspace(0.2, 0.95, 300), len(c_rates))
    c_rate = np.repeat(c_rates, 300)
    drop_v = DROP_AT_1C_V * c_rate
    cell_v = np.tile((np.interp(soc, TABLE_SOC, TYPICAL.ocv_v) + drop_v)[:, None], CELLS)
    first_soc = 1 + offset - (1 - soc) * TYPICAL.capacity / first_cell.capacity
    cell_v[:, 0] = np.interp(first_soc, TABLE_SOC, first_cell.ocv_v) + (1 + resistance) * drop_v
    cell_v += np.random.default_rng(0).normal(0, 0.0005, cell_v.shape)

    none = np.zeros(len(soc))
    sums = CurveSums.empty(CELLS)
    sums.add(cell_v, LoadVoltages(np.arange(len(soc), dtype=float), drop_v, none, none, none), soc, c_rate)
    ocv_v = np.interp(OCV_SOC, TABLE_SOC, TYPICAL.ocv_v)
    fit = fit_electrodes(sums.curves(), SimpleNamespace(ocv_v=ocv_v, chemistry=Chemistry.NMC))
    return fit.mean[0], np.sqrt(np.diag(fit.covariance[0]))


@pytest.mark.parametrize(("lithium", "material"), [(0.1, 0.03), (0.1, 0.07)], ids=["lithium", "both"])
def test_most_of_a_lost_capacity_is_found_whatever_was_lost(lithium, material):
    aged = ELECTRODES.curve(lithium, material)
    mean, _ = fit_pack(aged)
    # The fit is linear and its priors pull it towards 0, so it understates a loss as large as this one.
    assert 0.5 < mean[DEFICIT] / (TYPICAL.capacity / aged.capacity - 1) < 1.1


def test_an_offset_and_a_resistance_are_not_taken_for_capacity():
    mean, _ = fit_pack(offset=-0.02, resistance=0.3)
    assert mean[OFFSET] == pytest.approx(-0.02, abs=0.005)
    assert mean[RESISTANCE] == pytest.approx(0.3, abs=0.05)
    assert mean[DEFICIT] == pytest.approx(0, abs=0.01)


def test_with_charges_alone_the_resistance_is_far_less_sure_and_its_interval_holds_the_truth():
    _, std_with_drives = fit_pack(resistance=0.3)
    mean, std = fit_pack(resistance=0.3, c_rates=(0.3,))
    assert std[RESISTANCE] > 2 * std_with_drives[RESISTANCE]
    assert std[OFFSET] > std_with_drives[OFFSET]
    assert abs(mean[RESISTANCE] - 0.3) < 1.645 * std[RESISTANCE]
    assert abs(mean[OFFSET]) < 1.645 * std[OFFSET]
