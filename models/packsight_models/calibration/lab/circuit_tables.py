"""Fit an equivalent circuit's tables by least squares, with a rising OCV and no negative resistance."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize, sparse

from packsight_models.calibration.lab.recording import HYSTERESIS_SOC, FitRows
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.cell.profile import MIN_RISE_V, OCV_SOC, TRANSFER_C_RATE, CellProfile
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.interpolation import bracket_weights
from packsight_models.numerics.least_squares import smoothness_precision
from packsight_models.protocol.nameplate import Chemistry

SOC_KNOTS = np.array([0, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 1.0])
_FIRST_ERROR_V, _ERROR_SHARE = 0.006, 0.05
_LOWEST_SHIFT_V = -0.3
_SLOW_S, _SLOW_DROP_V = 300.0, 0.02
_CONTACT_V = 0.01


@dataclass(frozen=True)
class Circuit:
    """Which parts a model has, besides the OCV and a series resistance by temperature."""

    lag_s: Floats
    by_soc: bool
    """Resistances vary with SoC; charge transfer, the OCV's shift and LFP's hysteresis are fitted."""


def fit_tables(rows: FitRows, chemistry: Chemistry, circuit: Circuit, rounds: int = 3) -> CellProfile:
    """Each round after the first trusts a row less the larger its overpotential and its residual."""
    knots = SOC_KNOTS if circuit.by_soc else np.array([0.5])
    heats, currents_a = rows.temperature_knots(), rows.currents_a(circuit.lag_s)
    shape = (max(1, len(heats)), len(knots))
    size, branches = shape[0] * shape[1], currents_a.shape[1]
    c_rates = currents_a / rows.capacity_ah
    none = np.zeros(len(rows.soc))
    drives = [
        *c_rates.T,
        np.arcsinh(c_rates[:, 0] / TRANSFER_C_RATE) if circuit.by_soc else none,
        none + (circuit.by_soc and len(heats) > 1),
    ]
    hysteresis = rows.hysteresis if circuit.by_soc and chemistry is Chemistry.LFP else none
    design = _design(rows, heats, knots, drives, hysteresis)
    precision, mean = _priors(chemistry, knots, shape[0], circuit.lag_s)
    lowest = np.zeros(len(mean))
    lowest[1 : len(OCV_SOC)] = MIN_RISE_V
    lowest[-len(knots) - size : -len(knots)] = _LOWEST_SHIFT_V

    variance = np.full(len(none), 4 * _FIRST_ERROR_V**2)
    target_v, runs = rows.voltage_v, rows.recording
    for _ in range(rounds):
        weighted = design.T.multiply(rows.weight / variance).tocsr()
        x = _solve((weighted @ design).toarray() + precision, weighted @ target_v + precision @ mean, lowest)
        drop_v = design[:, len(OCV_SOC) :] @ x[len(OCV_SOC) :]
        # Each run has its own contacts, and so its own series resistance.
        fitted_v, pull = design @ x, rows.weight / variance * c_rates[:, 0]
        own = np.bincount(runs, pull * (rows.voltage_v - fitted_v))
        own = own / (np.bincount(runs, pull * c_rates[:, 0]) + _CONTACT_V**-2)
        target_v = rows.voltage_v - own[runs] * c_rates[:, 0]
        variance = _FIRST_ERROR_V**2 + (_ERROR_SHARE * drop_v) ** 2 + (target_v - fitted_v) ** 2 / 6

    tables = x[len(OCV_SOC) : -len(knots)].reshape(len(drives), *shape)
    profile = CellProfile(
        chemistry=chemistry,
        capacity_ah=rows.capacity_ah,
        ocv_v=x[: len(OCV_SOC)],
        soc_knots=knots,
        temperature_knots_c=heats,
        lag_s=circuit.lag_s,
        resistance_ohm=tables[:branches] / rows.capacity_ah,
        lead_per_a=np.zeros(len(circuit.lag_s)),
        hysteresis_v=x[-len(knots) :],
        hysteresis_soc=HYSTERESIS_SOC,
        voltage_std_v=_FIRST_ERROR_V,
    )
    return replace(profile, transfer_v=tables[-2], ocv_shift_v=tables[-1]) if circuit.by_soc else profile


def _design(
    rows: FitRows, heats: Floats, knots: Floats, drives: list[Floats], hysteresis: Floats
) -> "sparse.csr_array[np.float64]":
    """Columns: the OCV, a table for each drive, and the hysteresis."""
    by_soc, by_heat = bracket_weights(rows.soc, knots), bracket_weights(rows.temperature_c, heats)
    size = max(1, len(heats)) * len(knots)
    entries: list[tuple[Ints, Floats]] = bracket_weights(rows.soc, OCV_SOC)
    entries += [
        (len(OCV_SOC) + number * size + heat * len(knots) + knot, weight * heat_weight * drive)
        for number, drive in enumerate(drives)
        for heat, heat_weight in by_heat
        for knot, weight in by_soc
    ]
    last = len(OCV_SOC) + len(drives) * size
    entries += [(last + knot, weight * hysteresis) for knot, weight in by_soc]
    columns, values = (np.stack(part, axis=1).ravel() for part in zip(*entries, strict=True))
    starts = np.arange(len(rows.soc) + 1) * len(entries)
    return sparse.csr_array((values, columns, starts), (len(rows.soc), last + len(knots)))


def _priors(chemistry: Chemistry, knots: Floats, heats: int, lag_s: Floats) -> tuple[Floats, Floats]:
    """Smoothness, in volts at 1C. Where there is no data, the OCV takes the generic curve's slope."""
    inner = OCV_SOC[1:-1]
    ends = [0.0, 0.06, 0.15, 0.93, 1.0]
    ocv = smoothness_precision(np.interp(inner, ends, [0.1, 0.01, 0.001, 0.001, 0.05]), 2)
    ocv += smoothness_precision(np.interp(OCV_SOC[1:], ends, [0.1, 0.03, 0.01, 0.01, 0.1]), 1)
    ocv += np.eye(len(OCV_SOC))

    def table(size_v: float, soc_step_v: float, heat_step_v: float) -> Floats:
        steps = soc_step_v * np.interp(knots[1:], [0.06, 0.3, 0.9, 1.0], [5, 1, 1, 2])
        by_soc, by_heat = (
            smoothness_precision(steps, 1),
            smoothness_precision(np.full(heats - 1, heat_step_v), 1),
        )
        own = np.eye(heats * len(knots)) / size_v**2
        return np.asarray(own + np.kron(np.eye(heats), by_soc) + np.kron(by_heat, np.eye(len(knots))))

    # A drive cycle's mean current hardly varies, so the data can barely tell a slow lag from the OCV.
    slow = table(_SLOW_DROP_V, _SLOW_DROP_V / 10, _SLOW_DROP_V / 2)
    resistances = [slow if lag > _SLOW_S else table(0.3, 0.008, 0.03) for lag in (0, *lag_s, 0)]
    hysteresis = np.eye(len(knots)) / 0.03**2 + smoothness_precision(np.full(len(knots) - 1, 0.003), 1)
    precision = linalg.block_diag(ocv, *resistances, table(0.02, 0.005, 0.01), hysteresis)
    mean = np.zeros(len(precision))
    mean[: len(OCV_SOC)] = generic_ocv(chemistry)
    return precision, mean


def _solve(normal: Floats, moment: Floats, lowest: Floats) -> Floats:
    """The bounded solution. The OCV is solved for as its rises, so that a bound keeps it monotone."""
    summing = np.eye(len(moment))
    summing[: len(OCV_SOC), : len(OCV_SOC)] = np.tri(len(OCV_SOC))
    normal, moment = summing.T @ normal @ summing, summing.T @ moment
    scale = np.diag(normal) ** -0.5
    root = linalg.cholesky(normal * np.outer(scale, scale))
    target = linalg.solve_triangular(root, scale * (moment - normal @ lowest), trans="T")
    above = optimize.nnls(root, target, maxiter=30 * len(target))[0]
    return np.asarray(summing @ (lowest + scale * above))
