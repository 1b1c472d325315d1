"""Compare the charge that a pack takes between fixed voltages with that of its pack type.

A pack does not lose capacity evenly over its voltages: a few peaks shrink, and the rest hardly changes. The
type's own packs show which bins these are, with no capacity known (docs/methods/peer-index.md).
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from packsight_models.capacity.voltage_bins import BIN_V, BinnedCharge, stitch
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.regression import fit_gaussian_with_gaps
from packsight_models.protocol.timestamps import WEEK_S

# These constants were chosen on the development cells and on simulated seeds below 100.
_MIN_SHARE_OF_CURVES = 0.25
"""The reference keeps the bins through which at least this share of the weekly curves passes."""

_ITERATIONS = 10

_PRIOR_CURVES = 5
"""The prior of how curves differ counts as much as this many weekly curves."""

_EVEN_LOSS_STD = 0.07
_LOCAL_LOSS_STD = 0.07
_LOCAL_LOSS_BINS = 3
"""By that prior, all bins differ alike by the first share, and so many neighbours together by the second."""

_BIN_STD = 0.03
_GAIN_STD = 0.01
"""The error of each bin's charge by itself, and that of all a charge's bins together, as shares of it."""

_VOLTAGE_SHIFT_STD_V = 0.01
"""How far another charger, temperature or resistance moves a whole charge along the voltage."""

_TYPICAL_SOH = 0.85
_UNSEEN_LOSS_PERCENTILE = 10
"""The rest of such a pack's capacity is taken to shrink as the bin at this percentile of shrinking does."""

_MIN_BINS = 2
_MAX_INDEX_STD = 0.15
"""A charge gives no index if it has fewer bins than that, or only bins that tell less than this."""

_MIN_SIZE = 0.2
"""A charge that makes a pack seem smaller than this share of a typical one was misread."""


@dataclass(frozen=True)
class PeerReference:
    """A pack type's charge in each voltage bin through which enough of its packs have charged."""

    bins: Ints
    typical_ah: Floats
    sensitivity_ah: Floats
    """How each bin's charge changes with the pack's capacity, for each share of the typical capacity."""
    covariance_ah2: Floats
    """How the bins of one charge differ from what that gives."""


@dataclass(frozen=True)
class PeerIndex:
    """The logarithm of a pack's capacity over a typical one's, as far as one charge's bins suggest it."""

    time_s: float
    value: float
    std: float


def fit_reference(
    charges_by_pack: Sequence[Sequence[BinnedCharge]], nominal_ah: float
) -> PeerReference | None:
    """Find a typical pack's curve, and how packs differ from it (eq. 2); None if they share too few bins."""
    curves_ah = np.array([curve for charges in charges_by_pack for curve in _weekly_curves(charges)])
    curve_counts = np.isfinite(curves_ah).sum(axis=0)
    min_count = max(min(2, len(curves_ah)), _MIN_SHARE_OF_CURVES * len(curves_ah))
    bins = np.flatnonzero(curve_counts >= min_count)
    if len(bins) < _MIN_BINS:
        return None
    curves_ah = curves_ah[:, bins]
    curves_ah = curves_ah[np.nansum(curves_ah, axis=1) > 0]

    rough_ah = _rough_typical_curve(curves_ah)
    noise_ah2 = _noise_covariance(rough_ah)
    nearness = np.exp(-((np.subtract.outer(bins, bins) / _LOCAL_LOSS_BINS) ** 2) / 2)
    prior_ah2 = np.outer(rough_ah, rough_ah) * (_EVEN_LOSS_STD**2 + _LOCAL_LOSS_STD**2 * nearness) + noise_ah2
    typical_ah, covariance_ah2 = fit_gaussian_with_gaps(
        curves_ah, rough_ah, prior_ah2, _PRIOR_CURVES, _ITERATIONS
    )

    total_variance_ah2 = covariance_ah2.sum()
    share_of_loss = covariance_ah2.sum(axis=1) / total_variance_ah2
    unexplained_ah2 = covariance_ah2 - total_variance_ah2 * np.outer(share_of_loss, share_of_loss)
    sensitivity_ah = share_of_loss * _loss_within_bins_ah(typical_ah, share_of_loss, nominal_ah)
    return PeerReference(bins, typical_ah, sensitivity_ah, unexplained_ah2 + noise_ah2)


def _loss_within_bins_ah(typical_ah: Floats, share_of_loss: Floats, nominal_ah: float) -> float:
    """Return what the bins lose for each share of its capacity that a pack loses (eq. 3)."""
    total_ah = float(typical_ah.sum())
    capacity_ah = max(_TYPICAL_SOH * nominal_ah, total_ah)
    loss_per_ah = max(float(np.percentile(share_of_loss / typical_ah, _UNSEEN_LOSS_PERCENTILE)), 0.0)
    return capacity_ah / (1 + loss_per_ah * (capacity_ah - total_ah))


def _weekly_curves(charges: Sequence[BinnedCharge]) -> list[Floats]:
    by_week = defaultdict(list)
    for charge in charges:
        by_week[charge.time_s // WEEK_S].append(charge)
    return [stitch(week) for week in by_week.values()]


def _rough_typical_curve(curves_ah: Floats) -> Floats:
    """Return the typical curve as if all bins shrank alike.

    Each pack has seen other bins, so a plain mean would mix a pack's size up with where it charges.
    """
    is_seen = np.isfinite(curves_ah)
    size = np.ones(len(curves_ah))
    for _ in range(_ITERATIONS):
        typical_ah = np.nansum(curves_ah, axis=0) / (size @ is_seen)
        size = np.nansum(curves_ah, axis=1) / (is_seen @ typical_ah)
        size /= size.mean()
    return np.asarray(typical_ah)


def _noise_covariance(typical_ah: Floats) -> Floats:
    gain_error_ah = _GAIN_STD * typical_ah
    shift_error_ah = _VOLTAGE_SHIFT_STD_V * np.gradient(typical_ah, BIN_V)
    shared_ah2 = np.outer(gain_error_ah, gain_error_ah) + np.outer(shift_error_ah, shift_error_ah)
    return np.asarray(np.diag((_BIN_STD * typical_ah) ** 2) + shared_ah2)


def peer_indices(charges: Sequence[BinnedCharge], reference: PeerReference | None) -> list[PeerIndex]:
    """Compare each charge with the reference (eq. 4), leaving out those that tell too little."""
    indices = [_peer_index(charge, reference) for charge in charges if reference]
    return [index for index in indices if index]


def _peer_index(charge: BinnedCharge, reference: PeerReference) -> PeerIndex | None:
    charge_ah = stitch([charge])[reference.bins]
    is_seen = np.isfinite(charge_ah)
    if is_seen.sum() < _MIN_BINS:
        return None
    sensitivity_ah = reference.sensitivity_ah[is_seen]
    weights = np.linalg.solve(reference.covariance_ah2[np.ix_(is_seen, is_seen)], sensitivity_ah)
    information = float(weights @ sensitivity_ah)
    if information < _MAX_INDEX_STD**-2:
        return None
    size = 1 + float(weights @ (charge_ah - reference.typical_ah)[is_seen]) / information
    return PeerIndex(charge.time_s, math.log(size), information**-0.5) if size > _MIN_SIZE else None
