"""Forecasting the end of life, and the time left on a warranty."""

import numpy as np
import pytest
from sklearn.kernel_ridge import KernelRidge

from packsight_models.forecast.fade_curve import FadeCurve, fade_curve_from_cycles
from packsight_models.forecast.forecaster import Forecaster
from packsight_models.forecast.kernel_ridge import predict_by_kernel_ridge
from packsight_models.forecast.warranty import WarrantyTerm


def health(age):
    """Return a health that is 95% at an age of 1 and, after a knee, 85% at 1.5. A straight line says 3."""
    return 1 - 0.05 * age - 0.3 * np.maximum(age - 1, 0) ** 2


def life(pace, start, stop):
    """Return the part from `start` to `stop` of a life that passes `pace` times as fast."""
    age = np.linspace(start, stop, 200)
    return FadeCurve(age / pace, health(age), 0.001, from_new=start == 0)


def test_peers_seen_from_new_show_the_knee():
    peers = [life(pace, 0, 1.7) for pace in np.linspace(0.7, 1.3, 12)]
    forecast = Forecaster([life(1.0, 0, 1.0), *peers]).forecast(0, 0.85)
    median, _, _ = forecast.interval
    assert forecast.method == "analogues"
    assert median == pytest.approx(1.5, abs=0.02)


def test_peers_seen_for_a_short_while_each_show_it_too():
    peers = [life(1.0, start, start + 0.2) for start in np.linspace(0.1, 1.5, 25)]
    forecast = Forecaster([life(1.0, 0.6, 0.9), *peers]).forecast(0, 0.85)
    median, low, high = forecast.interval
    assert forecast.method == "rates"
    assert forecast.is_informative
    assert median == pytest.approx(1.5, abs=0.15)
    assert low < 1.5 < high < 2.5


def test_a_threshold_already_passed_is_the_cycle_that_passed_it_and_no_dip_counts():
    capacity_ah = 2 - 0.001 * np.arange(400.0)
    capacity_ah[[50, 399]] = 1.0
    curve = fade_curve_from_cycles(np.arange(400.0), capacity_ah)
    forecast = Forecaster([curve]).forecast(0, 0.85)
    median, _, _ = forecast.interval
    # The baseline is 1.9955 Ah, and 85% of it is reached at cycle 303.8.
    assert forecast.method == "observed"
    assert median == pytest.approx(304, abs=2)
    assert curve.latest_health == pytest.approx(0.802, abs=0.002)


def test_a_flat_history_without_peers_is_too_wide_to_report():
    curve = fade_curve_from_cycles(np.arange(30.0), np.ones(30))
    assert not Forecaster([curve]).forecast(0, 0.8).is_informative


def test_kernel_ridge_matches_refitting_scikit_learn_with_each_sample_left_out():
    """The expected values follow docs/methods/forecast.md, eq. 3 to 5."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(9, 3))
    targets = np.sin(points[:8, 0]) + 0.1 * rng.normal(size=8)
    centred = targets - targets.mean()
    distance2 = ((points[:, None] - points) ** 2).mean(axis=2)

    def predict(kernel, ridge, row):
        training = np.setdiff1d(np.arange(8), [row])
        model = KernelRidge(alpha=ridge, kernel="precomputed")
        model.fit(kernel[np.ix_(training, training)], centred[training])
        return model.predict(kernel[[row]][:, training])[0]

    predictions = []
    for amplitude, length in [(0, 1), (0.3, 0.7), (0.3, 2), (3, 0.7), (3, 2)]:
        kernel = 10 + points @ points.T / 3 + amplitude * np.exp(-distance2 / (2 * length**2))
        for ridge in (0.003, 0.03, 0.3, 3):
            predictions.append([predict(kernel, ridge, row) for row in range(9)])
    predictions = np.array(predictions)
    residuals = centred - predictions[:, :8]
    weights = np.abs(residuals).mean(axis=1) ** (-8 / 4)

    result = predict_by_kernel_ridge(points[:8], targets, points[8])
    assert result.mean == pytest.approx(targets.mean() + np.average(predictions[:, 8], weights=weights))
    np.testing.assert_allclose(
        result.loo_residuals, np.average(residuals, axis=0, weights=weights), atol=1e-7
    )


@pytest.mark.parametrize(
    ("age_years", "odometer_km", "years_left"),
    [(7, 50_000, 1), (2, 150_000, 0.5), (None, 120_000, 2), (3, None, 5), (9, 0, -1), (None, None, None)],
)
def test_a_warranty_ends_at_its_age_or_its_distance(age_years, odometer_km, years_left):
    assert WarrantyTerm(8, 160_000, 0.7).years_left(age_years, odometer_km, 20_000) == years_left
