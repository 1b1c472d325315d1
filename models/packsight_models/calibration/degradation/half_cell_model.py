"""The voltage of an early and a present curve, from two half-cell curves and what ageing has taken.

A real electrode differs from its generic curve by more than ageing changes it. So each electrode's curve may
bend, but it must bend alike in both periods. What is left of their difference is the three losses. The
equations are in docs/methods/degradation-modes.md.
"""

from typing import NamedTuple

import numpy as np

from packsight_models.calibration.degradation.curve_points import CurvePoints
from packsight_models.cell.half_cells import HalfCell
from packsight_models.numerics.arrays import Floats

# The priors were chosen by judgement. Amounts are logarithms, of a charge over the nominal capacity.
_LOG_CATHODE = 0.1
_LOG_CATHODE_STD = 0.15
_LOG_ANODE_OVER_CATHODE = 0.05
_LOG_ANODE_OVER_CATHODE_STD = 0.15
_LOG_LITHIUM_OVER_CATHODE = -0.1
_LOG_LITHIUM_OVER_CATHODE_STD = 0.12
_LOG_KEPT = -0.03
_LOG_KEPT_STD = 0.12
"""Of what is kept of each of the three. It is wide, so that a loss which the curves do not show stays so."""
_TOP_SHARE_STD = 1.0

_CATHODE_BEND_STD_V = 0.012
_ANODE_BEND_STD_V = 0.006
_BEND_KNOTS = np.linspace(0.0, 1.0, 16)
"""How far an electrode's potential lies from the generic one, and the shares at which that may change."""
_WARP_STD = 0.015
_WARP_KNOTS = np.linspace(0.1, 0.9, 6)
"""The same for where its features lie, as a share."""

# The places of the unknowns. Each is held as its distance from its prior, in standard deviations.
_AMOUNTS = slice(0, 3)
"""The early cathode, the early anode over that, and the early lithium over that."""
_KEPT = slice(3, 6)
"""The logarithm of what is kept of the cathode, of the anode and of the lithium."""
_TOP_SHARES = slice(6, 8)
"""The cathode's share at the last point of each curve."""
_SHAPE_SIZE = len(_BEND_KNOTS) + len(_WARP_KNOTS)
_CATHODE_SHAPE = slice(8, 8 + _SHAPE_SIZE)
_ANODE_SHAPE = slice(_CATHODE_SHAPE.stop, _CATHODE_SHAPE.stop + _SHAPE_SIZE)

_PRIOR_MEAN = np.array(
    [_LOG_CATHODE, _LOG_ANODE_OVER_CATHODE, _LOG_LITHIUM_OVER_CATHODE, *[_LOG_KEPT] * 3, 1.0, 1.0]
)
_PRIOR_STD = np.array(
    [
        _LOG_CATHODE_STD,
        _LOG_ANODE_OVER_CATHODE_STD,
        _LOG_LITHIUM_OVER_CATHODE_STD,
        *[_LOG_KEPT_STD] * 3,
        *[_TOP_SHARE_STD] * 2,
    ]
)


class _Electrode(NamedTuple):
    """An electrode's potential at each point, with its derivatives by the share and by its shape."""

    volts: Floats
    slope_v: Floats
    by_shape: Floats


class HalfCellModel:
    """The voltage of both curves (eq. 3 to 5), as residuals for SciPy. The priors are further residuals."""

    def __init__(self, points: CurvePoints, cathode: HalfCell, anode: HalfCell) -> None:
        self._points = points
        self._cathode = cathode
        self._anode = anode
        self._last_unknowns: Floats = np.empty(0)
        self._last_derivatives: Floats = np.empty(0)

    def first_guess(self, lithium: float, loss: float) -> Floats:
        """Return unknowns with generic electrodes, at which each curve's last voltage is met."""
        values = _PRIOR_MEAN.copy()
        values[_AMOUNTS][2] = np.log(lithium)
        values[_KEPT][2] = np.log1p(-loss)
        cathode_share = np.linspace(0.0, 1.0, 501)
        for period, period_lithium in enumerate((lithium, lithium * (1 - loss))):
            anode_share = (period_lithium - 1 + cathode_share) / np.exp(_LOG_ANODE_OVER_CATHODE)
            cell_v = np.maximum.accumulate(self._cathode.at(cathode_share) - self._anode.at(anode_share))
            values[_TOP_SHARES][period] = np.interp(self._points.top_v[period], cell_v, cathode_share)
        return np.append((values - _PRIOR_MEAN) / _PRIOR_STD, np.zeros(2 * _SHAPE_SIZE))

    def residuals(self, unknowns: Floats) -> Floats:
        """Return the whitened errors of the voltages, and then the unknowns' distances from their priors."""
        cell_v, self._last_derivatives = self._evaluate(unknowns)
        self._last_unknowns = unknowns.copy()
        return np.append(self._points.whitening @ (cell_v - self._points.cell_v), unknowns)

    def jacobian(self, unknowns: Floats) -> Floats:
        """Return the residuals' derivatives. The solver mostly asks where it has just evaluated them."""
        if not np.array_equal(unknowns, self._last_unknowns):
            self.residuals(unknowns)
        return np.vstack([self._points.whitening @ self._last_derivatives, np.eye(len(unknowns))])

    def _evaluate(self, unknowns: Floats) -> tuple[Floats, Floats]:
        """Return the voltage at each point, and its derivatives by the unknowns."""
        is_now = self._points.is_now
        values = _PRIOR_MEAN + _PRIOR_STD * unknowns[: len(_PRIOR_MEAN)]
        log_cathode, log_anode_ratio, log_lithium_ratio = values[_AMOUNTS]
        log_cathode_kept, log_anode_kept, log_lithium_kept = values[_KEPT]
        cathode_size = np.exp(log_cathode + is_now * log_cathode_kept)
        anode_size = np.exp(log_cathode + log_anode_ratio + is_now * log_anode_kept)
        lithium = np.exp(log_cathode + log_lithium_ratio + is_now * log_lithium_kept)

        top_share = np.where(is_now, *values[_TOP_SHARES][::-1])
        share_change = self._points.charge / cathode_size
        cathode_share = top_share + share_change
        anode_share = (lithium - cathode_size * (1 - cathode_share)) / anode_size
        cathode = _electrode(self._cathode, cathode_share, unknowns[_CATHODE_SHAPE], _CATHODE_BEND_STD_V)
        anode = _electrode(self._anode, anode_share, unknowns[_ANODE_SHAPE], _ANODE_BEND_STD_V)

        # The derivatives by the logarithms of each period's own amounts, and by its top share.
        size_ratio = cathode_size / anode_size
        by_cathode = -cathode.slope_v * share_change + anode.slope_v * size_ratio * (1 - top_share)
        by_anode = anode.slope_v * anode_share
        by_lithium = -anode.slope_v * lithium / anode_size
        by_top_share = cathode.slope_v - anode.slope_v * size_ratio
        by_values = [
            by_cathode + by_anode + by_lithium,
            by_anode,
            by_lithium,
            is_now * by_cathode,
            is_now * by_anode,
            is_now * by_lithium,
            ~is_now * by_top_share,
            is_now * by_top_share,
        ]
        derivatives = np.hstack([np.transpose(by_values) * _PRIOR_STD, cathode.by_shape, -anode.by_shape])
        return cathode.volts - anode.volts, derivatives


def with_other_anode(unknowns: Floats, early_change: float, now_change: float) -> Floats:
    """Return the unknowns with the anode's size changed by these logarithms, in each period."""
    changes = np.zeros(len(_PRIOR_MEAN))
    changes[_AMOUNTS][1] = early_change
    changes[_KEPT][1] = now_change - early_change
    moved = unknowns.copy()
    moved[: len(changes)] += changes / _PRIOR_STD
    moved[_ANODE_SHAPE] = 0.0
    return moved


def top_shares_of(unknowns: Floats) -> Floats:
    """Return the cathode's share at the last point of each curve."""
    return np.asarray(_PRIOR_MEAN[_TOP_SHARES] + _TOP_SHARE_STD * unknowns[_TOP_SHARES])


def losses_of(unknowns: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Return the fractions lost of the cathode, the anode and the lithium, and their standard deviations."""
    kept = np.exp(_LOG_KEPT + _LOG_KEPT_STD * unknowns[_KEPT])
    return 1 - kept, kept * _LOG_KEPT_STD * np.sqrt(np.diag(covariance)[_KEPT])


def _electrode(generic: HalfCell, share: Floats, shape: Floats, bend_std_v: float) -> _Electrode:
    """Evaluate a generic curve whose features are moved along it, and whose potential is bent (eq. 5)."""
    bend, warp = np.split(shape, [len(_BEND_KNOTS)])
    bend_basis, bend_slopes = _bumps(share, _BEND_KNOTS, bend_std_v)
    warp_basis, warp_slopes = _bumps(share, _WARP_KNOTS, _WARP_STD)
    warped_share = share + warp_basis @ warp
    generic_slope_v = generic.slope_at(warped_share)
    return _Electrode(
        volts=generic.at(warped_share) + bend_basis @ bend,
        slope_v=generic_slope_v * (1 + warp_slopes @ warp) + bend_slopes @ bend,
        by_shape=np.hstack([bend_basis, generic_slope_v[:, None] * warp_basis]),
    )


def _bumps(share: Floats, knots: Floats, height: float) -> tuple[Floats, Floats]:
    """Return a Gaussian bump at each knot, as wide as their spacing, and the bumps' slopes."""
    spacing = knots[1] - knots[0]
    distance = np.subtract.outer(share, knots) / spacing
    bumps = height * np.exp(-(distance**2))
    return bumps, -2 * distance * bumps / spacing
