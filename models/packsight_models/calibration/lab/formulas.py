"""The papers' models that are formulas. Each is fitted as such, and then sampled into a profile's tables."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy import optimize

from packsight_models.calibration.lab.circuit_tables import SOC_KNOTS
from packsight_models.calibration.lab.genetic import evolve
from packsight_models.calibration.lab.recording import HYSTERESIS_SOC, FitRows
from packsight_models.cell.electrodes import make_increasing
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.cell.profile import OCV_SOC, CellProfile
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.fra import select_terms
from packsight_models.numerics.interpolation import knot_weights
from packsight_models.protocol.nameplate import Chemistry

Pool = Mapping[str, Callable[[Floats], Floats]]

# The formulas have poles at empty and full.
_INSIDE = (0.005, 0.995)
_SHU: Pool = {
    "1": np.ones_like,
    "s": lambda s: s,
    "s^2": lambda s: s**2,
    "s^3": lambda s: s**3,
    "1/s": lambda s: 1 / s,
    "ln(s)": np.log,
    "ln(1-s)": lambda s: np.log(1 - s),
}
_FRA: Pool = {**_SHU, "sqrt(s)": np.sqrt, "exp(s)": np.exp, "sin(s)": np.sin, "cos(s)": np.cos}
_FRA_LAG_S, _FRA_TERMS = np.array([20.0, 300.0]), 12
_LAG_RANGE_S, _DROP_RANGE_V = (2.0, 1000.0), (0.002, 1.5)
_KELVIN_PER_FOLD = 30.0


def fit_shu(rows: FitRows, chemistry: Chemistry, genetic: bool) -> CellProfile:
    """Shu et al.'s model: the OCV of eq. 15, and R0 and one RC pair at each temperature; cost as eq. 17."""
    root, heats = np.sqrt(rows.weight), rows.temperature_knots()
    curve, target = root[:, None] * _terms(_SHU, rows.soc), root * rows.voltage_v
    basis = np.linalg.qr(curve)[0]
    by_heat = root[:, None] * knot_weights(rows.temperature_c, heats) / rows.capacity_ah

    def design(log_lag: float) -> Floats:
        return np.hstack([by_heat * column[:, None] for column in rows.currents_a(np.exp([log_lag])).T])

    def beside_curve(values: Floats) -> Floats:
        return np.asarray(values - basis @ (basis.T @ values))

    def best_drops(log_lag: float) -> tuple[Floats, float]:
        return optimize.nnls(beside_curve(design(log_lag)), beside_curve(target))

    if genetic:
        low, high = np.log([_LAG_RANGE_S, *[_DROP_RANGE_V] * 2 * by_heat.shape[1]]).T
        # The lag is drawn from 60 steps, so that the cost of each candidate is a small quadratic form.
        lags = np.linspace(low[0], high[0], 60)
        misfits = (beside_curve(np.column_stack([design(lag), -target])) for lag in lags)
        forms = [misfit.T @ misfit for misfit in misfits]

        def cost(genes: Floats) -> float:
            weights = np.append(np.exp(genes[1:]), 1.0)
            return float(weights @ forms[np.abs(lags - genes[0]).argmin()] @ weights)

        genes = evolve(cost, low, high, population=80, generations=200)
        log_lag, drops_v = float(lags[np.abs(lags - genes[0]).argmin()]), np.exp(genes[1:])
    else:
        search = optimize.minimize_scalar(
            lambda lag: best_drops(lag)[1], bounds=tuple(np.log(_LAG_RANGE_S)), options={"xatol": 0.02}
        )
        log_lag = float(search.x)
        drops_v = best_drops(log_lag)[0]
    weights = np.linalg.lstsq(curve, target - design(log_lag) @ drops_v)[0]
    return _profile(
        rows,
        chemistry,
        _terms(_SHU, OCV_SOC) @ weights,
        np.exp([log_lag]),
        drops_v.reshape(2, -1, 1).repeat(len(SOC_KNOTS), axis=2),
        dict(zip(_SHU, weights.tolist(), strict=True)),
    )


def fit_fra(rows: FitRows, chemistry: Chemistry) -> CellProfile:
    """Li's black box (ch. 3): the best few of the SoC's functions, alone or times a current and the cold."""
    heats, c_rates = rows.temperature_knots(), rows.currents_a(_FRA_LAG_S) / rows.capacity_ah
    cold_at_knots = np.exp((25 - heats) / _KELVIN_PER_FOLD) if len(heats) else np.ones(1)
    cold = knot_weights(rows.temperature_c, heats) @ cold_at_knots
    labels = ["c", *(f"c_{lag:g}s" for lag in _FRA_LAG_S)]
    factors = [(k, power) for k in range(len(labels)) for power in range(1 + (len(heats) > 1))]
    names = [*_FRA, *(f"{g} * {labels[k]}" + " * cold" * power for k, power in factors for g in _FRA)]
    functions = np.sqrt(rows.weight)[:, None] * _terms(_FRA, rows.soc)
    pool = np.hstack(
        [functions, *(functions * (c_rates[:, k] * cold**power)[:, None] for k, power in factors)]
    )
    target = np.sqrt(rows.weight) * rows.voltage_v
    chosen = select_terms(pool.T @ pool, pool.T @ target, _FRA_TERMS, first=(0,))
    weights = np.zeros(len(names))
    weights[chosen] = np.linalg.lstsq(pool[:, chosen], target)[0]

    curve, *by_factor = weights.reshape(-1, len(_FRA))
    drops_v = np.zeros((len(labels), len(cold_at_knots), len(SOC_KNOTS)))
    held = np.clip(SOC_KNOTS, rows.soc.min(), rows.soc.max())
    for (k, power), own in zip(factors, by_factor, strict=True):
        drops_v[k] += np.outer(cold_at_knots**power, _terms(_FRA, held) @ own)
    coefficients = {names[k]: float(weights[k]) for k in chosen}
    return _profile(rows, chemistry, _terms(_FRA, OCV_SOC) @ curve, _FRA_LAG_S, drops_v, coefficients)


def _terms(pool: Pool, soc: Floats) -> Floats:
    return np.stack([function(np.clip(soc, *_INSIDE)) for function in pool.values()], axis=1)


def _profile(
    rows: FitRows,
    chemistry: Chemistry,
    ocv_v: Floats,
    lag_s: Floats,
    drops_v: Floats,
    coefficients: dict[str, float],
) -> CellProfile:
    """Beyond the SoC that was measured a formula runs wild, so there the generic curve carries on from it."""
    held, generic_v = np.clip(OCV_SOC, rows.soc.min(), rows.soc.max()), generic_ocv(chemistry)
    return CellProfile(
        chemistry=chemistry,
        capacity_ah=rows.capacity_ah,
        ocv_v=make_increasing(np.interp(held, OCV_SOC, ocv_v - generic_v) + generic_v),
        soc_knots=SOC_KNOTS,
        temperature_knots_c=rows.temperature_knots(),
        lag_s=lag_s,
        resistance_ohm=drops_v / rows.capacity_ah,
        lead_per_a=np.zeros(len(lag_s)),
        hysteresis_v=np.zeros(len(SOC_KNOTS)),
        hysteresis_soc=HYSTERESIS_SOC,
        voltage_std_v=0.02,
        coefficients=coefficients,
    )
