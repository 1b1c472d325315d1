"""The default capacity network: an ensemble of small networks, each giving a mean and a variance.

The sizes and rates were chosen by judgement, and the design was revised after its results on the CALCE, NASA
and ESSL1 cells had been seen (docs/methods/benchmarks.md).
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from packsight_models.capacity.charge_curves import LabelledCurve
from packsight_models.capacity.learned.augment import Augmentation, AugmentedWindows, augmented_windows
from packsight_models.capacity.learned.features import FEATURE_COUNT, VOLTAGE_LEVELS, curve_features
from packsight_models.numerics.arrays import Floats, Ints, Mask

_LAYER_WIDTHS = (FEATURE_COUNT, 96, 64, 32, 2)
LAYER_COUNT = len(_LAYER_WIDTHS) - 1
_MAX_FEATURE_STDS = 6
"""A standardised feature is limited to this."""
_MIN_PREDICTED_STD = 0.02
"""No member claims a smaller error than this, in standard deviations of the labels."""

# Training, at an effort of 1.
_WINDOWS = 150_000
_MIN_WINDOWS = 5000
_STEPS = 8000
_MIN_STEPS = 20
_BATCH = 128
_PEAK_LEARNING_RATE = 8e-3
_TRANSFER_PEAK_LEARNING_RATE = _PEAK_LEARNING_RATE / 4
_WARM_UP_SHARE = 0.1
_WEIGHT_DECAY = 0.05

# Scaling of a new network's inputs and output.
_LEVEL_SAMPLE_WINDOWS = 5000
_LEVEL_QUANTILES = np.linspace(0.005, 0.995, VOLTAGE_LEVELS)
_MIN_LEVEL_SPAN_V = 1e-3
"""Keeps the levels rising even if every training voltage is the same."""
_SCALING_SAMPLE_WINDOWS = 10_000
_ADDED_FEATURE_STD = 0.01
"""Keeps a nearly constant feature from being magnified."""
_ADDED_LABEL_STD = 0.005
"""The same for the labels, as a share of rated capacity."""


class Ensemble(nn.Module):
    """Maps `curve_features` to the capacity share and its standard deviation.

    The members are stacked along the first axis of each weight, so one matrix product trains them all. The
    names of the parameters and buffers are the names of a stored model's arrays.
    """

    levels_v: Tensor
    """The voltages that `curve_features` needs."""
    centre: Tensor
    """Each feature's mean."""
    scale: Tensor
    """Each feature's standard deviation."""
    label: Tensor
    """The labels' mean and standard deviation."""

    def __init__(self, member_count: int) -> None:
        super().__init__()
        self.weights = nn.ParameterList()
        self.biases = nn.ParameterList()
        for inputs, outputs in pairwise(_LAYER_WIDTHS):
            self.weights.append(torch.randn(member_count, inputs, outputs) / inputs**0.5)
            self.biases.append(torch.zeros(member_count, 1, outputs))
        self.register_buffer("levels_v", torch.ones(VOLTAGE_LEVELS))
        self.register_buffer("centre", torch.ones(FEATURE_COUNT))
        self.register_buffer("scale", torch.ones(FEATURE_COUNT))
        self.register_buffer("label", torch.ones(2))

    @property
    def member_count(self) -> int:
        return len(self.weights[0])

    def standardise(self, features: Tensor) -> Tensor:
        """Scale the features. A missing one takes the training mean."""
        scaled = (features - self.centre) / self.scale
        filled = torch.where(torch.isnan(scaled), torch.zeros_like(scaled), scaled)
        return filled.clamp(-_MAX_FEATURE_STDS, _MAX_FEATURE_STDS)

    def run_members(self, standardised: Tensor) -> tuple[Tensor, Tensor]:
        """Return each member's mean and standard deviation, on the scale of the standardised labels."""
        values = standardised @ self.weights[0] + self.biases[0]
        for layer in range(1, LAYER_COUNT):
            values = nn.functional.silu(values) @ self.weights[layer] + self.biases[layer]
        return values[..., 0], nn.functional.softplus(values[..., 1]) + _MIN_PREDICTED_STD

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        member_means, member_stds = self.run_members(self.standardise(features))
        mean = member_means.mean(dim=0)
        # The variance of the mixture: the members' own, and their disagreement.
        std = (member_stds**2 + (member_means - mean) ** 2).mean(dim=0).sqrt()
        return self.label[0] + self.label[1] * mean, self.label[1] * std

    def with_members(self, members: Sequence[int]) -> "Ensemble":
        """Return a copy that has only these members. One may be named twice."""
        state = self.state_dict()
        for name, _ in self.named_parameters():
            state[name] = state[name][list(members)]
        subset = Ensemble(len(members))
        subset.load_state_dict(state)
        return subset


def train_ensemble(
    labelled: Sequence[LabelledCurve],
    curves_by_member: Sequence[Mask],
    augmentation: Augmentation,
    effort: float,
    rng: np.random.Generator,
    start: Ensemble | None = None,
    frozen_layers: int = 0,
) -> Ensemble:
    """Train an ensemble whose members may each see different charges.

    Args:
        labelled: The training charges.
        curves_by_member: For each member, a mask of the charges that it may learn from.
        augmentation: How the windows are varied.
        effort: Scales the length of training.
        rng: Draws the windows and the batches. New weights come from torch's generator.
        start: An ensemble to transfer from, which is not changed.
        frozen_layers: How many of the first layers keep their weights.
    """
    window_count = max(round(_WINDOWS * min(effort, 1.0)), _MIN_WINDOWS)
    data = augmented_windows(labelled, window_count, augmentation, rng)
    member_count = len(curves_by_member)
    if start:
        network = start.with_members([member % start.member_count for member in range(member_count)])
        features = curve_features(data.windows, network.levels_v.numpy())
    else:
        network, features = _new_ensemble(member_count, data)
    inputs = network.standardise(torch.from_numpy(features))
    label_mean, label_std = network.label
    targets = (torch.from_numpy(data.labels).float() - label_mean) / label_std

    steps = max(round(_STEPS * effort), _MIN_STEPS)
    batches = _draw_batches(data.source_curves, curves_by_member, steps, rng)
    layers = range(frozen_layers, LAYER_COUNT)
    trainable = [network.weights[layer] for layer in layers] + [network.biases[layer] for layer in layers]
    optimiser = torch.optim.AdamW(trainable, weight_decay=_WEIGHT_DECAY, fused=True)
    peak_rate = _TRANSFER_PEAK_LEARNING_RATE if start else _PEAK_LEARNING_RATE
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, peak_rate, total_steps=steps, pct_start=_WARM_UP_SHARE
    )
    for batch in torch.from_numpy(batches):
        mean, std = network.run_members(inputs[batch])
        network.zero_grad()
        torch.autograd.backward(_beta_nll(mean, std, targets[batch]))
        optimiser.step()
        schedule.step()
    return network.eval()


def _new_ensemble(member_count: int, data: AugmentedWindows) -> tuple[Ensemble, Floats]:
    """Return an untrained ensemble that is scaled to the data, and the data's features."""
    quantiles_v = np.quantile(data.windows.voltage_v[:_LEVEL_SAMPLE_WINDOWS], _LEVEL_QUANTILES)
    evenly_spaced_v = np.linspace(quantiles_v[0], quantiles_v[-1] + _MIN_LEVEL_SPAN_V, VOLTAGE_LEVELS)
    # Quantiles alone would put every level on a plateau.
    levels_v = (quantiles_v + evenly_spaced_v) / 2
    features = curve_features(data.windows, levels_v.astype(np.float32))
    sample = np.ma.masked_invalid(features[:_SCALING_SAMPLE_WINDOWS])

    network = Ensemble(member_count)
    network.levels_v[:] = torch.from_numpy(levels_v)
    network.centre[:] = torch.from_numpy(sample.mean(axis=0).filled(0.0))
    network.scale[:] = torch.from_numpy(sample.std(axis=0).filled(1.0) + _ADDED_FEATURE_STD)
    network.label[:] = torch.tensor([data.labels.mean(), data.labels.std() + _ADDED_LABEL_STD])
    return network, features


def _draw_batches(
    source_curves: Ints, curves_by_member: Sequence[Mask], steps: int, rng: np.random.Generator
) -> Ints:
    """Draw window numbers, shaped (steps, members, batch), from the curves that each member may see."""
    batches = []
    for is_allowed in curves_by_member:
        allowed_windows = np.flatnonzero(is_allowed[source_curves].all(axis=0))
        batches.append(rng.choice(allowed_windows, (steps, _BATCH)))
    return np.stack(batches, axis=1)


def _beta_nll(mean: Tensor, std: Tensor, targets: Tensor) -> Tensor:
    """Return Seitzer et al.'s loss. Weighting by the spread keeps hard windows from being given up on."""
    negative_log_likelihood = ((mean - targets) / std) ** 2 / 2 + std.log()
    return (std.detach() * negative_log_likelihood).mean()
