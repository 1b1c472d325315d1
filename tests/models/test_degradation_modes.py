"""Degradation modes, from charges of cells whose electrodes and losses are known."""

import numpy as np
import pytest
from scipy import optimize

from packsight_models.calibration.degradation.curve_points import CurvePoints
from packsight_models.calibration.degradation.half_cell_model import HalfCellModel
from packsight_models.calibration.degradation.modes import estimate_modes
from packsight_models.calibration.degradation.stitching import cut_fragment, stitch
from packsight_models.cell.half_cells import ELECTRODE_PAIRS
from packsight_models.numerics.statistics import Z_90
from packsight_models.preprocessing.equivalent_cell import build_equivalent_cell
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.signals import Telemetry
from packsight_models.simulator.electrodes import TABLE_SOC
from packsight_models.simulator.plans import plan_fleet

RATED_AH = 100.0
CAR, VAN = (plan.cell.electrodes for plan in plan_fleet(2, seed=5))


def charge(
    electrodes,
    day,
    losses=(0, 0, 0),
    soc=(0.0, 1.0),
    c_rate=0.05,
    ohm=9e-4,
    alter=lambda volts: volts,
    lowest_cell_lag_v=0.0,
):
    """Return the fragment of a steady charge of the simulator's cell, whose curves the fit is not given."""
    curve = electrodes.curve(*losses)
    capacity_ah = RATED_AH * curve.capacity / electrodes.curve().capacity
    current_a = c_rate * RATED_AH
    socs = np.linspace(*soc, 600)
    time_s = 86400 * day + 3600 * (socs - socs[0]) * capacity_ah / current_a
    volts = alter(np.interp(socs, TABLE_SOC, curve.ocv_v) + ohm * current_a)
    signals = {"current_a": np.full(len(socs), current_a), "voltage_v": volts.round(3)}
    signals |= {"cell_voltage_max_v": volts, "cell_voltage_min_v": volts - lowest_cell_lag_v}
    series = build_equivalent_cell(Telemetry((1e6 * time_s).astype("datetime64[us]"), signals), 1, RATED_AH)
    return cut_fragment(series, 0, len(series) - 1)


def modes(electrodes, losses, days=365, **conditions):
    fragments = [charge(electrodes, 0, **conditions), charge(electrodes, days, losses, **conditions)]
    return estimate_modes(fragments, electrodes.chemistry, RATED_AH)


def true_lost_lithium(electrodes, losses):
    """Leave out the lithium that stays in a charged cathode, which the simulator's fraction includes."""
    lost_lithium, _, lost_cathode = losses
    return 1 - (electrodes.excess_lithium(1, lost_cathode) - lost_lithium) / electrodes.excess_lithium(1, 0)


def holds(loss, truth):
    return abs(loss.value - truth) <= Z_90 * loss.std


def test_fragments_that_overlap_are_stitched_into_the_whole_curve():
    fragments = [charge(CAR, day, soc=soc) for day, soc in enumerate([(0.1, 0.45), (0.3, 0.7), (0.55, 0.95)])]
    curve = stitch(fragments)
    true_ah = RATED_AH * np.interp(curve.cell_v, CAR.curve().ocv_v, TABLE_SOC)
    assert curve.charge_ah[-1] > 70
    assert curve.charge_ah == pytest.approx(true_ah - true_ah[0], abs=0.5)


def test_one_wrong_reading_at_the_end_of_a_charge_adds_no_bins():
    def with_spike(volts):
        return np.append(volts[:-1], 4.39)

    clean = charge(CAR, 0, soc=(0.2, 0.6))
    spiked = charge(CAR, 0, soc=(0.2, 0.6), alter=with_spike)
    assert spiked.charge_ah == pytest.approx(clean.charge_ah, abs=0.05)


def test_one_cell_that_lags_behind_does_not_change_the_curve():
    assert charge(CAR, 0, lowest_cell_lag_v=0.1) == charge(CAR, 0)


def test_slow_whole_charges_tell_lost_lithium_from_a_lost_cathode():
    by_lithium = modes(CAR, (0.08, 0.0, 0.0))
    assert holds(by_lithium.lost_lithium, true_lost_lithium(CAR, (0.08, 0.0, 0.0)))

    by_cathode = modes(CAR, (0.05, 0.0, 0.1))
    assert holds(by_cathode.lost_lithium, true_lost_lithium(CAR, (0.05, 0.0, 0.1)))
    assert holds(by_cathode.lost_cathode, 0.1)


def test_a_grown_resistance_is_not_taken_for_a_loss():
    fragments = [charge(CAR, 0, c_rate=0.2), charge(CAR, 365, c_rate=0.2, ohm=1.5 * 9e-4)]
    estimate = estimate_modes(fragments, Chemistry.NMC, RATED_AH)
    assert estimate.lost_lithium.value == pytest.approx(0, abs=0.01)
    assert estimate.lost_cathode.value == pytest.approx(0, abs=0.015)


def test_whole_lfp_charges_show_the_lost_lithium_but_never_the_cathode():
    estimate = modes(VAN, (0.08, 0.0, 0.03))
    assert holds(estimate.lost_lithium, true_lost_lithium(VAN, (0.08, 0.0, 0.03)))
    assert estimate.lost_cathode is None
    assert "LFP cathode's voltage is flat" in estimate.why_not_identified


@pytest.mark.parametrize(
    ("electrodes", "conditions", "reason"),
    [
        (VAN, {"soc": (0.6, 0.95)}, "flat plateau"),
        (CAR, {"soc": (0.5, 0.8)}, "share only"),
        (CAR, {"c_rate": 1.0}, "at 1 C"),
        (CAR, {"days": 30}, "needs 60 days"),
        (CAR, {"alter": lambda volts: 2.9 + 1.4 * np.linspace(0, 1, len(volts)) ** 3}, "No pair"),
    ],
)
def test_curves_that_cannot_tell_give_the_reason_and_no_figure(electrodes, conditions, reason):
    estimate = modes(electrodes, (0.08, 0.0, 0.0), **conditions)
    assert reason in estimate.why_not_identified
    assert (estimate.lost_lithium, estimate.lost_anode, estimate.lost_cathode) == (None, None, None)
    assert estimate.now is not None, "the curve is still drawn"


def test_the_models_derivatives_match_finite_differences():
    early, now = (stitch([charge(CAR, 0, losses, soc=(0.1, 0.9))]) for losses in [(0, 0, 0), (0.05, 0, 0)])
    model = HalfCellModel(CurvePoints.of(early, now, RATED_AH), *ELECTRODE_PAIRS[Chemistry.NMC][0])
    unknowns = model.first_guess(lithium=0.95, loss=0.05)
    unknowns[8:] = np.random.default_rng(0).normal(0, 0.3, len(unknowns) - 8)
    numeric = optimize.approx_fprime(unknowns, model.residuals, 1e-4)
    error = np.linalg.norm(model.jacobian(unknowns) - numeric, axis=0) / np.linalg.norm(numeric, axis=0)
    assert error.max() < 0.1
