"""Fusing single measurements of capacity into a history."""

from dataclasses import replace

import numpy as np
import pytest

from packsight_models.capacity.estimate import ErrorModel, drop_double_counted, estimate_capacity
from packsight_models.capacity.evidence import CapacityEvidence, CapacityMethod
from packsight_models.capacity.fusion import fuse_capacity
from packsight_models.capacity.pack_type_scale import MethodError, PackTypeScale
from packsight_models.capacity.shared_errors import SharedErrors
from packsight_models.capacity.unknown import LogFacts, why_unknown
from packsight_models.protocol.timestamps import DAY_S

CHARGE_STD_AH = 1.5


def charges(capacities_ah, method=CapacityMethod.VOLTAGE):
    """Return a measurement for every second day."""
    return [
        CapacityEvidence(time_s=2 * DAY_S * k, capacity_ah=capacity_ah, std_ah=CHARGE_STD_AH, method=method)
        for k, capacity_ah in enumerate(capacities_ah)
    ]


def fused(evidence):
    """Fuse evidence that has no shared errors, at the time of its last measurement."""
    return fuse_capacity(evidence, SharedErrors(), np.array([evidence[-1].time_s]))


def estimated(evidence, times_s=None, errors=None):
    """Estimate the capacity of a pack rated at 100 Ah. By default nothing is known of its type."""
    times_s = np.array(times_s or [evidence[-1].time_s])
    return estimate_capacity(evidence, [], errors or ErrorModel(), 100.0, times_s)


def test_one_bad_charge_is_an_outlier_even_if_it_is_the_last():
    history = fused(charges([100, 101, 99, 100, 101, 99, 100, 60]))
    assert history.value_ah[0] == pytest.approx(100, abs=1)
    assert history.is_outlier == [False] * 7 + [True]


def test_a_fade_is_followed_and_the_interval_covers_nine_in_ten():
    rng = np.random.default_rng(0)
    truth = np.linspace(100, 94, 180)
    histories = [fused(charges(truth + rng.normal(0, CHARGE_STD_AH, 180))) for _ in range(40)]
    assert np.mean([h.value_ah[0] for h in histories]) == pytest.approx(94, abs=0.2)
    assert np.mean([h.low_ah[0] < 94 < h.high_ah[0] for h in histories]) >= 0.85


def test_no_number_of_charges_removes_the_doubt_about_a_bms():
    evidence = charges([90.0] * 300, CapacityMethod.BMS_COUNT)
    history = estimated(evidence).history
    assert history.high_ah[0] - history.low_ah[0] > 9


@pytest.mark.parametrize(
    ("evidence", "now_s", "words"),
    [
        (charges([90, 91]), 4 * DAY_S, "needs 3 charges"),
        (charges([90, 91, 90]), 2000 * DAY_S, "1996 days before"),
        (charges([100, 100, 100], CapacityMethod.BMS_COUNT), 4 * DAY_S, "count with one capacity"),
    ],
)
def test_thin_or_old_evidence_or_a_bms_at_its_rating_gives_unknown_with_a_reason(evidence, now_s, words):
    assert words in why_unknown(estimated(evidence, [now_s]), LogFacts(charges_seen=5, rated_ah=100.0))


def test_a_new_pack_is_noticed_at_its_first_charge_and_the_old_one_is_forgotten():
    evidence = charges(np.repeat([80.0, 100.0], [60, 6]) + np.random.default_rng(0).normal(0, 1, 66))
    history = fused(evidence)
    (step,) = history.steps
    assert step.time_s == evidence[60].time_s
    assert step.share == pytest.approx(100 / 80 - 1, abs=0.05)
    assert history.value_ah[0] == pytest.approx(100, abs=1.5)


def test_a_fast_fade_is_no_step():
    noise_ah = np.random.default_rng(0).normal(0, CHARGE_STD_AH, 180)
    assert fused(charges(np.linspace(100, 85, 180) + noise_ah)).steps == []


def test_readings_that_follow_the_temperature_are_brought_to_25_degrees():
    temperatures_c = 15 + 12 * np.cos(np.arange(275) * 4 * np.pi / 365)
    readings = charges(100 * (1 + 0.002 * (temperatures_c - 25)))
    evidence = [replace(item, temperature_c=temperatures_c[k]) for k, item in enumerate(readings)]
    assert evidence[-1].capacity_ah < 96
    assert fused(evidence).value_ah[0] == pytest.approx(100, abs=0.7)


def test_a_workshop_test_corrects_the_error_that_all_charges_share():
    evidence = charges([90.0] * 100, CapacityMethod.BMS_COUNT)
    evidence.insert(50, CapacityEvidence(evidence[50].time_s, 85.0, 0.5, CapacityMethod.WORKSHOP))
    history = estimated(evidence).history
    assert history.value_ah[0] == pytest.approx(85, abs=0.7)
    assert history.high_ah[0] - history.low_ah[0] < 4


def test_a_counted_charge_is_not_used_again_through_the_network():
    counted = charges([90.0] * 3)
    by_network = charges([91.0] * 4, CapacityMethod.NETWORK)
    assert drop_double_counted(by_network + counted) == [*counted, by_network[3]]


@pytest.mark.parametrize(("lost_ah", "tolerance_ah"), [(8, 1.5), (35, 2)])
def test_a_bms_that_keeps_its_figure_hides_no_fade_and_its_jump_is_no_new_pack(lost_ah, tolerance_ah):
    """Check the capacity at both ends of a year in which the BMS does not follow the fade.

    The fusion allows a BMS's error to drift only slowly, so a stale figure flattens a steep fade a little.
    Over 60 seeds, a loss of 35 Ah left each end 1.2 Ah towards the middle, with a standard deviation of
    0.6 Ah; that case therefore gets 2 Ah. For 8 Ah, those figures were 0.2 and 0.3 Ah.
    """
    rng = np.random.default_rng(0)
    truth = np.linspace(100, 100 - lost_ah, 180)
    by_bms_ah = np.where(np.arange(180) < 150, 100, 108) + rng.normal(0, 1.0, 180)
    evidence = charges(truth + rng.normal(0, CHARGE_STD_AH, 180)) + charges(
        by_bms_ah, CapacityMethod.BMS_COUNT
    )
    evidence.sort(key=lambda item: item.time_s)
    corrects_at_rest = PackTypeScale(bms=MethodError(0.05, 0.0), voltage=MethodError(0.0, 0.0))
    history = estimated(evidence, [0.0, evidence[-1].time_s], ErrorModel(corrects_at_rest)).history
    assert history.value_ah == pytest.approx(truth[[0, -1]], abs=tolerance_ah)
    assert not [step for step in history.steps if step.share > 0]


def by_time(*evidence):
    return sorted((item for items in evidence for item in items), key=lambda item: item.time_s)


def test_two_methods_that_contradict_each_other_give_an_interval_that_reaches_both():
    evidence = by_time(charges([90.0] * 20), charges([80.0] * 20, CapacityMethod.NETWORK))
    errors = SharedErrors({CapacityMethod.VOLTAGE: 0.01, CapacityMethod.NETWORK: 0.01})
    history = fuse_capacity(evidence, errors, np.array([evidence[-1].time_s]))
    assert history.low_ah[0] < 80
    assert history.high_ah[0] > 90


def test_slow_and_fast_charges_together_show_the_offset_of_the_current_sensor():
    # An offset of 0.003 C adds 6% to a charge of 20 hours, and 0.3% to one of an hour.
    hours = np.tile([20.0, 20.0, 20.0, 1.0], 10)
    evidence = [
        replace(item, hours_per_capacity=each)
        for item, each in zip(charges(90 * (1 + 0.003 * hours)), hours, strict=True)
    ]
    errors = SharedErrors(current_offset_std=0.003)
    history = fuse_capacity(evidence, errors, np.array([evidence[-1].time_s]))
    assert history.low_ah[0] < 90 < history.high_ah[0]


def test_a_shift_of_the_soc_scale_is_no_fall_in_capacity():
    evidence = charges([90.0] * 40 + [83.0] * 40, CapacityMethod.BMS_COUNT)
    errors = SharedErrors({CapacityMethod.BMS_COUNT: 0.03})
    end_s = np.array([evidence[-1].time_s])
    assert len(fuse_capacity(evidence, errors, end_s).steps) == 1
    shifted = replace(errors, soc_scale_shifts_s=[evidence[40].time_s])
    assert fuse_capacity(evidence, shifted, end_s).steps == []


def test_two_counts_half_a_year_apart_show_the_fade_between_them():
    evidence = [
        CapacityEvidence(day * DAY_S, ah, 1.0, CapacityMethod.ANCHORS) for day, ah in [(0, 99), (180, 81)]
    ]
    history = estimated(evidence, times_s=[0.0, 180 * DAY_S]).history
    assert history.value_ah == pytest.approx([99, 81], abs=1)
