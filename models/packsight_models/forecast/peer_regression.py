"""Forecast from peers that have been seen from new to the end: how long did those like this one last?"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from packsight_models.forecast.fade_curve import FadeCurve
from packsight_models.numerics.arrays import Floats

MIN_PEERS = 8
# With less fade than this, peers are compared at the same age and not at the same health.
_TELLING_FADE = 0.02
_NEARLY_THERE = 0.25
_RIDGES, _BENDS, _REACHES = (0.003, 0.03, 0.3, 3.0), (0.0, 0.3, 3.0), (0.7, 2.0)


def end_of_life_by_peer_regression(
    curve: FadeCurve, peers: Sequence[tuple[FadeCurve, float]], quantiles: Floats
) -> Floats | None:
    """Quantiles of its end, given each peer's; None with too few that lived on from this point to theirs."""
    rows, ends = [], []
    for peer, end in peers:
        met = (
            peer.age_at(curve.now)
            if 1 - curve.now > _TELLING_FADE
            else curve.age[-1] - curve.age[0] + peer.age[0]
        )
        if met and peer.age[min(4, len(peer.age) - 1)] < met < min(end, peer.age[-1]):
            past = peer.until(met)
            rows.append(_traits(past))
            ends.append(np.log((end - past.age[-1]) / np.ptp(past.age)))
    if len(rows) < MIN_PEERS:
        return None
    known = np.array(rows)
    spread = known.std(axis=0) + 0.02
    x = (np.vstack([known, _traits(curve)]) - known.mean(axis=0)) / spread
    mean, std, surprises = _regression(x, np.array(ends))
    # The peers' own errors, each left out in turn, give the shape; few of them widen it.
    widened = np.quantile(np.concatenate([surprises, -surprises]), quantiles) * (1 + 3 / len(rows))
    return np.asarray(curve.age[-1] + np.ptp(curve.age) * np.exp(np.minimum(mean + std * widened, 8)))


def observed_end_of_life(peer: FadeCurve, threshold: float) -> float | None:
    """A peer that was stopped just short is carried on, or the long-lived would be left out."""
    if (end := peer.age_at(threshold)) is not None:
        return end
    last, fade = peer.line(0.1)
    near = last - threshold < fade * _NEARLY_THERE * np.ptp(peer.age)
    return float(peer.age[-1] + max(last - threshold, 0) / fade) if near and fade > 0 else None


def _traits(curve: FadeCurve) -> Floats:
    """The age, the first capacity, the late fade against the whole, and the health on the way."""
    lived, lost = np.ptp(curve.age), max(1 - curve.now, _TELLING_FADE)
    late = [np.arcsinh(4 * curve.line(share)[1] * lived / lost) for share in (0.06, 0.15, 0.4)]
    way = np.interp(curve.age[0] + lived * np.array([0.2, 0.5, 0.8, 1]), curve.age, curve.falling)
    return np.array([np.log(lived), 10 * np.log(curve.baseline_ah), *late, *((1 - way) / lost)])


def _regression(x: Floats, y: Floats) -> tuple[float, float, Floats]:
    """Kernel ridge regression for the last row of `x`, averaged over settings by their left-out errors."""
    linear, apart = x @ x.T / x.shape[1], ((x[:, None] - x) ** 2).mean(axis=2)
    fits = []
    for bend, reach in [(0.0, 1.0), *product(_BENDS[1:], _REACHES)]:
        kernel = 10 + linear + bend * np.exp(-apart / (2 * reach**2))
        values, vectors = np.linalg.eigh(kernel[:-1, :-1])
        for ridge in _RIDGES:
            inverse = vectors / (values + ridge) @ vectors.T
            dual, across = inverse @ (y - y.mean()), kernel[-1, :-1]
            left_out, variance = dual / np.diag(inverse), 1 / np.diag(inverse)
            own_variance = kernel[-1, -1] + ridge - across @ inverse @ across
            fits.append(
                [
                    y.mean() + across @ dual,
                    own_variance / np.median(variance),
                    *left_out,
                    *variance / np.median(variance),
                ]
            )
    table = np.array(fits)
    error = np.abs(table[:, 2 : 2 + len(y)]).mean(axis=1) + 1e-9
    weight = (error.min() / error) ** (len(y) / 4)
    mean, variance, *rest = weight @ table / weight.sum()
    return float(mean), float(np.sqrt(variance)), np.array(rest[: len(y)]) / np.sqrt(rest[len(y) :])
