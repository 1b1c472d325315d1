"""Gaussian-process SoC (Li, chapter 5), made sparse so that any amount of data can be trained on.

The inputs are the C-rate, the voltage, the capacity and, where measured, the temperature and the strain.
The hyperparameters maximise eq. 5.7 on a subset; all rows then inform a fixed number of inducing points.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg, optimize

from packsight_models.calibration.lab.recording import Recording
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.protocol.errors import InputError

INPUTS = 5
STRAIN = 4
_SUBSET, _INDUCING, _BATCH = 400, 300, 4000
_ROWS_A_RECORDING = 2000
_JITTER = 1e-6
# An input that varies less than this in training is ignored.
_LEAST_SPREAD = np.array([1e-3, 1e-3, 5e-3, 0.5, 1e-9])
IGNORED = 1e9


def gaussian_inputs(
    current_a: Floats,
    voltage_v: Floats,
    capacity_ah: float,
    temperature_c: Floats,
    strain_ue: Floats,
    rated_ah: float,
) -> Floats:
    capacity = np.full(len(current_a), capacity_ah / rated_ah)
    return np.column_stack([current_a / rated_ah, voltage_v, capacity, temperature_c, strain_ue])


def predict(w: Mapping[str, Floats], inputs: Floats) -> tuple[Floats, Floats]:
    """Eq. 5.10 and 5.11 with the noise added. A missing input takes the training mean."""
    x, found = (
        np.nan_to_num((inputs - w["centre"]) / w["lengths"]).clip(-1e3, 1e3),
        np.empty((2, len(inputs))),
    )
    for start in range(0, len(x), _BATCH):
        across = _kernel(x[start : start + _BATCH], w["inducing"])
        left = w["signal"] ** 2 * np.maximum(1 - ((across @ w["root"]) ** 2).sum(axis=1), 0.0)
        found[:, start : start + _BATCH] = 0.5 + across @ w["dual"], np.sqrt(left + w["noise"] ** 2)
    return found[0], found[1]


def train_gaussian(
    recordings: Sequence[Recording], rated_ah: float, strain: bool
) -> tuple[dict[str, Floats], float]:
    """The weights, and their RMSE on recordings held out. Each recording's capacity is counted from it."""
    draw, parts = np.random.default_rng(0), []
    for number, run in enumerate(recordings):
        if strain and not np.isfinite(run.strain_ue).any():
            raise InputError(f"{run.name} has no strain_ue. Add that column, or leave --strain out.")
        capacity_ah = np.nan_to_num(run.counted_capacity_ah(), nan=rated_ah)
        own = gaussian_inputs(
            run.current_a, run.voltage_v, capacity_ah, run.temperature_c, run.strain_ue, rated_ah
        )
        rows = draw.permutation(np.flatnonzero(np.isfinite(run.voltage_v)))[:_ROWS_A_RECORDING]
        parts.append(np.column_stack([own, run.soc, np.full(len(own), number)])[rows])
    table = draw.permutation(np.vstack(parts))
    if len(table) < 50:
        raise InputError("Training needs at least 50 rows with a voltage. Add a full discharge.")
    inputs, soc = np.ma.masked_invalid(table[:, :INPUTS]), table[:, INPUTS] - 0.5
    spread, centre = inputs.std(axis=0).filled(0.0), inputs.mean(axis=0).filled(0.0)
    used = (spread > _LEAST_SPREAD) & ((np.arange(INPUTS) != STRAIN) | strain)
    x = np.where(used, (inputs - centre).filled(0.0) / np.maximum(spread, 1e-12), 0.0)
    signal, noise, *lengths = _hyperparameters(x[:_SUBSET, used], soc[:_SUBSET])
    scale = np.full(INPUTS, IGNORED)
    scale[used] = lengths
    x /= scale

    def fitted(rows: Ints) -> dict[str, Floats]:
        shape = {"centre": centre, "lengths": np.where(used, spread * scale, IGNORED)}
        return shape | _sparse(x[rows], soc[rows], signal, noise)

    held_out = table[:, -1] % 4 == 1 if len(recordings) > 3 else np.arange(len(x)) % 4 == 1
    error = predict(fitted(np.flatnonzero(~held_out)), table[held_out, :INPUTS])[0] - 0.5 - soc[held_out]
    return fitted(np.arange(len(x))), float(np.sqrt(np.mean(error**2)))


def _hyperparameters(x: Floats, y: Floats) -> Floats:
    """The signal's and the noise's standard deviation, and a length for each input."""
    apart = (x.T[:, :, None] - x.T[:, None, :]) ** 2

    def cost(logs: Floats) -> tuple[float, Floats]:
        scaled = apart * np.exp(-2 * logs[2:, None, None])
        signal, noise = np.exp(2 * logs[0] - scaled.sum(axis=0) / 2), np.exp(2 * logs[1]) * np.eye(len(y))
        root = linalg.cho_factor(signal + noise)
        inverse = linalg.cho_solve(root, np.eye(len(y)))
        slope = inverse - np.outer(inverse @ y, inverse @ y)
        gradient = [
            np.sum(slope * signal),
            np.sum(slope * noise),
            *((scaled * (slope * signal)).sum(axis=(1, 2)) / 2),
        ]
        return float(y @ inverse @ y / 2 + np.log(np.diag(root[0])).sum()), np.array(gradient)

    bounds = np.log([(0.05, 2.0), (0.003, 0.5), *[(0.3, 100.0)] * x.shape[1]])
    first = np.log([0.3, 0.02, *[2.0] * x.shape[1]])
    found = optimize.minimize(
        cost, first, method="L-BFGS-B", jac=True, bounds=bounds.tolist(), options={"maxiter": 40}
    )
    return np.exp(found.x)


def _sparse(x: Floats, y: Floats, signal: float, noise: float) -> dict[str, Floats]:
    """The deterministic training conditional, in one pass over the rows."""
    inducing = x[:_INDUCING]
    values, vectors = np.linalg.eigh(_kernel(inducing, inducing))
    basis = vectors[:, values > _JITTER] / np.sqrt(values[values > _JITTER])
    gram, moment = np.zeros((basis.shape[1],) * 2), np.zeros(basis.shape[1])
    for start in range(0, len(x), _BATCH):
        rows = _kernel(x[start : start + _BATCH], inducing) @ basis
        gram, moment = gram + rows.T @ rows, moment + rows.T @ y[start : start + _BATCH]
    seen, turn = np.linalg.eigh(gram)
    shrunk = np.maximum(seen, 0) + (noise / signal) ** 2
    return {
        "inducing": inducing,
        "dual": basis @ turn @ (turn.T @ moment / shrunk),
        "root": basis @ turn * np.sqrt(np.maximum(seen, 0) / shrunk),
        "signal": np.array([signal]),
        "noise": np.array([noise]),
    }


def _kernel(a: Floats, b: Floats) -> Floats:
    return np.asarray(
        np.exp(np.minimum(a @ b.T - (a**2).sum(axis=1)[:, None] / 2 - (b**2).sum(axis=1) / 2, 0))
    )
