"""The default capacity network: a few small networks side by side, each giving a mean and a variance."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from packsight_models.capacity.charge_curves import CurveWindows, LabelledCurve
from packsight_models.capacity.learned.augment import Augmentation, varied_windows
from packsight_models.capacity.learned.features import FEATURES, LEVELS, curve_features
from packsight_models.numerics.arrays import Floats, Mask

LAYERS = 4
_WIDTHS = (FEATURES, 96, 64, 32, 2)
_BATCH, _STEPS, _WINDOWS, _RATE = 128, 8000, 150_000, 8e-3
_LEAST_STD = 0.02


class Ensemble(nn.Module):
    """Takes `curve_features`, and gives the capacity over rated capacity and its standard deviation."""

    levels_v: Tensor
    centre: Tensor
    scale: Tensor
    label: Tensor

    def __init__(self, members: int) -> None:
        super().__init__()
        shapes = list(pairwise(_WIDTHS))
        self.weights = nn.ParameterList(torch.randn(members, a, b) / a**0.5 for a, b in shapes)
        self.biases = nn.ParameterList(torch.zeros(members, 1, b) for _, b in shapes)
        for name, size in (("levels_v", LEVELS), ("centre", FEATURES), ("scale", FEATURES), ("label", 2)):
            self.register_buffer(name, torch.ones(size))

    def standardised(self, features: Tensor) -> Tensor:
        x = (features - self.centre) / self.scale
        return torch.where(torch.isnan(x), torch.zeros_like(x), x).clamp(-6, 6)

    def members(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """In the labels' standard deviations about their mean."""
        for number, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            x = (nn.functional.silu(x) if number else x) @ weight + bias
        return x[..., 0], nn.functional.softplus(x[..., 1]) + _LEAST_STD

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        means, stds = self.members(self.standardised(features))
        mean = means.mean(dim=0)
        std = (stds**2 + (means - mean) ** 2).mean(dim=0).sqrt()
        return self.label[0] + self.label[1] * mean, self.label[1] * std

    def only(self, members: Sequence[int]) -> "Ensemble":
        """A copy with these members, in which one may be named twice."""
        chosen = Ensemble(len(members))
        chosen.load_state_dict(
            {k: v[list(members)] if v.ndim == 3 else v for k, v in self.state_dict().items()}
        )
        return chosen


def train_ensemble(
    labelled: Sequence[LabelledCurve],
    seen: Sequence[Mask],
    variation: Augmentation,
    effort: float,
    draw: np.random.Generator,
    start: Ensemble | None = None,
    frozen: int = 0,
) -> Ensemble:
    """A member for each mask in `seen`, which marks the pieces that it may learn from."""
    windows, labels, made_of = varied_windows(
        labelled, max(round(_WINDOWS * min(effort, 1.0)), 5000), variation, draw
    )
    if start:
        network = start.only([number % len(start.weights[0]) for number in range(len(seen))])
        features = curve_features(windows, network.levels_v.numpy())
    else:
        network, features = _fresh(len(seen), windows, labels)
    x = network.standardised(torch.from_numpy(features))
    y = (torch.from_numpy(labels).float() - network.label[0]) / network.label[1]
    steps = max(round(_STEPS * effort), 20)
    rows = np.stack(
        [draw.choice(np.flatnonzero(mask[made_of].all(axis=0)), (steps, _BATCH)) for mask in seen], axis=1
    )
    learning = [part[k] for part in (network.weights, network.biases) for k in range(frozen, LAYERS)]
    optimiser = torch.optim.AdamW(learning, weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, _RATE / (4 if start else 1), total_steps=steps, pct_start=0.1
    )
    for batch in torch.from_numpy(rows):
        mean, std = network.members(x[batch])
        # Weighting by the spread keeps hard windows from being given up on (Seitzer et al.'s beta-NLL).
        loss = (std.detach() * (((mean - y[batch]) / std) ** 2 / 2 + std.log())).mean()
        network.zero_grad()
        torch.autograd.backward(loss)
        optimiser.step()
        schedule.step()
    return network.eval()


def _fresh(members: int, windows: CurveWindows, labels: Floats) -> tuple[Ensemble, Floats]:
    network = Ensemble(members)
    spread_v = np.quantile(windows.voltage_v[:5000], np.linspace(0.005, 0.995, LEVELS))
    # Half by the charge that lies between them and half evenly, so that a plateau does not take them all.
    levels_v = (spread_v + np.linspace(spread_v[0], spread_v[-1] + 1e-3, LEVELS)) / 2
    features = curve_features(windows, levels_v.astype(np.float32))
    known = np.ma.masked_invalid(features[:10_000])
    network.levels_v[:] = torch.from_numpy(levels_v)
    network.centre[:] = torch.from_numpy(known.mean(axis=0).filled(0.0))
    network.scale[:] = torch.from_numpy(known.std(axis=0).filled(1.0) + 0.01)
    network.label[:] = torch.tensor([labels.mean(), labels.std() + 0.005])
    return network, features
