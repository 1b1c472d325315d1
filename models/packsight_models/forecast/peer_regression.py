"""Forecast a battery's end of life by regression on peers that were seen from new to their end.

Each peer is cut back to the point that the battery has reached. A regression then learns, from the shape
of those early curves, how much longer each peer lived. Reports call this method `analogues`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from packsight_models.forecast.fade_curve import FadeCurve
from packsight_models.forecast.kernel_ridge import predict_by_kernel_ridge
from packsight_models.numerics.arrays import Floats

# These constants were chosen by judgement. The method was developed on the Attia LFP and XJTU NCM cells of
# the `life` benchmark.
MIN_PEERS = 8
"""The fewest usable peers that the regression needs."""

_MIN_MEASURABLE_FADE = 0.02
"""With less fade than this, peers are cut back to the battery's age instead of its health."""

_MIN_PEER_POINTS = 5
"""A peer that is cut back must keep this many points."""

_EXTRAPOLATION_AGE_FRACTION = 0.1
_MAX_EXTRAPOLATION = 0.25
"""A peer that stops short of the threshold is continued along the line through the last tenth of its
history, by at most this fraction of that history."""

_SLOPE_AGE_FRACTIONS = (0.06, 0.15, 0.4)
"""The last parts of the history whose rates of fade are features."""

_SLOPE_FEATURE_GAIN = 4.0
"""Scales a rate of fade, relative to the mean rate so far, before `arcsinh` compresses it."""

_SHAPE_AGE_FRACTIONS = np.array([0.2, 0.5, 0.8, 1.0])
"""The points of the history at which the fade is a feature."""

_BASELINE_FEATURE_GAIN = 10.0
"""Scales the logarithm of the baseline capacity, whose spread `_FEATURE_STD_FLOOR` would otherwise hide."""

_FEATURE_STD_FLOOR = 0.02
"""Added to each feature's standard deviation, so that a feature on which the peers agree stays small."""

_SMALL_SAMPLE_PEERS = 3
"""With n peers, the interval is widened by a factor of 1 + this / n."""

_MAX_LOG_LIFE_RATIO = 8.0
"""Caps the logarithm of the remaining life over the life so far, to keep the ages finite."""


class EndedPeer(NamedTuple):
    """A peer that was seen from new to its end of life."""

    curve: FadeCurve
    end_age: float


def observed_end_of_life(peer: FadeCurve, threshold: float) -> float | None:
    """Return the age at which a peer reached the health `threshold`, or None if it is still far from it.

    A peer that was stopped just short is extrapolated. Otherwise the longest-lived peers would be left out.
    """
    end_age = peer.age_at(threshold)
    if end_age is not None:
        return end_age
    line = peer.line(_EXTRAPOLATION_AGE_FRACTION)
    health_left = line.last_health - threshold
    if line.fade_rate > 0 and health_left < line.fade_rate * _MAX_EXTRAPOLATION * peer.age_span:
        return float(peer.age[-1] + max(health_left, 0) / line.fade_rate)
    return None


def end_of_life_by_peer_regression(
    curve: FadeCurve, peers: Sequence[EndedPeer], quantiles: Floats
) -> Floats | None:
    """Forecast the age at which a battery will end its life (docs/methods/forecast.md, eq. 2 to 6).

    Args:
        curve: The battery's history, from new.
        peers: Other batteries of its type.
        quantiles: The probabilities at which to give the age.

    Returns:
        The age at each quantile, or None if fewer than `MIN_PEERS` were seen to live on from this point.
    """
    peer_features = []
    log_life_ratios = []
    for peer in peers:
        history = _cut_back_to_match(peer, curve)
        if history is not None:
            peer_features.append(_features(history))
            log_life_ratios.append(np.log((peer.end_age - history.age[-1]) / history.age_span))
    peer_count = len(peer_features)
    if peer_count < MIN_PEERS:
        return None

    features = np.array(peer_features)
    centre = features.mean(axis=0)
    scale = features.std(axis=0) + _FEATURE_STD_FLOOR
    prediction = predict_by_kernel_ridge(
        features=(features - centre) / scale,
        targets=np.array(log_life_ratios),
        query=(_features(curve) - centre) / scale,
    )

    # The peers' leave-one-out errors, mirrored to be symmetric, give the distribution its shape.
    residuals = prediction.scaled_residuals
    error_quantiles = np.quantile(np.concatenate([residuals, -residuals]), quantiles)
    widening = 1 + _SMALL_SAMPLE_PEERS / peer_count
    log_life_ratio = np.minimum(prediction.mean + widening * error_quantiles, _MAX_LOG_LIFE_RATIO)
    return np.asarray(curve.age[-1] + curve.age_span * np.exp(log_life_ratio))


def _cut_back_to_match(peer: EndedPeer, curve: FadeCurve) -> FadeCurve | None:
    """Return the peer's history up to where `curve` is now, or None if that is too early or too late."""
    peer_ages = peer.curve.age
    if 1 - curve.latest_health > _MIN_MEASURABLE_FADE:
        matching_age = peer.curve.age_at(curve.latest_health)
    else:
        matching_age = curve.age_span + peer_ages[0]
    earliest_age = peer_ages[:_MIN_PEER_POINTS][-1]
    latest_age = min(peer.end_age, peer_ages[-1])
    if matching_age and earliest_age < matching_age < latest_age:
        return peer.curve.until(matching_age)
    return None


def _features(curve: FadeCurve) -> Floats:
    """Describe a history by its length, its baseline, its late rates of fade and its shape."""
    age_span = curve.age_span
    total_fade = max(1 - curve.latest_health, _MIN_MEASURABLE_FADE)
    late_rates = np.array([curve.line(fraction).fade_rate for fraction in _SLOPE_AGE_FRACTIONS])
    slope_features = np.arcsinh(_SLOPE_FEATURE_GAIN * late_rates * age_span / total_fade)
    shape_ages = curve.age[0] + age_span * _SHAPE_AGE_FRACTIONS
    shape_features = (1 - np.interp(shape_ages, curve.age, curve.monotonic_health)) / total_fade
    baseline_feature = _BASELINE_FEATURE_GAIN * np.log(curve.baseline_ah)
    return np.array([np.log(age_span), baseline_feature, *slope_features, *shape_features])
