"""The simulator's other sensors, BMSs and kinds of ageing do as their names say, and the usual ones stay."""

from dataclasses import replace

import numpy as np
import pytest

from packsight_models.simulator.electrodes import TABLE_SOC
from packsight_models.simulator.plans import plan_fleet
from packsight_models.simulator.variation import (
    AGEING_KINDS,
    Conditions,
    plan_varied_fleet,
    with_conditions,
)
from packsight_models.simulator.vehicle import simulate_vehicle

START = np.datetime64("2024-06-01")
DAYS = 28
CAR, VAN = (replace(plan, age_years=6.0, ageing_pace=1.0, leaky_cell=None) for plan in plan_fleet(2, 0))


def simulate(plan, days=DAYS):
    return next(simulate_vehicle(plan, START, days))


def under(plan=CAR, **conditions):
    return with_conditions(plan, Conditions(**conditions), DAYS)


def capacity_by_bms_ah(period, rows=slice(None)):
    """Return the charge over the BMS's gain of SoC, in the rows of steady charging."""
    telemetry = period.telemetry.rows(rows)
    current_a = telemetry.signals["current_a"]
    soc = telemetry.signals["bms_soc"]
    is_unbroken = np.diff(telemetry.time) == np.timedelta64(30, "s")
    is_counted = is_unbroken & (current_a[1:] > 0) & (np.abs(np.diff(current_a)) < 1) & (soc[1:] < 0.98)
    return current_a[1:][is_counted].sum() * 30 / 3600 / np.diff(soc)[is_counted].sum()


def test_the_usual_vehicle_of_a_seed_is_that_of_the_release():
    period = simulate(plan_fleet(1, 0)[0])
    signals = period.telemetry.signals
    assert len(period.telemetry) == 7343
    assert signals["current_a"].sum() == pytest.approx(-8913.3, abs=0.01)
    assert signals["bms_soc"].sum() == pytest.approx(4397.58, abs=0.001)
    assert period.capacity_ah[-1] == pytest.approx(124.462295, abs=1e-6)


def test_poor_sensors_round_coarsely_and_have_larger_errors_of_gain():
    signals = simulate(under(sensors="poor"), days=2).telemetry.signals
    np.testing.assert_array_equal(signals["current_a"] % 1, 0)
    centivolts = 100 * signals["cell_voltage_v"]
    np.testing.assert_allclose(centivolts, centivolts.round(), atol=1e-3)
    gains = [under(plan, sensors="poor").current_gain for plan in plan_fleet(200, 0)]
    assert np.std(gains) == pytest.approx(0.02, rel=0.15)


def test_a_long_logging_interval_thins_the_log_and_leaves_the_pack_as_it_is():
    usual = simulate(CAR)
    sparse = simulate(under(interval_s=300.0))
    assert np.median(np.diff(sparse.telemetry.time).astype("timedelta64[s]").astype(int)) == 300
    is_kept = np.isin(usual.telemetry.time, sparse.telemetry.time)
    np.testing.assert_array_equal(sparse.soc, usual.soc[is_kept])


@pytest.mark.parametrize("kind", ["right", "stale", "nameplate", "buffers"])
def test_the_capacity_that_a_bms_implies_is_that_of_its_kind(kind):
    plan = replace(under(bms=kind), current_gain=1.0, current_offset_c_rate=0.0)
    period = simulate(plan)
    true_ah = period.capacity_ah[-1]
    low_ah, high_ah = {
        "right": (0.98 * true_ah, 1.02 * true_ah),
        "stale": (1.03 * true_ah, 150.0),
        "nameplate": (148.0, 152.0),
        "buffers": (0.98 * period.usable_share * true_ah, 1.02 * period.usable_share * true_ah),
    }[kind]
    assert low_ah < capacity_by_bms_ah(period) < high_ah


def test_a_pack_with_buffers_stops_charging_short_of_full_and_shows_100_percent():
    period = simulate(under(bms="buffers"), days=DAYS)
    assert period.usable_share < 0.95
    assert period.telemetry.signals["bms_soc"].max() == 1.0
    assert period.soc.max() < 0.99


def test_a_firmware_change_moves_the_scale_of_the_soc_and_not_the_cells():
    plan = under(bms="rescaled")
    period = simulate(plan)
    change = plan.bms.firmware_change
    row = int(np.searchsorted(period.telemetry.time, START + np.timedelta64(change.day, "D")))
    ratio = capacity_by_bms_ah(period, slice(row, None)) / capacity_by_bms_ah(period, slice(row))
    assert ratio == pytest.approx(1 - change.buffers.bottom_soc, abs=0.015)
    assert period.capacity_ah[-1] == pytest.approx(period.capacity_ah[0], rel=0.01)


def test_an_absent_bms_logs_no_soc():
    assert "bms_soc" not in simulate(under(bms="absent"), days=1).telemetry.signals


@pytest.mark.parametrize("plan", [CAR, VAN], ids=["nmc", "lfp"])
@pytest.mark.parametrize("kind", AGEING_KINDS)
def test_each_kind_of_ageing_is_led_by_its_mode_and_keeps_the_cell_within_its_limits(plan, kind):
    period = simulate(under(plan, ageing=kind), days=1)
    ageing = period.ageing
    # A usual cell's resistance grows 2.5 times as fast as it loses lithium.
    modes = (ageing.lost_lithium, ageing.lost_anode, ageing.lost_cathode, ageing.resistance_growth / 4)
    assert list(AGEING_KINDS)[np.argmax(modes)] == kind

    electrodes = plan.cell.electrodes
    curve = electrodes.curve(ageing.lost_lithium, ageing.lost_anode, ageing.lost_cathode)
    assert curve.capacity < electrodes.curve().capacity
    ends_v = np.interp([0, 1], TABLE_SOC, curve.ocv_v)
    np.testing.assert_allclose(ends_v, [electrodes.empty_v, electrodes.full_v], atol=0.005)


def test_a_varied_fleet_shares_its_bms_and_logging_within_a_pack_type():
    by_type = {}
    for seed in range(20):
        for plan in plan_varied_fleet(8, seed, DAYS):
            by_type.setdefault((seed, plan.design.name), set()).add((plan.bms, plan.interval_s, plan.sensors))
    assert all(len(conditions) == 1 for conditions in by_type.values())
    assert len(set.union(*by_type.values())) > 30
