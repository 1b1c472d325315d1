"""Fit a profile's tables to rows of known SoC, by bounded linear least squares."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from packsight_models.arrays import Floats, Ints
from packsight_models.cell.profile import OCV_SOC, CellProfile, knot_weights
from packsight_models.compiled import kernel

# The least rise from one point of SoC to the next, so that the curve can be inverted.
_MIN_RISE_V = 2e-5


@dataclass(frozen=True)
class LabelledRows:
    """Measurements with their SoC. `weight` is one over each row's voltage variance, in 1/V²."""

    soc: Floats
    temperature_c: Floats
    currents_a: Floats
    hysteresis: Floats
    voltage_v: Floats
    weight: Floats


@dataclass(frozen=True)
class Stiffness:
    """How far the fit may stray from the prior profile where the rows say little, as standard deviations.

    Resistances are in volts at 1C, so that one setting suits a small cell and a bus.
    """

    ocv_v: float = 0.3
    ocv_bend_v: float = 0.004
    resistance_v: float = 0.3
    resistance_step_v: float = 0.02
    hysteresis_v: float = 0.02
    hysteresis_step_v: float = 0.003


def fit_tables(rows: LabelledRows, prior: CellProfile, stiffness: Stiffness) -> CellProfile:
    """`prior` with its OCV, hysteresis and resistances refitted: the OCV rising, the others not negative."""
    one_c = prior.capacity_ah
    start = np.concatenate([prior.ocv_v, prior.hysteresis_v, prior.resistance_ohm.ravel() * one_c])
    normal, moment = np.zeros((len(start), len(start))), np.zeros(len(start))
    _accumulate(
        *_brackets(rows.soc, OCV_SOC),
        *_brackets(rows.soc, prior.soc_knots),
        *_brackets(rows.temperature_c, prior.temperature_knots_c),
        rows.currents_a / one_c,
        rows.hysteresis,
        rows.voltage_v,
        rows.weight,
        np.array(prior.resistance_ohm.shape),
        normal,
        moment,
    )
    penalty = _penalty(prior, stiffness)
    solution = _solve(normal + penalty, moment + penalty @ start)
    ocv, hysteresis, resistance = np.split(solution, np.cumsum([len(OCV_SOC), len(prior.soc_knots)]))
    return replace(
        prior,
        ocv_v=ocv,
        hysteresis_v=hysteresis,
        resistance_ohm=resistance.reshape(prior.resistance_ohm.shape) / one_c,
    )


def residuals(rows: LabelledRows, profile: CellProfile) -> Floats:
    """Measured less modelled voltage."""
    rested = profile.ocv(rows.soc) + profile.hysteresis(rows.soc) * rows.hysteresis
    return rows.voltage_v - rested - profile.overpotential(rows.soc, rows.temperature_c, rows.currents_a)


def _brackets(values: Floats, knots: Floats) -> tuple[Ints, Floats]:
    """For each value, the knot below it and the share of the way to the next."""
    if len(knots) < 2:
        return np.zeros(len(values), np.int64), np.zeros(len(values))
    position = np.interp(np.where(np.isnan(values), knots.mean(), values), knots, np.arange(len(knots)))
    below = np.minimum(position.astype(np.int64), len(knots) - 2)
    return below, position - below


@kernel
def _accumulate(
    ocv_below: Ints,
    ocv_share: Floats,
    soc_below: Ints,
    soc_share: Floats,
    heat_below: Ints,
    heat_share: Floats,
    c_rates: Floats,
    hysteresis: Floats,
    voltage_v: Floats,
    weight: Floats,
    shape: Ints,
    normal: Floats,
    moment: Floats,
) -> None:
    """Add each row to the normal equations; a row touches only the knots around it."""
    branches, heats, socs = shape[0], shape[1], shape[2]
    first_resistance = len(moment) - branches * heats * socs
    column = np.empty(4 + 4 * branches, np.int64)
    value = np.empty(4 + 4 * branches)
    for row in range(len(voltage_v)):
        n = 0
        for a in range(2):
            column[n] = ocv_below[row] + a
            value[n] = ocv_share[row] if a else 1.0 - ocv_share[row]
            soc = min(soc_below[row] + a, socs - 1)
            by_soc = soc_share[row] if a else 1.0 - soc_share[row]
            column[n + 1] = first_resistance - socs + soc
            value[n + 1] = by_soc * hysteresis[row]
            n += 2
            for b in range(2):
                heat = min(heat_below[row] + b, heats - 1)
                by_heat = heat_share[row] if b else 1.0 - heat_share[row]
                for k in range(branches):
                    column[n] = first_resistance + (k * heats + heat) * socs + soc
                    value[n] = by_soc * by_heat * c_rates[row, k]
                    n += 1
        for a in range(n):
            weighted = weight[row] * value[a]
            moment[column[a]] += weighted * voltage_v[row]
            for b in range(n):
                normal[column[a], column[b]] += weighted * value[b]


def _penalty(prior: CellProfile, stiffness: Stiffness) -> Floats:
    """The prior's precision matrix: the change from `prior` is small and smooth."""
    branches, heats, socs = prior.resistance_ohm.shape

    def roughness(size: int, order: int) -> Floats:
        difference = np.diff(np.eye(size), order, axis=0)
        return difference.T @ difference

    # Curves bend most near empty and full, and that is where cells differ from the prior.
    bend = np.diff(np.eye(len(OCV_SOC)), 2, axis=0)
    bend *= knot_weights(OCV_SOC[1:-1], np.array([0.02, 0.1, 0.93, 0.98])) @ [[0.1], [1], [1], [0.1]]
    ocv = np.eye(len(OCV_SOC)) / stiffness.ocv_v**2 + bend.T @ bend / stiffness.ocv_bend_v**2
    hysteresis = (
        np.eye(socs) / stiffness.hysteresis_v**2 + roughness(socs, 1) / stiffness.hysteresis_step_v**2
    )
    steps = np.kron(np.eye(heats), roughness(socs, 1)) + np.kron(roughness(heats, 1), np.eye(socs))
    table = np.eye(heats * socs) / stiffness.resistance_v**2 + steps / stiffness.resistance_step_v**2
    return np.asarray(linalg.block_diag(ocv, hysteresis, *[table] * branches))


def _solve(normal: Floats, moment: Floats) -> Floats:
    """Minimise the quadratic. With the OCV written as a sum of rises, every bound is 'not negative'."""
    points = len(OCV_SOC)
    basis = np.eye(len(moment))
    basis[:points, :points] = np.tri(points)
    floor = np.zeros(len(moment))
    floor[:points] = _MIN_RISE_V * np.arange(points)
    root = linalg.cholesky(normal)
    target = linalg.solve_triangular(root, moment - normal @ floor, trans="T")
    solution, _ = optimize.nnls(root @ basis, target, maxiter=30 * len(moment))
    return np.asarray(floor + basis @ solution)
