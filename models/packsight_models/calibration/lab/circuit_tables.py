"""Fit an equivalent circuit's tables by least squares, with a rising OCV and no negative resistance.

With the time constants fixed, the voltage is linear in every table's entries. Resistances are fitted as their
drop at 1C, so that the priors suit a cell of any size. The constants here were chosen by judgement.
"""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import linalg, optimize, sparse

from packsight_models.calibration.lab import table_priors
from packsight_models.calibration.lab.fit_rows import FitRows
from packsight_models.calibration.lab.recording import HYSTERESIS_SOC
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.cell.profile import MIN_RISE_V, OCV_SOC, CellProfile
from packsight_models.cell.voltage import TRANSFER_C_RATE
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.interpolation import bracket_weights
from packsight_models.protocol.nameplate import Chemistry

SOC_KNOTS = np.array([0, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 1.0])
"""The knots of a fitted table. They are closer near empty and full, where resistance changes quickly."""

_REST_ERROR_V = 0.006
"""The model's error near rest, as assumed while fitting. The first round takes twice this for every row."""
_OVERPOTENTIAL_ERROR_SHARE = 0.05
_OUTLIER_VARIANCE_DIVISOR = 6
"""A row's squared residual over this is added to its variance, so that outliers count for little."""
_CONTACT_DROP_STD_V = 0.01
"""How far a run's contacts may change the series resistance, as a drop at 1C."""
_MIN_OCV_SHIFT_V = -0.3
_NNLS_ITERATIONS_PER_UNKNOWN = 30

_Design: TypeAlias = "sparse.csr_array[np.float64]"


@dataclass(frozen=True)
class Circuit:
    """Which parts a model has, besides the OCV and a series resistance by temperature."""

    tau_s: Floats
    """The time constant of each RC branch."""
    varies_with_soc: bool
    """If so, charge transfer, the OCV's shift with temperature and LFP's hysteresis are fitted too."""


@dataclass(frozen=True)
class _Layout:
    """Where each table lies in the vector of unknowns.

    The OCV comes first and the hysteresis last. Between them lie the tables over temperature and SoC: the
    series resistance, each branch's resistance, charge transfer, and the OCV's shift.
    """

    soc_knots: Floats
    temperature_knots_c: Floats
    table_count: int

    @property
    def table_shape(self) -> tuple[int, int]:
        return max(1, len(self.temperature_knots_c)), len(self.soc_knots)

    def table_start(self, table: int) -> int:
        temperature_count, soc_count = self.table_shape
        return len(OCV_SOC) + table * temperature_count * soc_count

    @property
    def hysteresis_start(self) -> int:
        return self.table_start(self.table_count)

    @property
    def size(self) -> int:
        return self.hysteresis_start + len(self.soc_knots)


def fit_tables(rows: FitRows, chemistry: Chemistry, circuit: Circuit, rounds: int = 3) -> CellProfile:
    """Fit a circuit by iteratively reweighted least squares (docs/methods/lab-calibration.md, eq. 1 and 2).

    Each round after the first trusts a row less, the larger its overpotential and its residual.
    """
    c_rates = rows.currents_a(circuit.tau_s) / rows.capacity_ah
    temperature_knots_c = rows.temperature_knots()
    table_inputs = _table_inputs(c_rates, circuit, has_temperatures=len(temperature_knots_c) > 1)
    layout = _Layout(
        soc_knots=SOC_KNOTS if circuit.varies_with_soc else np.array([0.5]),
        temperature_knots_c=temperature_knots_c,
        table_count=len(table_inputs),
    )
    fits_hysteresis = circuit.varies_with_soc and chemistry is Chemistry.LFP
    hysteresis = rows.hysteresis if fits_hysteresis else np.zeros(len(rows.soc))
    design = _design_matrix(rows, layout, table_inputs, hysteresis)
    prior_mean, prior_precision = _prior(chemistry, layout, circuit.tau_s)
    lower_bounds = _lower_bounds(layout)

    variance_v2 = np.full(len(rows.soc), 4 * _REST_ERROR_V**2)
    target_v = rows.voltage_v
    for _ in range(rounds):
        row_precision = rows.weight / variance_v2
        weighted_transpose = design.T.multiply(row_precision).tocsr()
        normal_matrix = (weighted_transpose @ design).toarray() + prior_precision
        moment = weighted_transpose @ target_v + prior_precision @ prior_mean
        solution = _solve_bounded(normal_matrix, moment, lower_bounds)

        fitted_v = design @ solution
        overpotential_v = design[:, len(OCV_SOC) :] @ solution[len(OCV_SOC) :]
        target_v = rows.voltage_v - _contact_drop_v(rows, fitted_v, row_precision, c_rates[:, 0])
        variance_v2 = (
            _REST_ERROR_V**2
            + (_OVERPOTENTIAL_ERROR_SHARE * overpotential_v) ** 2
            + (target_v - fitted_v) ** 2 / _OUTLIER_VARIANCE_DIVISOR
        )
    return _to_profile(solution, layout, circuit, chemistry, rows.capacity_ah)


def _table_inputs(c_rates: Floats, circuit: Circuit, has_temperatures: bool) -> list[Floats]:
    """Return what multiplies each table at each row. A table that is not fitted gets zeros."""
    transfer_input = np.zeros(len(c_rates))
    shift_input = np.zeros(len(c_rates))
    if circuit.varies_with_soc:
        transfer_input = np.arcsinh(c_rates[:, 0] / TRANSFER_C_RATE)
        if has_temperatures:
            shift_input = np.ones(len(c_rates))
    return [*c_rates.T, transfer_input, shift_input]


def _design_matrix(rows: FitRows, layout: _Layout, table_inputs: list[Floats], hysteresis: Floats) -> _Design:
    """Return the derivative of each row's voltage (docs/methods/cell-model.md, eq. 1) by each unknown."""
    soc_brackets = bracket_weights(rows.soc, layout.soc_knots)
    temperature_brackets = bracket_weights(rows.temperature_c, layout.temperature_knots_c)

    # Each entry holds one column index and one value for every row.
    entries: list[tuple[Ints, Floats]] = bracket_weights(rows.soc, OCV_SOC)
    for table, table_input in enumerate(table_inputs):
        for temperature_knot, temperature_weight in temperature_brackets:
            for soc_knot, soc_weight in soc_brackets:
                column = layout.table_start(table) + temperature_knot * len(layout.soc_knots) + soc_knot
                entries.append((column, soc_weight * temperature_weight * table_input))
    for soc_knot, soc_weight in soc_brackets:
        entries.append((layout.hysteresis_start + soc_knot, soc_weight * hysteresis))

    columns = np.stack([column for column, _ in entries], axis=1).ravel()
    values = np.stack([value for _, value in entries], axis=1).ravel()
    row_starts = np.arange(len(rows.soc) + 1) * len(entries)
    return sparse.csr_array((values, columns, row_starts), (len(rows.soc), layout.size))


def _prior(chemistry: Chemistry, layout: _Layout, tau_s: Floats) -> tuple[Floats, Floats]:
    """Return the prior's mean and its precision matrix."""
    mean = np.zeros(layout.size)
    mean[: len(OCV_SOC)] = generic_ocv(chemistry)

    series_prior = table_priors.FAST_DROP_PRIOR
    branch_priors = [table_priors.branch_prior(branch_tau_s) for branch_tau_s in tau_s]
    transfer_prior = table_priors.FAST_DROP_PRIOR
    temperature_count, soc_count = layout.table_shape
    table_precisions = [
        table_priors.table_precision(prior, temperature_count, layout.soc_knots)
        for prior in (series_prior, *branch_priors, transfer_prior, table_priors.OCV_SHIFT_PRIOR)
    ]
    precision = linalg.block_diag(
        table_priors.ocv_precision(), *table_precisions, table_priors.hysteresis_precision(soc_count)
    )
    return mean, precision


def _lower_bounds(layout: _Layout) -> Floats:
    """Return each unknown's least value. Those of the OCV, after the first, bound its rises."""
    bounds = np.zeros(layout.size)
    bounds[1 : len(OCV_SOC)] = MIN_RISE_V
    shift_start = layout.table_start(layout.table_count - 1)
    bounds[shift_start : layout.hysteresis_start] = _MIN_OCV_SHIFT_V
    return bounds


def _solve_bounded(normal_matrix: Floats, moment: Floats, lower_bounds: Floats) -> Floats:
    """Solve the normal equations within the bounds, by non-negative least squares."""
    # The OCV is solved for as its rises, so that a bound on each keeps it monotone.
    from_rises = np.eye(len(moment))
    from_rises[: len(OCV_SOC), : len(OCV_SOC)] = np.tri(len(OCV_SOC))
    normal_matrix = from_rises.T @ normal_matrix @ from_rises
    moment = from_rises.T @ moment

    # `nnls` takes a matrix and a target. The Cholesky factor is a small one with the same normal equations.
    scale = np.diag(normal_matrix) ** -0.5
    factor = linalg.cholesky(normal_matrix * np.outer(scale, scale))
    target = linalg.solve_triangular(factor, scale * (moment - normal_matrix @ lower_bounds), trans="T")
    above_bounds, _ = optimize.nnls(factor, target, maxiter=_NNLS_ITERATIONS_PER_UNKNOWN * len(target))
    return np.asarray(from_rises @ (lower_bounds + scale * above_bounds))


def _contact_drop_v(rows: FitRows, fitted_v: Floats, row_precision: Floats, c_rate: Floats) -> Floats:
    """Estimate the part of each row's voltage that is due to its run's own contact resistance."""
    weighted_c_rate = row_precision * c_rate
    moment = np.bincount(rows.recording_index, weighted_c_rate * (rows.voltage_v - fitted_v))
    precision = np.bincount(rows.recording_index, weighted_c_rate * c_rate) + _CONTACT_DROP_STD_V**-2
    drop_at_1c_v = moment / precision
    return np.asarray(drop_at_1c_v[rows.recording_index] * c_rate)


def _to_profile(
    solution: Floats, layout: _Layout, circuit: Circuit, chemistry: Chemistry, capacity_ah: float
) -> CellProfile:
    tables = solution[len(OCV_SOC) : layout.hysteresis_start].reshape(layout.table_count, *layout.table_shape)
    *drops_at_1c_v, transfer_v, ocv_shift_v = tables
    profile = CellProfile(
        chemistry=chemistry,
        capacity_ah=capacity_ah,
        ocv_v=solution[: len(OCV_SOC)],
        soc_knots=layout.soc_knots,
        temperature_knots_c=layout.temperature_knots_c,
        lag_s=circuit.tau_s,
        resistance_ohm=np.array(drops_at_1c_v) / capacity_ah,
        lead_per_a=np.zeros(len(circuit.tau_s)),
        hysteresis_v=solution[layout.hysteresis_start :],
        hysteresis_soc=HYSTERESIS_SOC,
        voltage_std_v=_REST_ERROR_V,
    )
    if circuit.varies_with_soc:
        return replace(profile, transfer_v=transfer_v, ocv_shift_v=ocv_shift_v)
    return profile
