import numpy as np
import pytest

from packsight_models.protocol.invalid_codes import invalid_values
from packsight_models.simulator.plans import plan_fleet
from packsight_models.simulator.vehicle import simulate_vehicle

START = np.datetime64("2024-01-01")


def test_a_seed_gives_one_fleet_whatever_its_size():
    small, large, other = (
        next(simulate_vehicle(plan_fleet(n, s)[0], START, 5)) for n, s in ((1, 3), (9, 3), (1, 4))
    )
    np.testing.assert_array_equal(
        small.telemetry.signals["cell_voltage_v"], large.telemetry.signals["cell_voltage_v"]
    )
    assert small.capacity_ah[0] != other.capacity_ah[0]


@pytest.mark.parametrize("plan", plan_fleet(4, 0), ids=lambda plan: plan.id)
def test_charge_is_conserved_packs_age_and_the_log_is_flawed(plan):
    spans = list(simulate_vehicle(plan, START, 200))
    rows, soc = spans[0].telemetry, spans[0].soc
    step_s, current_a = np.diff(rows.time) / np.timedelta64(1, "s"), rows.signals["current_a"]
    charging = (step_s == 30) & (current_a[1:] > 0) & (np.abs(np.diff(current_a)) < 1)
    counted_ah = current_a[1:][charging].sum() / 120 / np.diff(soc)[charging].sum()
    assert counted_ah == pytest.approx(spans[0].capacity_ah.mean(), rel=0.03)
    assert spans[-1].cell_capacity_ah.mean() < spans[0].cell_capacity_ah.mean()
    assert step_s.min() > 0
    assert step_s[step_s == 30].sum() < 0.4 * step_s.sum()
    assert "cell_voltage_max_v" in invalid_values(rows.signals)
    assert 0.003 < np.abs(rows.signals["bms_soc"] - soc).mean() < 0.12
