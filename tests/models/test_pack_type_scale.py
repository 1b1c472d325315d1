"""What the vehicles of one pack type show together, and what that does to each one's capacity."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from packsight_models.calibration.field.calibration import SocScale
from packsight_models.capacity.estimate import ErrorModel, estimate_capacity
from packsight_models.capacity.evidence import CapacityEvidence, CapacityMethod
from packsight_models.capacity.pack_type_fit import VehicleSample, fit_pack_type_scale
from packsight_models.capacity.pack_type_scale import PackTypeScale
from packsight_models.capacity.peer_index import peer_indices
from packsight_models.capacity.unknown import LogFacts, why_unknown
from packsight_models.capacity.voltage_bins import BinnedCharge
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.timestamps import DAY_S

RATED_AH = 100.0
TRUE_AH = (96.0, 91.0, 86.0, 81.0, 76.0, 71.0)
TIMES_S = DAY_S * np.arange(10.0)
CURVE_FROM_BMS_COUNT = SimpleNamespace(scale=SocScale.BMS_COUNT, scale_std=0.03, charges=60)


def vehicle(true_ah, bms_ah, tested=False):
    """Return ten days of a pack whose BMS, and the curve that it shaped, both give `bms_ah`."""
    evidence = [
        CapacityEvidence(time_s, bms_ah, 0.01 * bms_ah, method)
        for time_s in TIMES_S
        for method in (CapacityMethod.VOLTAGE, CapacityMethod.BMS_COUNT)
    ]
    if tested:
        evidence.append(CapacityEvidence(TIMES_S[-1], true_ah, 0.005 * true_ah, CapacityMethod.WORKSHOP))
    binned = [BinnedCharge(time_s, 50, np.full(15, 0.03 * true_ah)) for time_s in TIMES_S]
    return VehicleSample(evidence, binned, RATED_AH)


def scale_of(vehicles):
    return fit_pack_type_scale(vehicles, CURVE_FROM_BMS_COUNT, Chemistry.NMC, RATED_AH)


def estimate(sample, scale):
    indices = peer_indices(sample.binned_charges, scale.reference)
    return estimate_capacity(sample.evidence, indices, ErrorModel(scale), RATED_AH, TIMES_S[-1:])


@pytest.mark.parametrize("bms_ah", [RATED_AH, 92.0], ids=["the rating", "another figure"])
def test_a_bms_that_gives_one_capacity_for_unlike_packs_gives_unknown(bms_ah):
    vehicles = [vehicle(true_ah, bms_ah) for true_ah in TRUE_AH]
    reason = why_unknown(estimate(vehicles[0], scale_of(vehicles)), LogFacts(rated_ah=RATED_AH))
    assert "count with one capacity" in reason


def test_one_pack_at_its_rating_is_taken_for_new_until_a_test_says_otherwise():
    assert not scale_of([vehicle(80.0, RATED_AH)]).bms_is_stuck
    assert scale_of([vehicle(80.0, RATED_AH, tested=True)]).bms_is_stuck


def test_the_interval_of_one_pack_at_its_rating_holds_a_worn_pack_too():
    sample = vehicle(75.0, RATED_AH)
    history = estimate(sample, scale_of([sample])).shown_history
    assert history.value_ah[0] == pytest.approx(RATED_AH, abs=0.5)
    assert history.low_ah[0] < 75


def test_a_bms_that_follows_its_packs_is_trusted():
    vehicles = [vehicle(true_ah, true_ah) for true_ah in TRUE_AH]
    scale = scale_of(vehicles)
    assert not scale.bms_is_stuck
    assert [estimate(each, scale).history.value_ah[0] for each in vehicles] == pytest.approx(TRUE_AH, abs=0.3)


def test_two_workshop_tests_give_all_the_packs_of_a_stuck_bms_their_capacity():
    vehicles = [vehicle(true_ah, RATED_AH, tested=k in (1, 4)) for k, true_ah in enumerate(TRUE_AH)]
    scale = scale_of(vehicles)
    for true_ah, sample in zip(TRUE_AH, vehicles, strict=True):
        history = estimate(sample, scale).history
        assert history.value_ah[0] == pytest.approx(true_ah, abs=1.5)
        assert history.low_ah[0] < true_ah < history.high_ah[0]


def test_tests_on_some_vehicles_correct_a_bms_that_flatters_them_all():
    vehicles = [vehicle(true_ah, 1.08 * true_ah, tested=k in (1, 3, 5)) for k, true_ah in enumerate(TRUE_AH)]
    assert estimate(vehicles[2], scale_of(vehicles)).history.value_ah[0] == pytest.approx(86, abs=1.5)


def test_a_pack_that_is_known_to_be_new_scales_a_type_whose_bms_is_stuck():
    vehicles = [replace(vehicle(101.0, RATED_AH), new_at_s=0.0)] + [
        vehicle(each, RATED_AH) for each in TRUE_AH
    ]
    history = estimate(vehicles[2], scale_of(vehicles)).history
    assert history.low_ah[0] < 91 < history.high_ah[0]
    assert history.value_ah[0] == pytest.approx(91, abs=3)


def test_a_stored_scale_gives_the_same_capacity_and_a_later_version_is_refused():
    vehicles = [vehicle(true_ah, RATED_AH, tested=k in (1, 4)) for k, true_ah in enumerate(TRUE_AH)]
    scale = scale_of(vehicles)
    stored = json.loads(json.dumps(scale.to_dict()))
    restored = PackTypeScale.from_dict(stored)
    assert estimate(vehicles[0], restored).history.high_ah == estimate(vehicles[0], scale).history.high_ah
    with pytest.raises(ValueError, match="version is 3"):
        PackTypeScale.from_dict(stored | {"version": 3})
