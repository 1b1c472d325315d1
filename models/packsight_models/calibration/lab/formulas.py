"""Fit the papers' models that are formulas, and sample each into a profile's tables.

The terms are the papers'. The other constants were chosen by judgement.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import optimize

from packsight_models.calibration.lab.circuit_tables import SOC_KNOTS
from packsight_models.calibration.lab.fit_rows import FitRows
from packsight_models.calibration.lab.genetic import evolve
from packsight_models.calibration.lab.recording import HYSTERESIS_SOC
from packsight_models.cell.electrodes import make_increasing
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.cell.profile import OCV_SOC, CellProfile
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.fra import select_terms
from packsight_models.numerics.interpolation import knot_weights
from packsight_models.protocol.nameplate import Chemistry

SocTerms = Mapping[str, Callable[[Floats], Floats]]
"""Functions of the SoC. Their names are keys of a saved profile's `coefficients`."""

_SHU_TERMS: SocTerms = {
    "1": np.ones_like,
    "s": lambda soc: soc,
    "s^2": lambda soc: soc**2,
    "s^3": lambda soc: soc**3,
    "1/s": lambda soc: 1 / soc,
    "ln(s)": np.log,
    "ln(1-s)": lambda soc: np.log(1 - soc),
}
_FRA_TERMS: SocTerms = {
    **_SHU_TERMS,
    "sqrt(s)": np.sqrt,
    "exp(s)": np.exp,
    "sin(s)": np.sin,
    "cos(s)": np.cos,
}
_FORMULA_SOC_RANGE = (0.005, 0.995)
"""The formulas have poles at empty and full, so the SoC is kept just inside them."""

_SHU_TAU_RANGE_S = (2.0, 1000.0)
_SHU_LOG_TAU_TOLERANCE = 0.02
_SHU_DROP_RANGE_V = (0.002, 1.5)
"""The genetic search's bounds on each resistance, as its drop at 1C."""
_SHU_TAU_STEPS = 60
_SHU_POPULATION = 80
_SHU_GENERATIONS = 200

_FRA_TAU_S = np.array([20.0, 300.0])
_FRA_MAX_TERMS = 12
_FRA_REFERENCE_C = 25
_FRA_E_FOLDING_C = 30.0
"""The cold factor is 1 at the reference temperature, and grows e-fold for this many degrees below it."""

_PLACEHOLDER_ERROR_V = 0.02
"""A profile needs an error to be valid. `with_fit_errors` replaces this one."""


def fit_shu(rows: FitRows, chemistry: Chemistry, genetic: bool) -> CellProfile:
    """Fit Shu et al.'s model: the OCV of their eq. 15, and R0 and one RC branch at each temperature.

    The cost is the squared error of the voltage, as in their eq. 17.
    """
    problem = _ShuProblem(rows)
    log_tau, drops_v = _shu_by_evolution(problem) if genetic else _shu_by_least_squares(problem)
    ocv_coefficients = problem.ocv_coefficients(log_tau, drops_v)
    # The two resistances vary with temperature, and not with SoC.
    drop_tables_v = drops_v.reshape(2, -1, 1).repeat(len(SOC_KNOTS), axis=2)
    return _sampled_profile(
        rows,
        chemistry,
        ocv_v=_evaluate(_SHU_TERMS, OCV_SOC) @ ocv_coefficients,
        tau_s=np.exp([log_tau]),
        drops_v=drop_tables_v,
        coefficients=dict(zip(_SHU_TERMS, ocv_coefficients.tolist(), strict=True)),
    )


class _ShuProblem:
    """The weighted least-squares problem of Shu's model.

    The OCV's coefficients are linear and unbounded, so they are projected out. The search is left with the
    time constant and the drops at 1C: R0 at each temperature knot, then R1 at each.
    """

    def __init__(self, rows: FitRows) -> None:
        self._rows = rows
        root_weight = np.sqrt(rows.weight)
        self.target_v = root_weight * rows.voltage_v
        self._ocv_design = root_weight[:, None] * _evaluate(_SHU_TERMS, rows.soc)
        self._ocv_basis = np.linalg.qr(self._ocv_design).Q
        temperature_weights = knot_weights(rows.temperature_c, rows.temperature_knots())
        self._weights_per_a = root_weight[:, None] * temperature_weights / rows.capacity_ah
        self.drop_count = 2 * temperature_weights.shape[1]

    def drop_design(self, log_tau: float) -> Floats:
        """Return the derivative of each weighted row by each drop."""
        currents_a = self._rows.currents_a(np.exp([log_tau]))
        return np.hstack([self._weights_per_a * current_a[:, None] for current_a in currents_a.T])

    def without_ocv(self, columns: Floats) -> Floats:
        """Return what is left of the columns once the OCV's terms have explained all that they can."""
        return np.asarray(columns - self._ocv_basis @ (self._ocv_basis.T @ columns))

    def ocv_coefficients(self, log_tau: float, drops_v: Floats) -> Floats:
        """Return the best coefficients of the OCV's terms, given the rest of the model."""
        rested_v = self.target_v - self.drop_design(log_tau) @ drops_v
        return np.asarray(np.linalg.lstsq(self._ocv_design, rested_v)[0])


def _shu_by_least_squares(problem: _ShuProblem) -> tuple[float, Floats]:
    """Search the time constant alone, and solve for the drops at each candidate."""

    def drops_and_error(log_tau: float) -> tuple[Floats, float]:
        design = problem.without_ocv(problem.drop_design(log_tau))
        return optimize.nnls(design, problem.without_ocv(problem.target_v))

    search = optimize.minimize_scalar(
        lambda log_tau: drops_and_error(log_tau)[1],
        bounds=tuple(np.log(_SHU_TAU_RANGE_S)),
        options={"xatol": _SHU_LOG_TAU_TOLERANCE},
    )
    best_log_tau = float(search.x)
    drops_v, _ = drops_and_error(best_log_tau)
    return best_log_tau, drops_v


def _shu_by_evolution(problem: _ShuProblem) -> tuple[float, Floats]:
    """Search the logarithms of the time constant and of all the drops together."""
    low, high = np.log([_SHU_TAU_RANGE_S, *[_SHU_DROP_RANGE_V] * problem.drop_count]).T

    # With the time constant on a grid, each candidate's cost is a small quadratic form, whatever the rows.
    log_tau_grid = np.linspace(low[0], high[0], _SHU_TAU_STEPS)
    quadratic_forms = []
    for log_tau in log_tau_grid:
        columns = problem.without_ocv(np.column_stack([problem.drop_design(log_tau), -problem.target_v]))
        quadratic_forms.append(columns.T @ columns)

    def nearest_step(log_tau: float) -> int:
        return int(np.abs(log_tau_grid - log_tau).argmin())

    def squared_error(candidate: Floats) -> float:
        drops_and_one = np.append(np.exp(candidate[1:]), 1.0)
        return float(drops_and_one @ quadratic_forms[nearest_step(candidate[0])] @ drops_and_one)

    best = evolve(squared_error, low, high, population=_SHU_POPULATION, generations=_SHU_GENERATIONS)
    return float(log_tau_grid[nearest_step(best[0])]), np.exp(best[1:])


class _LoadFactor(NamedTuple):
    """What a function of the SoC is multiplied by, to make a candidate term of a resistance."""

    current_column: int
    """0 for the current, and from 1 on an RC branch's current."""
    cold_power: int
    """1 if it is multiplied by the cold factor too, and otherwise 0."""

    @property
    def label(self) -> str:
        current = f"c_{_FRA_TAU_S[self.current_column - 1]:g}s" if self.current_column else "c"
        return f"{current} * cold" if self.cold_power else current


def fit_fra(rows: FitRows, chemistry: Chemistry) -> CellProfile:
    """Fit the black-box model of Li's thesis (ch. 3): the best few of many candidate terms.

    A candidate is a function of the SoC, alone or times a C-rate, and that perhaps times a cold factor.
    """
    temperature_knots_c = rows.temperature_knots()
    cold_at_knots = np.ones(1)
    if len(temperature_knots_c):
        cold_at_knots = np.exp((_FRA_REFERENCE_C - temperature_knots_c) / _FRA_E_FOLDING_C)
    cold_powers = (0, 1) if len(temperature_knots_c) > 1 else (0,)
    factors = [_LoadFactor(column, power) for column in range(1 + len(_FRA_TAU_S)) for power in cold_powers]
    names = [*_FRA_TERMS, *(f"{term} * {factor.label}" for factor in factors for term in _FRA_TERMS)]

    cold = knot_weights(rows.temperature_c, temperature_knots_c) @ cold_at_knots
    candidates = _fra_candidates(rows, factors, cold)
    target_v = np.sqrt(rows.weight) * rows.voltage_v
    constant_term = names.index("1")
    chosen = select_terms(
        candidates.T @ candidates, candidates.T @ target_v, _FRA_MAX_TERMS, (constant_term,)
    )
    coefficients = np.zeros(len(names))
    coefficients[chosen] = np.linalg.lstsq(candidates[:, chosen], target_v)[0]

    ocv_coefficients, *coefficients_by_factor = coefficients.reshape(-1, len(_FRA_TERMS))
    terms_at_knots = _evaluate(_FRA_TERMS, np.clip(SOC_KNOTS, rows.soc.min(), rows.soc.max()))
    drops_v = np.zeros((1 + len(_FRA_TAU_S), len(cold_at_knots), len(SOC_KNOTS)))
    for factor, factor_coefficients in zip(factors, coefficients_by_factor, strict=True):
        by_soc = terms_at_knots @ factor_coefficients
        drops_v[factor.current_column] += np.outer(cold_at_knots**factor.cold_power, by_soc)
    return _sampled_profile(
        rows,
        chemistry,
        ocv_v=_evaluate(_FRA_TERMS, OCV_SOC) @ ocv_coefficients,
        tau_s=_FRA_TAU_S,
        drops_v=drops_v,
        coefficients={names[term]: float(coefficients[term]) for term in chosen},
    )


def _fra_candidates(rows: FitRows, factors: list[_LoadFactor], cold: Floats) -> Floats:
    """Return a weighted column for each candidate: the SoC's functions alone, then times each factor."""
    c_rates = rows.currents_a(_FRA_TAU_S) / rows.capacity_ah
    soc_terms = np.sqrt(rows.weight)[:, None] * _evaluate(_FRA_TERMS, rows.soc)
    blocks = [soc_terms]
    for factor in factors:
        load = c_rates[:, factor.current_column] * cold**factor.cold_power
        blocks.append(soc_terms * load[:, None])
    return np.hstack(blocks)


def _evaluate(terms: SocTerms, soc: Floats) -> Floats:
    """Return a column for each term."""
    inside = np.clip(soc, *_FORMULA_SOC_RANGE)
    return np.stack([function(inside) for function in terms.values()], axis=1)


def _sampled_profile(
    rows: FitRows,
    chemistry: Chemistry,
    ocv_v: Floats,
    tau_s: Floats,
    drops_v: Floats,
    coefficients: dict[str, float],
) -> CellProfile:
    """Make a profile from a formula's OCV at `OCV_SOC`, and its drops at 1C at `SOC_KNOTS`."""
    # Beyond the SoC that was measured a formula runs wild, so there the generic curve carries on from it.
    generic_v = generic_ocv(chemistry)
    measured_soc = np.clip(OCV_SOC, rows.soc.min(), rows.soc.max())
    departure_v = np.interp(measured_soc, OCV_SOC, ocv_v - generic_v)
    return CellProfile(
        chemistry=chemistry,
        capacity_ah=rows.capacity_ah,
        ocv_v=make_increasing(departure_v + generic_v),
        soc_knots=SOC_KNOTS,
        temperature_knots_c=rows.temperature_knots(),
        lag_s=tau_s,
        resistance_ohm=drops_v / rows.capacity_ah,
        lead_per_a=np.zeros(len(tau_s)),
        hysteresis_v=np.zeros(len(SOC_KNOTS)),
        hysteresis_soc=HYSTERESIS_SOC,
        voltage_std_v=_PLACEHOLDER_ERROR_V,
        coefficients=coefficients,
    )
