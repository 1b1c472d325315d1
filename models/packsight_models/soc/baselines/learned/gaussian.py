"""Estimate the SoC by a Gaussian process, made sparse so that any amount of data can be trained on.

It follows chapter 5 of Yihuan Li's thesis, "Hybrid battery state estimation framework and advanced algorithm
development". The hyperparameters maximise the marginal likelihood (its eq. 5.7) on a subset of the rows. All
rows then inform a fixed number of inducing points. The constants were chosen by judgement.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from packsight_models.calibration.lab.recording import Recording
from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.protocol.errors import InputError

INPUT_COUNT = 5
"""The inputs are C-rate, voltage, capacity over rated capacity, temperature and strain."""
STRAIN = 4
"""The strain's column among the inputs."""
IGNORED_SCALE = 1e9
"""An input is ignored by dividing it by this."""
_MIN_INPUT_STD = np.array([1e-3, 1e-3, 5e-3, 0.5, 1e-9])
"""An input that varies less than this in training, in its own unit, is ignored."""
_MAX_SCALED_INPUT = 1e3
"""Limits absurd inputs, whose squares would overflow."""
_PRIOR_MEAN_SOC = 0.5

_MIN_ROWS = 50
_MAX_ROWS_PER_RECORDING = 2000
_HYPERPARAMETER_ROWS = 400
"""The size of the subset. The exact likelihood costs the cube of this."""
_INDUCING_POINTS = 300
_BATCH_ROWS = 4000
"""Rows are taken in batches of this many, to bound memory."""
_MIN_EIGENVALUE = 1e-6
"""Directions of the inducing points' kernel matrix that are weaker than this are dropped."""
_HELD_OUT_ONE_IN = 4
_MAX_ITERATIONS = 40


class _SearchRange(NamedTuple):
    initial: float
    low: float
    high: float


# The signal and the noise are fractions of SoC. A length scale is in standard deviations of its input.
_SIGNAL_STD = _SearchRange(initial=0.3, low=0.05, high=2.0)
_NOISE_STD = _SearchRange(initial=0.02, low=0.003, high=0.5)
_LENGTH_SCALE = _SearchRange(initial=2.0, low=0.3, high=100.0)


class _Hyperparameters(NamedTuple):
    signal_std: float
    noise_std: float
    length_scales: Floats


class _TrainingRows(NamedTuple):
    inputs: Floats
    centred_soc: Floats
    recording_number: Ints


def make_inputs(
    current_a: Floats,
    voltage_v: Floats,
    capacity_ah: float,
    temperature_c: Floats,
    strain_ue: Floats,
    rated_ah: float,
) -> Floats:
    """Arrange the signals as the model's inputs, shaped (rows, INPUT_COUNT)."""
    capacity_share = np.full(len(current_a), capacity_ah / rated_ah)
    return np.column_stack([current_a / rated_ah, voltage_v, capacity_share, temperature_c, strain_ue])


def predict(weights: Mapping[str, Floats], inputs: Floats) -> tuple[Floats, Floats]:
    """Return the SoC and its standard deviation for each row. A missing input takes the training mean.

    These are the thesis's eq. 5.10 and 5.11, with the noise added to the variance.
    """
    scaled = np.nan_to_num((inputs - weights["centre"]) / weights["lengths"])
    scaled = scaled.clip(-_MAX_SCALED_INPUT, _MAX_SCALED_INPUT)
    soc = np.empty(len(inputs))
    std = np.empty(len(inputs))
    for start in range(0, len(inputs), _BATCH_ROWS):
        batch = slice(start, start + _BATCH_ROWS)
        correlation = _squared_exponential(scaled[batch], weights["inducing"])
        explained_share = ((correlation @ weights["root"]) ** 2).sum(axis=1)
        posterior_variance = weights["signal"] ** 2 * np.maximum(1 - explained_share, 0.0)
        soc[batch] = _PRIOR_MEAN_SOC + correlation @ weights["dual"]
        std[batch] = np.sqrt(posterior_variance + weights["noise"] ** 2)
    return soc, std


def train(
    recordings: Sequence[Recording], rated_ah: float, use_strain: bool
) -> tuple[dict[str, Floats], float]:
    """Return the weights fitted to all the recordings, and the RMSE of a fit that held a quarter out."""
    rows = _sample_rows(recordings, rated_ah, use_strain)

    measured = np.ma.masked_invalid(rows.inputs)
    input_mean = measured.mean(axis=0).filled(0.0)
    input_std = measured.std(axis=0).filled(0.0)
    is_used = input_std > _MIN_INPUT_STD
    is_used[STRAIN] &= use_strain
    standardised = np.where(is_used, (measured - input_mean).filled(0.0) / np.maximum(input_std, 1e-12), 0.0)

    subset = slice(_HYPERPARAMETER_ROWS)
    hyperparameters = _maximise_likelihood(standardised[subset, is_used], rows.centred_soc[subset])
    length_scales = np.full(INPUT_COUNT, IGNORED_SCALE)
    length_scales[is_used] = hyperparameters.length_scales
    scaled = standardised / length_scales
    scaling = {"centre": input_mean, "lengths": np.where(is_used, input_std * length_scales, IGNORED_SCALE)}

    held_out = _held_out_rows(rows, len(recordings))
    trial_weights = scaling | _fit_sparse(scaled[~held_out], rows.centred_soc[~held_out], hyperparameters)
    trial_soc, _ = predict(trial_weights, rows.inputs[held_out])
    errors = trial_soc - _PRIOR_MEAN_SOC - rows.centred_soc[held_out]

    weights = scaling | _fit_sparse(scaled, rows.centred_soc, hyperparameters)
    return weights, float(np.sqrt(np.mean(errors**2)))


def _sample_rows(recordings: Sequence[Recording], rated_ah: float, use_strain: bool) -> _TrainingRows:
    """Draw rows from each recording, and shuffle them so that any leading slice is a fair sample."""
    rng = np.random.default_rng(0)
    inputs = []
    soc = []
    numbers = []
    for number, recording in enumerate(recordings):
        if use_strain and not np.isfinite(recording.strain_ue).any():
            raise InputError(f"{recording.name} has no strain_ue. Add that column, or leave --strain out.")
        recording_inputs = make_inputs(
            current_a=recording.current_a,
            voltage_v=recording.voltage_v,
            capacity_ah=np.nan_to_num(recording.counted_capacity_ah(), nan=rated_ah),
            temperature_c=recording.temperature_c,
            strain_ue=recording.strain_ue,
            rated_ah=rated_ah,
        )
        rows_with_voltage = np.flatnonzero(np.isfinite(recording.voltage_v))
        chosen = rng.permutation(rows_with_voltage)[:_MAX_ROWS_PER_RECORDING]
        inputs.append(recording_inputs[chosen])
        soc.append(recording.soc[chosen])
        numbers.append(np.full(len(chosen), number))

    all_soc = np.concatenate(soc)
    if len(all_soc) < _MIN_ROWS:
        raise InputError(f"Training needs at least {_MIN_ROWS} rows with a voltage. Add a full discharge.")
    order = rng.permutation(len(all_soc))
    return _TrainingRows(
        inputs=np.vstack(inputs)[order],
        centred_soc=all_soc[order] - _PRIOR_MEAN_SOC,
        recording_number=np.concatenate(numbers)[order],
    )


def _held_out_rows(rows: _TrainingRows, recording_count: int) -> Mask:
    """Hold out every fourth recording, or every fourth row if there are too few recordings."""
    if recording_count >= _HELD_OUT_ONE_IN:
        return np.asarray(rows.recording_number % _HELD_OUT_ONE_IN == 1)
    return np.asarray(np.arange(len(rows.inputs)) % _HELD_OUT_ONE_IN == 1)


def _maximise_likelihood(inputs: Floats, targets: Floats) -> _Hyperparameters:
    """Search over the logarithms of the signal, the noise and each input's length scale."""
    squared_differences = (inputs.T[:, :, None] - inputs.T[:, None, :]) ** 2
    ranges = [_SIGNAL_STD, _NOISE_STD, *[_LENGTH_SCALE] * inputs.shape[1]]
    result = optimize.minimize(
        _negative_log_likelihood,
        np.log([search.initial for search in ranges]),
        args=(squared_differences, targets),
        method="L-BFGS-B",
        jac=True,
        bounds=np.log([(search.low, search.high) for search in ranges]).tolist(),
        options={"maxiter": _MAX_ITERATIONS},
    )
    best = np.exp(result.x)
    return _Hyperparameters(signal_std=best[0], noise_std=best[1], length_scales=best[2:])


def _negative_log_likelihood(
    logs: Floats, squared_differences: Floats, targets: Floats
) -> tuple[float, Floats]:
    """Return the negative of the thesis's eq. 5.7, less its constant, and the gradient."""
    log_signal, log_noise = logs[:2]
    log_lengths = logs[2:]
    identity = np.eye(len(targets))
    scaled_differences = squared_differences * np.exp(-2 * log_lengths[:, None, None])
    signal_covariance = np.exp(2 * log_signal - scaled_differences.sum(axis=0) / 2)
    noise_covariance = np.exp(2 * log_noise) * identity

    cholesky = linalg.cho_factor(signal_covariance + noise_covariance)
    inverse = linalg.cho_solve(cholesky, identity)
    half_log_determinant = np.log(np.diag(cholesky[0])).sum()
    cost = float(targets @ inverse @ targets / 2 + half_log_determinant)

    # Twice the cost's derivative with respect to the covariance matrix.
    sensitivity = inverse - np.outer(inverse @ targets, inverse @ targets)
    by_signal = np.sum(sensitivity * signal_covariance)
    by_noise = np.sum(sensitivity * noise_covariance)
    by_lengths = (scaled_differences * (sensitivity * signal_covariance)).sum(axis=(1, 2)) / 2
    return cost, np.array([by_signal, by_noise, *by_lengths])


def _fit_sparse(scaled: Floats, targets: Floats, hyperparameters: _Hyperparameters) -> dict[str, Floats]:
    """Fit the sparse approximation known as the deterministic training conditional, in one pass."""
    inducing = scaled[:_INDUCING_POINTS]
    eigenvalues, eigenvectors = np.linalg.eigh(_squared_exponential(inducing, inducing))
    is_kept = eigenvalues > _MIN_EIGENVALUE
    whitening = eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])

    # In whitened coordinates the process is a ridge regression. Sum its normal equations.
    rank = whitening.shape[1]
    gram = np.zeros((rank, rank))
    moment = np.zeros(rank)
    for start in range(0, len(scaled), _BATCH_ROWS):
        batch = slice(start, start + _BATCH_ROWS)
        design = _squared_exponential(scaled[batch], inducing) @ whitening
        gram += design.T @ design
        moment += design.T @ targets[batch]

    information, rotation = np.linalg.eigh(gram)
    information = np.maximum(information, 0)
    regularised = information + (hyperparameters.noise_std / hyperparameters.signal_std) ** 2
    return {
        "inducing": inducing,
        "dual": whitening @ rotation @ (rotation.T @ moment / regularised),
        "root": whitening @ rotation * np.sqrt(information / regularised),
        "signal": np.array([hyperparameters.signal_std]),
        "noise": np.array([hyperparameters.noise_std]),
    }


def _squared_exponential(left: Floats, right: Floats) -> Floats:
    """Return exp(-distance² / 2) between each row of `left` and each row of `right`."""
    exponent = left @ right.T - (left**2).sum(axis=1)[:, None] / 2 - (right**2).sum(axis=1) / 2
    # Rounding can leave the exponent a little above zero.
    return np.asarray(np.exp(np.minimum(exponent, 0)))
