import numpy as np
import pytest

from packsight_models.capacity.evidence import CapacityEvidence, Method
from packsight_models.capacity.pooling import pool
from packsight_models.capacity.verdict import Unknown, judge_capacity

DAY_S = 86400.0


def charges(capacities_ah, method=Method.VOLTAGE):
    return [CapacityEvidence(2 * DAY_S * k, ah, 1.5, method, 0.3, 0.9) for k, ah in enumerate(capacities_ah)]


def pooled(evidence):
    return pool(evidence, {Method.VOLTAGE: 0.0}, 0.0, np.array([evidence[-1].time_s]))


def test_one_bad_charge_is_set_aside_even_if_it_is_the_last():
    history = pooled(charges([100, 101, 99, 100, 101, 99, 100, 60]))
    assert history.value_ah[0] == pytest.approx(100, abs=1)
    assert history.stray == [False] * 7 + [True]


def test_it_follows_a_fade_and_its_interval_covers_nine_in_ten():
    draw, truth = np.random.default_rng(0), np.linspace(100, 94, 180)
    histories = [pooled(charges(truth + draw.normal(0, 1.5, 180))) for _ in range(40)]
    assert np.mean([h.value_ah[0] for h in histories]) == pytest.approx(94, abs=0.2)
    assert np.mean([h.low_ah[0] < 94 < h.high_ah[0] for h in histories]) >= 0.85


def test_no_number_of_charges_removes_the_doubt_about_a_bms():
    evidence = charges([90.0] * 300, Method.BMS_COUNT)
    history = judge_capacity(evidence, 300, None, 100.0, np.array([evidence[-1].time_s]))
    assert history.high_ah[0] - history.low_ah[0] > 9


@pytest.mark.parametrize(
    ("evidence", "now_s", "words"),
    [
        (charges([90, 91]), 4 * DAY_S, "needs 3 charges"),
        (charges([90, 91, 90]), 2000 * DAY_S, "1996 days before"),
        (charges([100, 100, 100], Method.BMS_COUNT), 4 * DAY_S, "unsure by"),
    ],
)
def test_thin_old_or_echoed_evidence_is_unknown_with_a_reason(evidence, now_s, words):
    verdict = judge_capacity(evidence, 5, None, 100.0, np.array([now_s]))
    assert isinstance(verdict, Unknown)
    assert words in verdict.reason
