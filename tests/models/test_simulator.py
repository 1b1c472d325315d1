"""A simulated vehicle is repeatable, obeys the physics, and logs as badly as a real one."""

import numpy as np
import pytest

from packsight_models.protocol.invalid_codes import invalid_values
from packsight_models.simulator.plans import plan_fleet
from packsight_models.simulator.vehicle import simulate_vehicle

START = np.datetime64("2024-01-01")
INTERVAL_S = 30


def first_vehicles_days(fleet_size, seed):
    return next(simulate_vehicle(plan_fleet(fleet_size, seed)[0], START, days=5))


def steps_s(telemetry):
    return np.diff(telemetry.time) / np.timedelta64(1, "s")


@pytest.fixture(scope="module", params=plan_fleet(4, 0), ids=lambda plan: plan.id)
def periods(request):
    return list(simulate_vehicle(request.param, START, days=200))


def test_a_seed_gives_the_same_vehicle_whatever_the_size_of_the_fleet():
    alone = first_vehicles_days(fleet_size=1, seed=3).telemetry
    among_others = first_vehicles_days(fleet_size=9, seed=3).telemetry
    np.testing.assert_array_equal(alone.signals["cell_voltage_v"], among_others.signals["cell_voltage_v"])


def test_another_seed_gives_another_pack():
    assert first_vehicles_days(1, seed=3).capacity_ah[0] != first_vehicles_days(1, seed=4).capacity_ah[0]


def test_the_charge_counted_from_the_log_matches_the_true_capacity(periods):
    period = periods[0]
    current_a = period.telemetry.signals["current_a"]
    is_unbroken = steps_s(period.telemetry) == INTERVAL_S
    is_steady_charge = is_unbroken & (current_a[1:] > 0) & (np.abs(np.diff(current_a)) < 1)
    charge_ah = current_a[1:][is_steady_charge].sum() * INTERVAL_S / 3600
    soc_gain = np.diff(period.soc)[is_steady_charge].sum()
    assert charge_ah / soc_gain == pytest.approx(period.capacity_ah.mean(), rel=0.03)


def test_cells_lose_capacity_with_age(periods):
    assert periods[-1].cell_capacity_ah.mean() < periods[0].cell_capacity_ah.mean()


def test_the_log_is_in_order_and_covers_a_small_part_of_the_time(periods):
    step_s = steps_s(periods[0].telemetry)
    assert step_s.min() > 0
    assert step_s[step_s == INTERVAL_S].sum() < 0.4 * step_s.sum()


def test_the_log_holds_invalid_codes(periods):
    assert "cell_voltage_max_v" in invalid_values(periods[0].telemetry.signals)


def test_the_bms_soc_is_near_the_truth_but_errs_by_more_than_its_rounding(periods):
    period = periods[0]
    mean_error = np.abs(period.telemetry.signals["bms_soc"] - period.soc).mean()
    assert 0.003 < mean_error < 0.12
