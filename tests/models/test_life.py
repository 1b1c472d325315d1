import numpy as np
import pytest

from packsight_models.forecast.fade_curve import FadeCurve, fade_curve_from_cycles
from packsight_models.forecast.forecaster import Forecaster
from packsight_models.forecast.warranty import WarrantyTerm


def health(age):
    """It is 95% at an age of 1, and with its knee 85% at 1.5; a straight line says 3."""
    return 1 - 0.05 * age - 0.3 * np.maximum(age - 1, 0) ** 2


def life(pace, start, stop):
    age = np.linspace(start, stop, 200)
    return FadeCurve(age / pace, health(age), 0.001, from_new=start == 0)


def test_peers_seen_from_new_show_the_knee():
    peers = [life(pace, 0, 1.7) for pace in np.linspace(0.7, 1.3, 12)]
    found = Forecaster([life(1.0, 0, 1.0), *peers]).forecast(0, 0.85)
    assert (found.method, found.interval[0]) == ("analogues", pytest.approx(1.5, abs=0.02))


def test_peers_seen_for_a_short_while_each_show_it_too():
    peers = [life(1.0, start, start + 0.2) for start in np.linspace(0.1, 1.5, 25)]
    found = Forecaster([life(1.0, 0.6, 0.9), *peers]).forecast(0, 0.85)
    value, low, high = found.interval
    assert (found.method, value) == ("rates", pytest.approx(1.5, abs=0.15))
    assert low < 1.5 < high < 2.5


def test_a_threshold_already_passed_is_the_cycle_that_passed_it_and_no_dip_counts():
    capacity_ah = 2 - 0.001 * np.arange(400.0)
    capacity_ah[[50, 399]] = 1.0
    assert Forecaster([fade_curve_from_cycles(np.arange(400.0), capacity_ah)]).forecast(0, 0.85).interval[
        0
    ] == pytest.approx(304, abs=2)
    assert fade_curve_from_cycles(np.arange(400.0), capacity_ah).now == pytest.approx(0.802, abs=0.002)


def test_a_flat_history_without_peers_tells_nothing():
    assert not Forecaster([fade_curve_from_cycles(np.arange(30.0), np.ones(30))]).forecast(0, 0.8).telling


@pytest.mark.parametrize(
    ("age_years", "odometer_km", "left"),
    [(7, 50_000, 1), (2, 150_000, 0.5), (None, 120_000, 2), (3, None, 5), (9, 0, -1), (None, None, None)],
)
def test_a_warranty_ends_at_its_age_or_its_distance(age_years, odometer_km, left):
    assert WarrantyTerm(8, 160_000, 0.7).years_left(age_years, odometer_km, 20_000) == left
