"""Train a SoC model on recordings with a reference SoC."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from packsight_models.calibration.lab.recording import Recording
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.torch_seeding import seeded_torch
from packsight_models.protocol.errors import InputError
from packsight_models.soc import interface as columns
from packsight_models.soc.baselines.learned.features import FEATURES, MEMORY_SIZE, features
from packsight_models.soc.baselines.learned.gaussian import train_gaussian
from packsight_models.soc.baselines.learned.inference import (
    GRU_TICK_S,
    read_directly,
    read_recurrently,
    rule_strengths,
)
from packsight_models.soc.baselines.learned.stored import SocModel, standardised

Weights = dict[str, Floats]

_WINDOW_TICKS, _WINDOWS, _WARM_TICKS = 120, 1200, 15
_HELD_OUT_PARTS = 8
_BIAS_C_RATE = 0.02
_SUPPORT_ROWS, _ANFIS_ROWS = 4000, 15_000
# ANFIS's rules divide up the voltage and the C-rate over a minute, and the temperature.
_PREMISE, _MEMBERSHIPS = (4, 5, 8), 3


@dataclass(frozen=True)
class _Windows:
    """Twenty minutes each, begun afresh at random moments, with a row for each tick."""

    x: Floats
    soc: Floats

    def rows(self, most: int) -> tuple[Floats, Floats]:
        x, soc = self.x[:, _WARM_TICKS:].reshape(-1, FEATURES), self.soc[:, _WARM_TICKS:].ravel()
        chosen = np.random.default_rng(0).permutation(len(soc))[:most]
        return x[chosen], soc[chosen]


def train_soc_model(
    recordings: Sequence[Recording], capacity_ah: float, kind: str, effort: float = 1.0, strain: bool = False
) -> SocModel:
    """`effort` scales the length of training."""
    if kind == "gp":
        weights, error = train_gaussian(recordings, capacity_ah, strain)
        return SocModel(kind, weights, max(error, 1e-3))
    if strain:
        raise InputError("Only the Gaussian process takes strain: give --method gp.")
    found, soc, held_out = _draw_windows(recordings, capacity_ah, max(int(_WINDOWS * min(effort, 1)), 100))
    flat = found.reshape(-1, FEATURES)
    known = np.isfinite(flat).any(axis=0)
    weights = {"mean": np.zeros(FEATURES), "scale": np.full(FEATURES, 1e9)}
    spread = np.nanstd(flat[:, known], axis=0)
    # A feature that never varied in training, such as one temperature, is ignored.
    weights["mean"][known], weights["scale"][known] = (
        np.nanmean(flat[:, known], 0),
        np.where(spread > 1e-6, spread, 1e9),
    )
    x = standardised(found, weights)
    with seeded_torch(0):
        trainer = {"dense": _dense, "gru": _gru, "svr": _svr, "anfis": _anfis}[kind]
        weights |= trainer(_Windows(x[~held_out], soc[~held_out]), effort)

    def read(window: Floats) -> Floats:
        if kind != "gru":
            return read_directly(kind, weights, window)
        step_s = np.append(0.0, np.full(len(window) - 1, GRU_TICK_S))
        return read_recurrently(weights, np.zeros(1 + len(weights["w_out"])), window, step_s)

    errors = (np.clip([read(window) for window in x[held_out]], 0, 1) - soc[held_out])[:, _WARM_TICKS:]
    return SocModel(kind, weights, max(float(np.sqrt(np.mean(errors**2))), 1e-3))


def _draw_windows(
    recordings: Sequence[Recording], capacity_ah: float, count: int
) -> tuple[Floats, Floats, np.ndarray]:
    """Features, SoC, and which are held out: whole recordings, or windows if there are few recordings."""
    length_s = _WINDOW_TICKS * GRU_TICK_S
    runs = [run for run in recordings if not run.is_slow(capacity_ah) and np.ptp(run.time_s) > length_s / 2]
    if not runs:
        raise InputError("Training needs a drive cycle of ten minutes or more; slow OCV runs are not used.")
    draw, found, soc, sources = np.random.default_rng(0), [], [], []
    # Pulse tests are mostly rest, so recordings count by their time under load.
    loaded = (
        np.array(
            [(run.step_s * run.logged)[np.abs(run.current_a) > 0.05 * capacity_ah].sum() for run in runs]
        )
        + 1
    )
    for source in draw.choice(len(runs), count, p=loaded / loaded.sum()):
        run = runs[source]
        first_s = draw.uniform(run.time_s[0] - length_s / 3, run.time_s[-1] - length_s / 3)
        first = int(np.searchsorted(run.time_s, first_s))
        ticks = np.searchsorted(run.time_s, run.time_s[first] + GRU_TICK_S * np.arange(_WINDOW_TICKS))
        ticks = np.minimum(ticks, len(run.time_s) - 1)
        part = slice(first, ticks[-1] + 1)
        rows = np.zeros((part.stop - first, columns.COLUMNS))
        rows[1:, columns.STEP_S] = np.diff(run.time_s[part])
        rows[:, columns.CURRENT_A] = run.current_a[part] + draw.normal(0, _BIAS_C_RATE * capacity_ah)
        rows[:, columns.VOLTAGE_V], rows[:, columns.TEMPERATURE_C] = (
            run.voltage_v[part],
            run.temperature_c[part],
        )
        found.append(features(np.zeros(MEMORY_SIZE), rows, capacity_ah)[ticks - first])
        soc.append(run.soc[ticks])
        sources.append(source)
    by_recording = np.array(sources) % _HELD_OUT_PARTS == 3
    enough = len(runs) >= 2 * _HELD_OUT_PARTS and by_recording.any()
    return np.array(found), np.array(soc), by_recording if enough else np.arange(count) % _HELD_OUT_PARTS == 0


def _descend(
    parameters: Iterable[nn.Parameter], loss: Callable[[], torch.Tensor], steps: float, rate: float
) -> None:
    optimiser = torch.optim.Adam(parameters, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, total_steps=max(int(steps), 20))
    for _ in range(schedule.total_steps):
        optimiser.zero_grad()
        torch.autograd.backward(loss())
        optimiser.step()
        schedule.step()


def _arrays(names: str, tensors: Iterable[torch.Tensor]) -> Weights:
    return {name: t.detach().double().numpy().copy() for name, t in zip(names.split(), tensors, strict=True)}


def _dense(windows: _Windows, effort: float) -> Weights:
    x, soc = (torch.tensor(values, dtype=torch.float32) for values in windows.rows(10**6))
    first, second, last = nn.Linear(FEATURES, 32), nn.Linear(32, 32), nn.Linear(32, 1)
    network = nn.Sequential(first, nn.Tanh(), second, nn.Tanh(), last)

    def loss() -> torch.Tensor:
        batch = torch.randint(len(x), (256,))
        return nn.functional.smooth_l1_loss(network(x[batch])[:, 0], soc[batch], beta=0.02)

    _descend(network.parameters(), loss, 8000 * effort, 0.01)
    tensors = first.weight.T, first.bias, second.weight.T, second.bias, last.weight[0], last.bias
    return _arrays("w1 b1 w2 b2 w3 b3", tensors)


def _gru(windows: _Windows, effort: float) -> Weights:
    x, soc = torch.tensor(windows.x, dtype=torch.float32), torch.tensor(windows.soc, dtype=torch.float32)
    cell, last = nn.GRU(FEATURES, 24, batch_first=True), nn.Linear(24, 1)

    def loss() -> torch.Tensor:
        batch = torch.randint(len(x), (32,))
        read = last(cell(x[batch])[0])[:, _WARM_TICKS:, 0]
        return nn.functional.smooth_l1_loss(read, soc[batch, _WARM_TICKS:], beta=0.02)

    _descend([*cell.parameters(), *last.parameters()], loss, 1000 * effort, 0.02)
    return _arrays("w_in w_back b_in b_back w_out b_out", [*cell.parameters(), last.weight[0], last.bias])


def _svr(windows: _Windows, effort: float) -> Weights:
    from sklearn.svm import SVR

    gamma = 0.05
    fitted = SVR(C=3.0, epsilon=0.01, gamma=gamma).fit(*windows.rows(int(_SUPPORT_ROWS * effort)))
    return {
        "support": fitted.support_vectors_,
        "dual": fitted.dual_coef_[0],
        "gamma": np.array([gamma]),
        "bias": fitted.intercept_,
    }


def _anfis(windows: _Windows, effort: float) -> Weights:
    """Jang's hybrid learning: least squares for the rules' outputs, gradient descent for the memberships."""
    x, soc = windows.rows(int(_ANFIS_ROWS * effort))
    centres = nn.Parameter(torch.linspace(-1.3, 1.3, _MEMBERSHIPS).repeat(len(_PREMISE), 1))
    log_widths = nn.Parameter(torch.full_like(centres, -0.2))
    inputs, affine = torch.tensor(x[:, _PREMISE], dtype=torch.float32), np.column_stack([x, np.ones(len(x))])

    def consequents() -> Weights:
        weights = {
            "premise": np.array(_PREMISE, float),
            **_arrays("centres log_widths", [centres, log_widths]),
        }
        design = (rule_strengths(weights, x)[:, :, None] * affine[:, None, :]).reshape(len(x), -1)
        ridge = 1e-6 * len(x) * np.eye(design.shape[1])
        solved = np.linalg.solve(design.T @ design + ridge, design.T @ (soc - 0.5)).reshape(-1, FEATURES + 1)
        return weights | {"slopes": solved[:, :-1].copy(), "levels": solved[:, -1] + 0.5}

    optimiser = torch.optim.Adam([centres, log_widths], 0.03)
    for _ in range(max(int(25 * effort), 2)):
        weights = consequents()
        a, b, c = torch.softmax(
            -(((inputs[:, :, None] - centres) / log_widths.exp()) ** 2) / 2, dim=2
        ).unbind(1)
        strengths = torch.einsum("na,nb,nc->nabc", a, b, c).flatten(1)
        read = (strengths * torch.tensor(x @ weights["slopes"].T + weights["levels"])).sum(dim=1)
        optimiser.zero_grad()
        torch.autograd.backward(((read - torch.tensor(soc)) ** 2).mean())
        optimiser.step()
    return consequents()
