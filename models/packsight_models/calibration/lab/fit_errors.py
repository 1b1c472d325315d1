"""Record in a fitted profile how far it can be trusted. The constants here were chosen by judgement."""

from dataclasses import replace

import numpy as np

from packsight_models.calibration.lab.fit_rows import FitRows
from packsight_models.cell.profile import CellProfile, error_variance_growth
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.numerics.interpolation import knot_weights

# Floors, added in quadrature, since a fit always looks better on its own rows than on new ones.
_MIN_ERROR_V = 0.001
_MIN_RESISTANCE_STD_SHARE = 0.02

_UNSEEN_ERROR_V = 0.03
"""The error assumed at a temperature and SoC where the fit had no rows."""
_UNSEEN_ERROR_WEIGHT = 0.2
"""How many independent measurements that assumption counts for."""

_OUTLIER_V = 0.01
"""A residual beyond this, plus the share below of the overpotential, says little of a run's resistance."""
_OUTLIER_OVERPOTENTIAL_SHARE = 0.1
_MIN_EXCITATION_V2 = 1e-12


def with_fit_errors(profile: CellProfile, rows: FitRows) -> CellProfile:
    """Return the profile with its errors set from its residuals (docs/methods/lab-calibration.md, eq. 3)."""
    residual_v = rows.residual_v(profile)
    overpotential_v = rows.voltage_v - residual_v - profile.ocv(rows.soc)
    weight = np.where(rows.is_representative, rows.weight, 0.0)

    # Each run's own scale of resistance is for the SoC filter to find, and is no error of the tables.
    resistance_error, has_load = _resistance_errors(rows, weight, residual_v, overpotential_v)
    resistance_rms = np.sqrt(np.mean(resistance_error[has_load] ** 2))
    unexplained_v = residual_v - resistance_error[rows.recording_index] * overpotential_v

    rest_error_v2 = unexplained_v**2 / error_variance_growth(overpotential_v)
    voltage_std_v = float(np.sqrt(np.average(rest_error_v2, weights=weight) + _MIN_ERROR_V**2))
    return replace(
        profile,
        voltage_std_v=voltage_std_v,
        error_v=_error_table(profile, rows, weight, rest_error_v2, max(_UNSEEN_ERROR_V, voltage_std_v)),
        resistance_std_share=float(np.hypot(resistance_rms, _MIN_RESISTANCE_STD_SHARE)),
    )


def _resistance_errors(
    rows: FitRows, weight: Floats, residual_v: Floats, overpotential_v: Floats
) -> tuple[Floats, Mask]:
    """Return each run's resistance over the tables', less 1, and whether the run had a load to show it."""
    outlier_v = _OUTLIER_V + _OUTLIER_OVERPOTENTIAL_SHARE * np.abs(overpotential_v)
    robust_weight = weight / (1 + (residual_v / outlier_v) ** 4)
    excitation_v2 = np.bincount(rows.recording_index, robust_weight * overpotential_v**2)
    moment_v2 = np.bincount(rows.recording_index, robust_weight * overpotential_v * residual_v)
    return moment_v2 / np.maximum(excitation_v2, _MIN_EXCITATION_V2), excitation_v2 > 0


def _error_table(
    profile: CellProfile, rows: FitRows, weight: Floats, error_v2: Floats, unseen_error_v: float
) -> Floats:
    """Return the root mean square of the error about each knot of temperature and SoC."""
    by_temperature = knot_weights(rows.temperature_c, profile.temperature_knots_c).T * weight
    by_soc = knot_weights(rows.soc, profile.soc_knots)
    sum_of_squares = (by_temperature * error_v2) @ by_soc + _UNSEEN_ERROR_WEIGHT * unseen_error_v**2
    total_weight = by_temperature @ by_soc + _UNSEEN_ERROR_WEIGHT
    return np.asarray(np.sqrt(sum_of_squares / total_weight + _MIN_ERROR_V**2))
