"""Sample an early and a present curve at the points that a fit uses, with the covariance of their errors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from packsight_models.calibration.degradation.stitching import StitchedCurve
from packsight_models.numerics.arrays import Floats, Mask

_POINTS_PER_CURVE = 45
_VOLTS_PER_CAPACITY = 2.0
"""Along a curve, this many volts count as much as a whole capacity."""

# These standard deviations were tuned for coverage, on the simulator's seeds below 100 and on half-cell
# curves that the benchmark does not use.
_NOISE_STD_V = 0.001
_NOISE_STD_SHARE = 0.002
"""Of one point, in voltage and in charge over the nominal capacity."""

_STRETCH_STD = 0.005
"""Of a curve's charge as a whole, by the current sensor's offset and by the season."""

_SHAPE_STD_V = 0.001
_SHAPE_STD_PER_OVERPOTENTIAL = 0.15
_SHAPE_LENGTH_SHARE = 0.15
"""Of a smooth error along a curve, and the charge over which that error changes."""

_OFFSET_STD_V = 0.002
_OFFSET_STD_PER_OVERPOTENTIAL = 0.3
"""Of an offset of a whole curve, chiefly by the growth of the resistance."""

_LEVEL_STD_V = 0.02
_LEVEL_STD_PER_OVERPOTENTIAL = 0.7
"""Of an offset of both curves, by hysteresis and by a resistance that is not the typical one."""

_KNEE_SLOPE_V = 1.5
_KNEE_STD_SHARE = 0.01
_KNEE_LENGTH_V = 0.15
"""Where a curve is steeper than that for a whole capacity, both have an error in charge, which changes over
this many volts."""


@dataclass(frozen=True)
class CurvePoints:
    """The points of the early curve, and then those of the present one."""

    is_now: Mask
    charge: Floats
    """Over the nominal capacity, and counted from the last point of each curve."""
    cell_v: Floats
    whitening: Floats
    """The matrix that turns the voltages' errors into independent ones with a variance of 1."""

    @classmethod
    def of(cls, early: StitchedCurve, now: StitchedCurve, nominal_ah: float) -> "CurvePoints":
        """Sample both curves (docs/methods/degradation-modes.md, eq. 6)."""
        samples = [_sample(curve, nominal_ah) for curve in (early, now)]
        covariance = linalg.block_diag(*map(_own_covariance, samples)) + _shared_covariance(samples)
        cholesky = linalg.cholesky(covariance, lower=True)
        return cls(
            is_now=np.repeat([False, True], _POINTS_PER_CURVE),
            charge=np.concatenate([sample.charge for sample in samples]),
            cell_v=np.concatenate([sample.cell_v for sample in samples]),
            whitening=linalg.solve_triangular(cholesky, np.eye(len(cholesky)), lower=True),
        )

    @property
    def top_v(self) -> Floats:
        """The voltage of the last point of each curve."""
        return self.cell_v[_POINTS_PER_CURVE - 1 :: _POINTS_PER_CURVE]


class _Sample(NamedTuple):
    charge: Floats
    cell_v: Floats
    slope_v: Floats
    overpotential_v: float


def _sample(curve: StitchedCurve, nominal_ah: float) -> _Sample:
    """Spread the points evenly along the curve's length, so that its steep ends get some too."""
    edge_charge = curve.charge_ah / nominal_ah
    length = edge_charge + (curve.cell_v - curve.cell_v[0]) / _VOLTS_PER_CAPACITY
    point_length = np.linspace(0, length[-1], _POINTS_PER_CURVE)
    charge = np.interp(point_length, length, edge_charge) - edge_charge[-1]
    cell_v = np.interp(point_length, length, curve.cell_v)
    return _Sample(charge, cell_v, np.gradient(cell_v, charge), curve.overpotential_v)


def _own_covariance(sample: _Sample) -> Floats:
    """Return the covariance of the errors that one curve has by itself, in square volts."""
    noise = np.diag(_NOISE_STD_V**2 + (_NOISE_STD_SHARE * sample.slope_v) ** 2)
    stretch_v = _STRETCH_STD * sample.slope_v * sample.charge
    shape_variance = _SHAPE_STD_V**2 + (_SHAPE_STD_PER_OVERPOTENTIAL * sample.overpotential_v) ** 2
    shape = shape_variance * _correlation(sample.charge, _SHAPE_LENGTH_SHARE)
    offset = _OFFSET_STD_V**2 + (_OFFSET_STD_PER_OVERPOTENTIAL * sample.overpotential_v) ** 2
    return np.asarray(noise + np.outer(stretch_v, stretch_v) + shape + offset)


def _shared_covariance(samples: list[_Sample]) -> Floats:
    """Return the covariance of the errors that both curves share: their level, and their knees' shape."""
    cell_v = np.concatenate([sample.cell_v for sample in samples])
    slope_v = np.concatenate([sample.slope_v for sample in samples])
    overpotential_v = np.repeat([sample.overpotential_v for sample in samples], _POINTS_PER_CURVE)
    level = _LEVEL_STD_V**2 + _LEVEL_STD_PER_OVERPOTENTIAL**2 * np.outer(overpotential_v, overpotential_v)
    knee_v = _KNEE_STD_SHARE * np.maximum(slope_v - _KNEE_SLOPE_V, 0.0)
    return np.asarray(level + np.outer(knee_v, knee_v) * _correlation(cell_v, _KNEE_LENGTH_V))


def _correlation(position: Floats, length: float) -> Floats:
    return np.asarray(np.exp(-np.abs(np.subtract.outer(position, position)) / length))
