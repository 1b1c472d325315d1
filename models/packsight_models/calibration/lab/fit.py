"""Fit a profile in the chosen form, and record how far it can be trusted."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from packsight_models.calibration.lab.circuit_tables import Circuit, fit_tables
from packsight_models.calibration.lab.formulas import fit_fra, fit_shu
from packsight_models.calibration.lab.genetic import evolve
from packsight_models.calibration.lab.recording import FitRows, Recording
from packsight_models.cell.profile import ERROR_DOUBLES_AT_V, CellProfile
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.interpolation import knot_weights
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry

MODELS = ("rc", "ocv-r", "shu", "fra")
OPTIMISERS = ("least-squares", "genetic")
_LAG_S = np.array([3.0, 20.0, 100.0, 600.0])
_MOST_ROWS, _SEARCH_ROWS = 50_000, 6_000
_LEAST_SOC_SPAN = 0.2
_LEAST_ERROR_V, _UNSEEN_ERROR_V, _UNSEEN_POINTS = 0.001, 0.03, 0.2
_LEAST_RESISTANCE_STD = 0.02
_CUT_OFF_WITHIN_V = 0.1


def fit_profile(
    recordings: Sequence[Recording],
    capacity_ah: float,
    chemistry: Chemistry,
    model: str = "rc",
    optimiser: str = "least-squares",
) -> CellProfile:
    genetic = optimiser == "genetic"
    if model not in MODELS or optimiser not in OPTIMISERS:
        raise InputError(
            f"The model is one of {', '.join(MODELS)}; the optimiser, of {', '.join(OPTIMISERS)}."
        )
    if genetic and model not in ("rc", "shu"):
        raise InputError(f"The {model} model is linear, so least squares is exact: leave --optimiser out.")
    rows = FitRows(recordings, capacity_ah, _MOST_ROWS)
    if len(rows.soc) < 50 or np.ptp(rows.soc) < _LEAST_SOC_SPAN:
        raise InputError(
            f"A fit needs at least 50 rows that span {_LEAST_SOC_SPAN:.0%} of SoC. Add a full discharge."
        )
    if model == "shu":
        profile = fit_shu(rows, chemistry, genetic)
    elif model == "fra":
        profile = fit_fra(rows, chemistry)
    elif model == "ocv-r":
        profile = fit_tables(rows, chemistry, Circuit(np.empty(0), by_soc=False))
    else:
        lag_s = (
            _evolved_lags(FitRows(recordings, capacity_ah, _SEARCH_ROWS), chemistry) if genetic else _LAG_S
        )
        profile = fit_tables(rows, chemistry, Circuit(lag_s, by_soc=True))
    return replace(_with_errors(profile, rows), capacity_polynomial=_capacity_polynomial(profile, rows))


def modelled_voltage(profile: CellProfile, recording: Recording) -> Floats:
    own = recording.rebased(profile.capacity_ah)
    return profile.voltage(own.soc, own.temperature_c, own.currents_a(profile.lag_s), own.hysteresis())


def _residual_v(profile: CellProfile, rows: FitRows) -> Floats:
    currents_a = rows.currents_a(profile.lag_s)
    return rows.voltage_v - profile.voltage(rows.soc, rows.temperature_c, currents_a, rows.hysteresis)


def _evolved_lags(rows: FitRows, chemistry: Chemistry) -> Floats:
    """The time constants are the only parameters in which the circuit is not linear."""

    def cost(log_lags: Floats) -> float:
        profile = fit_tables(rows, chemistry, Circuit(np.exp(log_lags), by_soc=False), rounds=1)
        return float(rows.weight @ _residual_v(profile, rows) ** 2)

    return np.sort(
        np.exp(evolve(cost, np.log(_LAG_S / 3), np.log(_LAG_S * 3), population=12, generations=10))
    )


def _with_errors(profile: CellProfile, rows: FitRows) -> CellProfile:
    residual_v = _residual_v(profile, rows)
    drop_v = rows.voltage_v - residual_v - profile.ocv(rows.soc)
    weight = rows.weight * (~rows.slow | rows.slow.all())
    # Each recording's own scale of resistance is the filter's to find, and no error of the tables.
    typical = weight / (1 + (residual_v / (0.01 + 0.1 * np.abs(drop_v))) ** 4)
    spread = np.bincount(rows.recording, typical * drop_v**2)
    own_scale = np.bincount(rows.recording, typical * drop_v * residual_v) / np.maximum(spread, 1e-12)
    resistance_std = np.hypot(np.sqrt(np.mean(own_scale[spread > 0] ** 2)), _LEAST_RESISTANCE_STD)
    squares = (residual_v - own_scale[rows.recording] * drop_v) ** 2 / (
        1 + 3 * (drop_v / ERROR_DOUBLES_AT_V) ** 2
    )
    typical_v = np.sqrt(np.average(squares, weights=weight) + _LEAST_ERROR_V**2)

    by_heat = knot_weights(rows.temperature_c, profile.temperature_knots_c).T * weight
    by_soc = knot_weights(rows.soc, profile.soc_knots)
    total = (by_heat * squares) @ by_soc + _UNSEEN_POINTS * max(_UNSEEN_ERROR_V, typical_v) ** 2
    error_v = np.sqrt(total / (by_heat @ by_soc + _UNSEEN_POINTS) + _LEAST_ERROR_V**2)
    return replace(
        profile, voltage_std_v=float(typical_v), error_v=error_v, resistance_std_share=float(resistance_std)
    )


def _capacity_polynomial(profile: CellProfile, rows: FitRows) -> Floats:
    """From the runs under load that went down to the cut-off voltage, at their temperature on starting."""
    loaded = [run for run in rows.recordings if not run.is_slow(rows.capacity_ah)]
    cut_off_v = min((np.nanmin(run.voltage_v) for run in loaded), default=0.0) + _CUT_OFF_WITHIN_V
    ended = [run for run in loaded if np.nanmin(run.voltage_v) < min(cut_off_v, profile.ocv_v[5])]
    heat_c = np.array([run.temperature_c[0] for run in ended])
    given_ah = np.array([(1 - run.soc.min()) * rows.capacity_ah for run in ended])
    known = np.isfinite(heat_c)
    if not (len(profile.temperature_knots_c) and known.any()):
        return np.array([given_ah.mean()] if ended else [])
    degree = min(4, len(np.unique(np.round(heat_c[known] / 10))) - 1)
    return np.asarray(np.polynomial.polynomial.polyfit(heat_c[known], given_ah[known], degree))
