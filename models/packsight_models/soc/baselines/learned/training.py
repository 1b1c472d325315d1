"""Train a SoC model on recordings that have a reference SoC.

The sizes and learning rates were chosen by judgement; no tuning run is recorded for them. Counts of steps,
rounds and rows are those at an effort of 1.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from packsight_models.calibration.lab.recording import Recording
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.torch_seeding import seeded_torch
from packsight_models.protocol.errors import InputError
from packsight_models.soc.baselines.learned import gaussian
from packsight_models.soc.baselines.learned.features import (
    FEATURE_COUNT,
    MINUTE_MEAN_C_RATE,
    MINUTE_MEAN_V,
    TEMPERATURE,
    standardise,
)
from packsight_models.soc.baselines.learned.inference import (
    GRU_TICK_S,
    initial_gru_state,
    predict_gru,
    predict_stateless,
    rule_strengths,
)
from packsight_models.soc.baselines.learned.stored import SocModel
from packsight_models.soc.baselines.learned.windows import WARM_UP_TICKS, TrainingWindows, draw_windows

Weights: TypeAlias = dict[str, Floats]

_WINDOWS = 1200
_MIN_WINDOWS = 100
_MIN_STEPS = 20
_MIN_RMSE = 1e-3
"""No model claims a smaller error of SoC than this, since a Kalman filter would trust it blindly."""
_MIN_FEATURE_STD = 1e-6
"""A feature that varies less than this in training, such as a single temperature, is ignored."""
_HUBER_SOC = 0.02
"""The networks' loss is quadratic in an SoC error below this, and linear above."""

_DENSE_WIDTH = 32
_DENSE_BATCH = 256
_DENSE_STEPS = 8000
_DENSE_LEARNING_RATE = 0.01

_GRU_WIDTH = 24
_GRU_BATCH = 32
_GRU_STEPS = 1000
_GRU_LEARNING_RATE = 0.02

_SVR_ROWS = 4000
_SVR_PENALTY = 3.0
_SVR_TUBE_SOC = 0.01
_SVR_GAMMA = 0.05

_ANFIS_ROWS = 15_000
_ANFIS_PREMISES = (MINUTE_MEAN_V, MINUTE_MEAN_C_RATE, TEMPERATURE)
"""The features that the rules divide up."""
_ANFIS_MEMBERSHIPS = 3
"""Low, medium and high."""
_ANFIS_OUTER_CENTRE_STDS = 1.3
"""At first the low and high memberships lie this far from the feature's mean."""
_ANFIS_INITIAL_LOG_WIDTH = -0.2
_ANFIS_ROUNDS = 25
_ANFIS_MIN_ROUNDS = 2
_ANFIS_LEARNING_RATE = 0.03
_ANFIS_RIDGE_PER_ROW = 1e-6
_ANFIS_PRIOR_SOC = 0.5
"""The ridge pulls a rule that few rows reach towards this."""


def train_soc_model(
    recordings: Sequence[Recording], capacity_ah: float, kind: str, effort: float = 1.0, strain: bool = False
) -> SocModel:
    """Train a learned SoC model. The same input always gives the same model.

    Args:
        recordings: Drive cycles of one cell type, with their reference SoC.
        capacity_ah: The cell's rated capacity.
        kind: "dense", "gru", "svr", "anfis" or "gp".
        effort: Scales the length of training. The Gaussian process ignores it.
        strain: Whether the Gaussian process takes `strain_ue` as an input.

    Returns:
        The model, with its RMSE on data that was held out.

    Raises:
        InputError: If the recordings are too short, or strain is asked for and cannot be used.
    """
    if kind == "gp":
        weights, rmse = gaussian.train(recordings, capacity_ah, strain)
        return SocModel(kind, weights, max(rmse, _MIN_RMSE))
    if strain:
        raise InputError("Only the Gaussian process takes strain: give --method gp.")

    window_count = max(int(_WINDOWS * min(effort, 1)), _MIN_WINDOWS)
    windows, held_out = draw_windows(recordings, capacity_ah, window_count)
    weights = _fit_standardisation(windows.features.reshape(-1, FEATURE_COUNT))
    windows = replace(windows, features=standardise(windows.features, weights))

    train = {"dense": _train_dense, "gru": _train_gru, "svr": _train_svr, "anfis": _train_anfis}[kind]
    with seeded_torch(0):
        weights |= train(windows.select(~held_out), effort)
    rmse = _rmse(kind, weights, windows.select(held_out))
    return SocModel(kind, weights, max(rmse, _MIN_RMSE))


def _fit_standardisation(features: Floats) -> Weights:
    """Return each feature's mean and scale. One that is missing or constant gets a scale that hides it."""
    is_measured = np.isfinite(features).any(axis=0)
    mean = np.zeros(FEATURE_COUNT)
    std = np.zeros(FEATURE_COUNT)
    mean[is_measured] = np.nanmean(features[:, is_measured], axis=0)
    std[is_measured] = np.nanstd(features[:, is_measured], axis=0)
    return {"mean": mean, "scale": np.where(std > _MIN_FEATURE_STD, std, gaussian.IGNORED_SCALE)}


def _rmse(kind: str, weights: Weights, windows: TrainingWindows) -> float:
    predicted = np.array([_predict_window(kind, weights, features) for features in windows.features])
    errors = np.clip(predicted, 0, 1) - windows.soc
    return float(np.sqrt(np.mean(errors[:, WARM_UP_TICKS:] ** 2)))


def _predict_window(kind: str, weights: Weights, features: Floats) -> Floats:
    if kind != "gru":
        return predict_stateless(kind, weights, features)
    step_s = np.append(0.0, np.full(len(features) - 1, GRU_TICK_S))
    return predict_gru(weights, initial_gru_state(weights), features, step_s)


def _minimise(
    batch_loss: Callable[[], Tensor], parameters: Iterable[nn.Parameter], steps: float, peak_rate: float
) -> None:
    """Run Adam with a one-cycle learning rate."""
    optimiser = torch.optim.Adam(parameters, fused=True)
    step_count = max(int(steps), _MIN_STEPS)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, peak_rate, total_steps=step_count)
    for _ in range(step_count):
        optimiser.zero_grad()
        torch.autograd.backward(batch_loss())
        optimiser.step()
        schedule.step()


def _to_arrays(**tensors: Tensor) -> Weights:
    return {name: tensor.detach().double().numpy().copy() for name, tensor in tensors.items()}


def _train_dense(windows: TrainingWindows, effort: float) -> Weights:
    features, soc = (torch.tensor(values, dtype=torch.float32) for values in windows.sample_rows())
    first = nn.Linear(FEATURE_COUNT, _DENSE_WIDTH)
    second = nn.Linear(_DENSE_WIDTH, _DENSE_WIDTH)
    output = nn.Linear(_DENSE_WIDTH, 1)
    network = nn.Sequential(first, nn.Tanh(), second, nn.Tanh(), output)

    def batch_loss() -> Tensor:
        batch = torch.randint(len(features), (_DENSE_BATCH,))
        predicted = network(features[batch])[:, 0]
        return nn.functional.smooth_l1_loss(predicted, soc[batch], beta=_HUBER_SOC)

    _minimise(batch_loss, network.parameters(), _DENSE_STEPS * effort, _DENSE_LEARNING_RATE)
    return _to_arrays(
        w1=first.weight.T,
        b1=first.bias,
        w2=second.weight.T,
        b2=second.bias,
        w3=output.weight[0],
        b3=output.bias,
    )


def _train_gru(windows: TrainingWindows, effort: float) -> Weights:
    features = torch.tensor(windows.features, dtype=torch.float32)
    soc = torch.tensor(windows.soc, dtype=torch.float32)
    gru = nn.GRU(FEATURE_COUNT, _GRU_WIDTH, batch_first=True)
    output = nn.Linear(_GRU_WIDTH, 1)

    def batch_loss() -> Tensor:
        batch = torch.randint(len(features), (_GRU_BATCH,))
        hidden, _ = gru(features[batch])
        predicted = output(hidden)[:, WARM_UP_TICKS:, 0]
        return nn.functional.smooth_l1_loss(predicted, soc[batch, WARM_UP_TICKS:], beta=_HUBER_SOC)

    _minimise(batch_loss, [*gru.parameters(), *output.parameters()], _GRU_STEPS * effort, _GRU_LEARNING_RATE)
    return _to_arrays(
        w_in=gru.get_parameter("weight_ih_l0"),
        w_back=gru.get_parameter("weight_hh_l0"),
        b_in=gru.get_parameter("bias_ih_l0"),
        b_back=gru.get_parameter("bias_hh_l0"),
        w_out=output.weight[0],
        b_out=output.bias,
    )


def _train_svr(windows: TrainingWindows, effort: float) -> Weights:
    from sklearn.svm import SVR

    features, soc = windows.sample_rows(int(_SVR_ROWS * effort))
    svr = SVR(C=_SVR_PENALTY, epsilon=_SVR_TUBE_SOC, gamma=_SVR_GAMMA).fit(features, soc)
    return {
        "support": svr.support_vectors_,
        "dual": svr.dual_coef_[0],
        "gamma": np.array([_SVR_GAMMA]),
        "bias": svr.intercept_,
    }


def _train_anfis(windows: TrainingWindows, effort: float) -> Weights:
    """Use Jang's hybrid learning: least squares for the rules' outputs, and descent for the memberships."""
    features, soc = windows.sample_rows(int(_ANFIS_ROWS * effort))
    premises = torch.tensor(features[:, _ANFIS_PREMISES], dtype=torch.float32)
    initial_centres = torch.linspace(-_ANFIS_OUTER_CENTRE_STDS, _ANFIS_OUTER_CENTRE_STDS, _ANFIS_MEMBERSHIPS)
    centres = nn.Parameter(initial_centres.repeat(len(_ANFIS_PREMISES), 1))
    log_widths = nn.Parameter(torch.full_like(centres, _ANFIS_INITIAL_LOG_WIDTH))

    optimiser = torch.optim.Adam([centres, log_widths], _ANFIS_LEARNING_RATE)
    for _ in range(max(int(_ANFIS_ROUNDS * effort), _ANFIS_MIN_ROUNDS)):
        weights = _fit_rule_outputs(centres, log_widths, features, soc)
        rule_outputs = torch.tensor(features @ weights["slopes"].T + weights["levels"])
        predicted = (_differentiable_rule_strengths(premises, centres, log_widths) * rule_outputs).sum(dim=1)
        optimiser.zero_grad()
        torch.autograd.backward(((predicted - torch.tensor(soc)) ** 2).mean())
        optimiser.step()
    return _fit_rule_outputs(centres, log_widths, features, soc)


def _differentiable_rule_strengths(premises: Tensor, centres: Tensor, log_widths: Tensor) -> Tensor:
    """Compute `rule_strengths` in torch."""
    log_memberships = -(((premises[:, :, None] - centres) / log_widths.exp()) ** 2) / 2
    by_voltage, by_current, by_temperature = torch.softmax(log_memberships, dim=2).unbind(1)
    return torch.einsum("na,nb,nc->nabc", by_voltage, by_current, by_temperature).flatten(1)


def _fit_rule_outputs(centres: Tensor, log_widths: Tensor, features: Floats, soc: Floats) -> Weights:
    """Return all of ANFIS's weights: these memberships, and the best linear output of each rule for them."""
    memberships = {
        "premise": np.array(_ANFIS_PREMISES, float),
        **_to_arrays(centres=centres, log_widths=log_widths),
    }
    row_count = len(features)
    with_ones = np.column_stack([features, np.ones(row_count)])
    strengths = rule_strengths(memberships, features)
    design = (strengths[:, :, None] * with_ones[:, None, :]).reshape(row_count, -1)
    ridge = _ANFIS_RIDGE_PER_ROW * row_count * np.eye(design.shape[1])
    solution = np.linalg.solve(design.T @ design + ridge, design.T @ (soc - _ANFIS_PRIOR_SOC))
    by_rule = solution.reshape(-1, FEATURE_COUNT + 1)
    return memberships | {"slopes": by_rule[:, :-1].copy(), "levels": by_rule[:, -1] + _ANFIS_PRIOR_SOC}
