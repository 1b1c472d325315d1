"""Fit each cell's curve as the typical cell's two electrodes, shifted and stretched.

A cell that has lost active material has the typical curve, compressed. One that has lost lithium has the
typical cathode, and an anode whose steps come early. Both hold less (docs/methods/cell-capacity.md).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from packsight_models.cell.profile import OCV_SOC, CellProfile
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.pack.cell_curves import CellCurves
from packsight_models.protocol.nameplate import Chemistry

# The fitted terms of eq. 2 are, in order: the offset of SoC at full, lost active material, lost lithium,
# resistance in volts at 1 C, and the SoC that leaks in a day.
_LITHIUM_TERM = 2
_IS_OFFSET_OR_RESISTANCE = np.array([True, False, False, True, False])

# The priors and the model's errors were tuned on the development packs of `benchmarks/real_packs.py`.
_BALANCED_PRIOR_STD = np.array([0.003, 0.015, 0.045, 0.045, 5e-5])
"""A cell that the balancer keeps level with the others at full."""
_UNBALANCED_PRIOR_STD = np.array([0.03, 0.015, 0.045, 0.045, 1e-3])
"""A cell that it does not."""
_BALANCED_PROBABILITY = 0.8

_SENSOR_OFFSET_STD_V = 0.001
_OCV_SHAPE_STD_V = 0.002
_OCV_SHAPE_SOC = 0.3
"""A cell's OCV differs smoothly from the model by that much, over this span of SoC."""
_RESISTANCE_SHAPE_STD_V = 0.004
_RESISTANCE_SHAPE_SOC = 0.2
"""The same for its resistive voltage at 1 C, apart for each direction of the current."""
_DIFFUSION_STD = 0.025
"""How far the SoC of its particles' surface differs from the typical cell's, in a discharge at 1 C."""
_BIN_STD_V = 0.0008
_BIN_SOC_STD = 0.003
"""Each bin has an error of its own in volts and one in SoC, besides the noise of its rows."""
_SHARED_NOISE_SHARE = 0.3
"""This share of the rows' variance does not average out, since the rows of one trip share their errors."""

_SLOPE_BANDWIDTH_SOC = 0.02
"""The width of the window in which the typical cell's slope is measured."""
_MAX_SLOPE_ROWS = 4.0
"""A bin counts for at most this many rows there."""
_PROFILE_SLOPE_ROWS = 0.3
"""The profile's slope counts for this many, so that it stands in where a bin has no neighbour."""
_MIN_SLOPE_V = 0.02

# Graphite's two steps, from about 210 to 125 mV against lithium and from there to 90 mV. Where they lie in
# a cell depends on the size of its anode and on its age, so each of these places is tried.
_LOWER_STEP_V = 0.085
_LOWER_STEP_WIDTH_SOC = 0.06
_LOWER_STEP_SOCS = np.linspace(0.12, 0.36, 7)
_UPPER_STEP_V = 0.035
_UPPER_STEP_WIDTH_SOC = 0.055
_UPPER_STEP_SOCS = np.linspace(0.5, 0.8, 7)

_LFP_CATHODE_RISE_SOC = 0.9
"""Below this SoC an LFP cathode is flat, so all of the cell's slope is the anode's."""

_MIN_LOAD_C_RATE = 0.01
_MIN_TYPICAL_DROP_V = 0.005
"""These keep the typical resistance finite and above 0 for a pack that was logged only at rest."""


@dataclass(frozen=True)
class ElectrodeFit:
    """Each cell's SoC offset when half full, capacity deficit and relative resistance, in that order."""

    mean: Floats
    """Shaped (cells, 3)."""
    covariance: Floats
    """Shaped (cells, 3, 3)."""
    is_known: Mask
    """False for a cell that was seldom read."""


class _Posterior(NamedTuple):
    """The terms of every cell under one prior."""

    mean: Floats
    """Shaped (cells, terms)."""
    covariance: Floats
    """Shaped (terms, terms), and the same for all cells."""
    log_evidence: Floats


def fit_electrodes(curves: CellCurves, profile: CellProfile) -> ElectrodeFit:
    """Fit every cell's curve (docs/methods/cell-capacity.md, eq. 1 to 5)."""
    typical_drop_v = _typical_drop_at_1c_v(curves)
    slope_v = _measured_slope_v(curves, typical_drop_v, profile.ocv_v)
    error_factor = linalg.cholesky(_error_covariance(curves, slope_v), lower=True)

    def whiten(columns: Floats) -> Floats:
        """Transform columns of a value for each bin so that their errors are independent, and of size 1."""
        return np.asarray(linalg.solve_triangular(error_factor, columns, lower=True, check_finite=False))

    deviations = whiten(curves.deviation_v)
    lithium_v = np.zeros_like(slope_v)
    terms_v = [slope_v, slope_v * (curves.soc - 1), lithium_v, curves.c_rate, slope_v * curves.age_days]
    regressors = whiten(np.column_stack(terms_v))
    lithium_candidates = whiten(-_anode_slopes_v(curves.soc, slope_v, profile.chemistry))
    regressors[:, _LITHIUM_TERM] = _weigh_anodes(lithium_candidates, regressors, deviations)

    balanced = _posterior(regressors, deviations, _BALANCED_PRIOR_STD)
    unbalanced = _posterior(regressors, deviations, _UNBALANCED_PRIOR_STD)
    mean, covariance = _mix(balanced, unbalanced)
    to_figures = np.array(
        [
            [1, -0.5, -0.5, 0, 0],
            [0, 1, 1, 0, 0],
            [0, 0, 0, 1 / typical_drop_v, 0],
        ]
    )
    return ElectrodeFit(mean @ to_figures.T, to_figures @ covariance @ to_figures.T, curves.was_read)


def _typical_drop_at_1c_v(curves: CellCurves) -> float:
    weighted_c_rate = curves.row_count * curves.c_rate
    drop_v = weighted_c_rate @ curves.drop_v / (weighted_c_rate @ curves.c_rate + _MIN_LOAD_C_RATE**2)
    return max(float(drop_v), _MIN_TYPICAL_DROP_V)


def _measured_slope_v(curves: CellCurves, typical_drop_v: float, ocv_v: Floats) -> Floats:
    """Fit a line to the typical cell's voltage around each bin, in the bin's own direction (eq. 1).

    The profile's OCV will not do. Under load the steps of a real curve are blurred and moved.
    """
    soc_distance = curves.soc - curves.soc[:, None]
    same_direction = curves.direction == curves.direction[:, None]
    weight = _gaussian(soc_distance, _SLOPE_BANDWIDTH_SOC) * np.minimum(curves.row_count, _MAX_SLOPE_ROWS)
    weight *= same_direction
    centred = soc_distance - np.average(soc_distance, axis=1, weights=weight)[:, None]
    unloaded_v = curves.typical_v - typical_drop_v * curves.c_rate

    profile_slope_v = np.interp(curves.soc, OCV_SOC, np.gradient(ocv_v, OCV_SOC))
    profile_weight = _PROFILE_SLOPE_ROWS * _SLOPE_BANDWIDTH_SOC**2
    rise_v = (weight * centred) @ unloaded_v + profile_weight * profile_slope_v
    run = (weight * centred**2).sum(axis=1) + profile_weight
    return np.asarray(np.maximum(rise_v / run, _MIN_SLOPE_V))


def _error_covariance(curves: CellCurves, slope_v: Floats) -> Floats:
    """Return the covariance between bins of all that the model leaves out of a cell's curve (eq. 4)."""
    soc_distance = curves.soc - curves.soc[:, None]
    same_direction = curves.direction == curves.direction[:, None]
    ocv_shape = _OCV_SHAPE_STD_V**2 * _gaussian(soc_distance, _OCV_SHAPE_SOC)
    resistive_v = _RESISTANCE_SHAPE_STD_V * curves.c_rate
    resistance_shape = np.outer(resistive_v, resistive_v) * _gaussian(soc_distance, _RESISTANCE_SHAPE_SOC)
    diffusion_v = _DIFFUSION_STD * slope_v * np.minimum(curves.c_rate, 0.0)
    # A bin of few rows may show no scatter by chance.
    usual_variance_v2 = np.average(curves.row_variance_v2, weights=curves.row_count)
    row_variance_v2 = np.maximum(curves.row_variance_v2, usual_variance_v2)
    noise_variance_v2 = row_variance_v2 * (1 / curves.row_count + _SHARED_NOISE_SHARE)
    bin_variance = _BIN_STD_V**2 + (_BIN_SOC_STD * slope_v) ** 2 + noise_variance_v2
    return np.asarray(
        _SENSOR_OFFSET_STD_V**2
        + ocv_shape
        + resistance_shape * same_direction
        + np.outer(diffusion_v, diffusion_v)
        + np.diag(bin_variance)
    )


def _gaussian(distance: Floats, width: float) -> Floats:
    return np.asarray(np.exp(-((distance / width) ** 2) / 2))


def _anode_slopes_v(soc: Floats, slope_v: Floats, chemistry: Chemistry) -> Floats:
    """Return the anode's share of the cell's slope for each place of its steps: (bins, places) (eq. 3)."""
    if chemistry is Chemistry.LFP:
        return np.where(soc < _LFP_CATHODE_RISE_SOC, slope_v, 0.0)[:, None]
    lower_v = _LOWER_STEP_V * _step_slope(soc[:, None] - _LOWER_STEP_SOCS, _LOWER_STEP_WIDTH_SOC)
    upper_v = _UPPER_STEP_V * _step_slope(soc[:, None] - _UPPER_STEP_SOCS, _UPPER_STEP_WIDTH_SOC)
    every_pair_v = (lower_v[:, :, None] + upper_v[:, None, :]).reshape(len(soc), -1)
    return np.asarray(np.minimum(every_pair_v, slope_v[:, None]))


def _step_slope(soc_distance: Floats, width: float) -> Floats:
    """Return the slope of a smooth step of height 1."""
    return np.asarray(0.5 / width / np.cosh(soc_distance / width) ** 2)


def _weigh_anodes(candidates: Floats, other_regressors: Floats, deviations: Floats) -> Floats:
    """Average the candidate anodes by how much of the cells' deviations each explains beyond the other terms.

    The evidence is that of the average cell and not of all together, since they share the model's errors.
    """
    precision = other_regressors.T @ other_regressors + np.diag(_UNBALANCED_PRIOR_STD**-2)
    unexplained = candidates - other_regressors @ np.linalg.solve(precision, other_regressors.T @ candidates)
    posterior_precision = (unexplained * candidates).sum(axis=0) + _BALANCED_PRIOR_STD[_LITHIUM_TERM] ** -2
    explained = np.mean((unexplained.T @ deviations) ** 2, axis=1) / posterior_precision
    return np.asarray(candidates @ special.softmax(explained - np.log(posterior_precision)))


def _posterior(regressors: Floats, deviations: Floats, prior_std: Floats) -> _Posterior:
    covariance = np.linalg.inv(regressors.T @ regressors + np.diag(prior_std**-2))
    moments = deviations.T @ regressors
    mean = moments @ covariance
    log_shrinkage = np.linalg.slogdet(covariance).logabsdet - 2 * np.log(prior_std).sum()
    return _Posterior(mean, covariance, log_evidence=((mean * moments).sum(axis=1) + log_shrinkage) / 2)


def _mix(balanced: _Posterior, unbalanced: _Posterior) -> tuple[Floats, Floats]:
    """Weigh each cell's two fits by their evidence, and return the mean and the covariance (eq. 5)."""
    log_odds = balanced.log_evidence - unbalanced.log_evidence + special.logit(_BALANCED_PROBABILITY)
    chance = special.expit(log_odds)
    difference = balanced.mean - unbalanced.mean
    mean = unbalanced.mean + chance[:, None] * difference

    chance = chance[:, None, None]
    within = chance * balanced.covariance + (1 - chance) * unbalanced.covariance
    between = chance * (1 - chance) * difference[:, :, None] * difference[:, None, :]
    # The intervals of the offset and the resistance must not rest on the cell's being level. Where the data
    # cannot tell the two apart, as with charges alone, these variances are large.
    unresolved = np.diag(np.diag(unbalanced.covariance) * _IS_OFFSET_OR_RESISTANCE)
    return mean, within + between + unresolved
