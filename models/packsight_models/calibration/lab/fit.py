"""Fit a cell profile, in the chosen form, to laboratory recordings.

The constants here were chosen by judgement.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from packsight_models.calibration.lab.circuit_tables import Circuit, fit_tables
from packsight_models.calibration.lab.fit_errors import with_fit_errors
from packsight_models.calibration.lab.fit_rows import FitRows
from packsight_models.calibration.lab.formulas import fit_fra, fit_shu
from packsight_models.calibration.lab.genetic import evolve
from packsight_models.calibration.lab.recording import Recording
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry

MODELS = ("rc", "ocv-r", "shu", "fra")
OPTIMISERS = ("least-squares", "genetic")
_NONLINEAR_MODELS = ("rc", "shu")

_TAU_S = np.array([3.0, 20.0, 100.0, 600.0])
"""The time constants of the `rc` model, about evenly spaced in their logarithm."""

_MAX_ROWS = 50_000
_MIN_ROWS = 50
_MIN_SOC_SPAN = 0.2

_TAU_SEARCH_FACTOR = 3
"""The genetic search may take each time constant this many times above or below its usual value."""
_TAU_SEARCH_ROWS = 6_000
_TAU_SEARCH_POPULATION = 12
_TAU_SEARCH_GENERATIONS = 10

_CUT_OFF_MARGIN_V = 0.1
"""To have reached the cut-off, a run must come this near to the lowest voltage of any run."""
_CUT_OFF_BELOW_SOC = 0.05
"""It must also go below the OCV of this SoC."""
_MAX_CAPACITY_DEGREE = 4
"""The degree of Shu et al.'s capacity polynomial (their eq. 16)."""
_DISTINCT_TEMPERATURE_C = 10
"""Temperatures count as distinct, for the polynomial's degree, once rounded to multiples of this."""


def fit_profile(
    recordings: Sequence[Recording],
    capacity_ah: float,
    chemistry: Chemistry,
    model: str = "rc",
    optimiser: str = "least-squares",
) -> CellProfile:
    """Fit a profile (docs/methods/lab-calibration.md).

    Args:
        recordings: Slow runs and drive cycles of one cell type, each with a reference SoC.
        capacity_ah: The charge between SoC 0 and SoC 1.
        chemistry: Chooses the generic OCV curve, which fills in where there is no data.
        model: One of `MODELS`.
        optimiser: One of `OPTIMISERS`.

    Returns:
        The profile, with its own errors and its usable capacity by temperature.

    Raises:
        InputError: If the model or the optimiser is unknown, they do not go together, or the recordings have
            too few rows or span too little SoC.
    """
    _check_choice(model, optimiser)
    rows = FitRows(recordings, capacity_ah, _MAX_ROWS)
    if len(rows.soc) < _MIN_ROWS or np.ptp(rows.soc) < _MIN_SOC_SPAN:
        raise InputError(
            f"A fit needs at least {_MIN_ROWS} rows that span {_MIN_SOC_SPAN:.0%} of SoC. "
            "Add a full discharge."
        )

    is_genetic = optimiser == "genetic"
    if model == "shu":
        profile = fit_shu(rows, chemistry, is_genetic)
    elif model == "fra":
        profile = fit_fra(rows, chemistry)
    elif model == "ocv-r":
        profile = fit_tables(rows, chemistry, Circuit(tau_s=np.empty(0), varies_with_soc=False))
    else:
        tau_s = _search_time_constants(recordings, capacity_ah, chemistry) if is_genetic else _TAU_S
        profile = fit_tables(rows, chemistry, Circuit(tau_s=tau_s, varies_with_soc=True))

    profile = with_fit_errors(profile, rows)
    return replace(profile, capacity_polynomial=_capacity_polynomial(profile, rows))


def modelled_voltage(profile: CellProfile, recording: Recording) -> Floats:
    """Return the voltage that a profile predicts at each row, from the current and the reference SoC."""
    run = recording.rescaled_to(profile.capacity_ah)
    return profile.voltage(run.soc, run.temperature_c, run.currents_a(profile.lag_s), run.hysteresis())


def _check_choice(model: str, optimiser: str) -> None:
    if model not in MODELS or optimiser not in OPTIMISERS:
        raise InputError(
            f"The model is one of {', '.join(MODELS)}; the optimiser, of {', '.join(OPTIMISERS)}."
        )
    if optimiser == "genetic" and model not in _NONLINEAR_MODELS:
        raise InputError(f"The {model} model is linear, so least squares is exact: leave --optimiser out.")


def _search_time_constants(
    recordings: Sequence[Recording], capacity_ah: float, chemistry: Chemistry
) -> Floats:
    """Search the time constants, which are the only parameters in which the circuit is not linear.

    Each candidate is scored by a quick fit, on fewer rows and with resistances that do not vary with SoC.
    """
    rows = FitRows(recordings, capacity_ah, _TAU_SEARCH_ROWS)

    def squared_error(log_tau: Floats) -> float:
        profile = fit_tables(rows, chemistry, Circuit(tau_s=np.exp(log_tau), varies_with_soc=False), rounds=1)
        return float(rows.weight @ rows.residual_v(profile) ** 2)

    best_log_tau = evolve(
        squared_error,
        low=np.log(_TAU_S / _TAU_SEARCH_FACTOR),
        high=np.log(_TAU_S * _TAU_SEARCH_FACTOR),
        population=_TAU_SEARCH_POPULATION,
        generations=_TAU_SEARCH_GENERATIONS,
    )
    return np.sort(np.exp(best_log_tau))


def _capacity_polynomial(profile: CellProfile, rows: FitRows) -> Floats:
    """Fit the charge that runs gave before the cut-off, against their temperature on starting."""
    runs = _runs_to_cut_off(profile, rows)
    if not runs:
        return np.empty(0)
    temperature_c = np.array([run.temperature_c[0] for run in runs])
    delivered_ah = np.array([(1 - run.soc.min()) * rows.capacity_ah for run in runs])
    has_temperature = np.isfinite(temperature_c)
    if not len(profile.temperature_knots_c) or not has_temperature.any():
        return np.array([delivered_ah.mean()])

    temperature_c = temperature_c[has_temperature]
    distinct_count = len(np.unique(np.round(temperature_c / _DISTINCT_TEMPERATURE_C)))
    degree = min(_MAX_CAPACITY_DEGREE, distinct_count - 1)
    return np.asarray(np.polynomial.polynomial.polyfit(temperature_c, delivered_ah[has_temperature], degree))


def _runs_to_cut_off(profile: CellProfile, rows: FitRows) -> list[Recording]:
    """Return the runs under load that went down to the cut-off voltage."""
    loaded_runs = [run for run in rows.recordings if not run.is_slow(rows.capacity_ah)]
    lowest_v = min((np.nanmin(run.voltage_v) for run in loaded_runs), default=0.0)
    nearly_empty_v = profile.ocv(np.array(_CUT_OFF_BELOW_SOC))
    cut_off_v = min(lowest_v + _CUT_OFF_MARGIN_V, float(nearly_empty_v))
    return [run for run in loaded_runs if np.nanmin(run.voltage_v) < cut_off_v]
