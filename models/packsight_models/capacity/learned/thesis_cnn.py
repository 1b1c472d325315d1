"""The convolutional network of Li's thesis (Table 4.1), with its training and transfer."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from packsight_models.capacity.charge_curves import CurveTable, LabelledCurve
from packsight_models.capacity.learned.features import IMAGE_BINS, OVERLAP, images
from packsight_models.protocol.errors import InputError

LAYERS = 6
_FLAT, _HIDDEN = 144, 50
_BATCH, _EPOCHS, _PATIENCE, _TRAINING_SHARE = 128, 80, 5, 0.7
_RATE, _TRANSFER_RATE = 1e-3, 1e-4
_RISE_GAIN, _TUNED_RATE = 8.0, 6.0
_MOST_WINDOWS, _FEWEST_WINDOWS = 9000, 10


class ThesisCnn(nn.Module):
    """Takes `images`. `kept` names the convolutions' outputs that pruning has left to the dense layers."""

    middle: Tensor
    reach: Tensor
    label: Tensor
    kept: Tensor
    rise: Tensor
    """Puts the voltage's rise about its mean into the charge's channel, which is alike in all windows."""

    def __init__(self, flat: int = _FLAT, hidden: int = _HIDDEN) -> None:
        super().__init__()
        self.convolutions = nn.ModuleList(
            nn.Conv2d(a, b, 2) for a, b in ((3, 16), (16, 32), (32, 16), (16, 16))
        )
        self.hidden, self.out = nn.Linear(flat, hidden), nn.Linear(hidden, 1)
        for name, parameter in self.named_parameters():
            nn.init.zeros_(parameter) if name.endswith("bias") else nn.init.xavier_uniform_(parameter)
        self.register_buffer("middle", torch.zeros(3, 1, 1))
        self.register_buffer("reach", torch.ones(3, 1, 1))
        self.register_buffer("label", torch.tensor([0.0, 1.0]))
        self.register_buffer("rise", torch.zeros(3, 1, 1))
        self.register_buffer("kept", torch.arange(flat))

    def flattened(self, image: Tensor) -> Tensor:
        x = (image - self.middle) / self.reach
        x = x + self.rise * (x[:, 1:2] - x[:, 1:2].mean((2, 3), keepdim=True))
        for number, convolution in enumerate(self.convolutions):
            if number < 2:
                x = nn.functional.max_pool2d(convolution(x), 2).relu()
            else:
                x = convolution(nn.functional.pad(x, (0, 1, 0, 1))).relu()
        return x.flatten(1).index_select(1, self.kept)

    def forward(self, image: Tensor) -> Tensor:
        found: Tensor = (
            self.label[0] + self.label[1] * self.out(self.hidden(self.flattened(image)).relu())[:, 0]
        )
        return found

    @property
    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters())

    @property
    def dense_flops(self) -> int:
        return 2 * (self.hidden.weight.numel() + self.out.weight.numel())


def labelled_images(
    labelled: Sequence[LabelledCurve], share: float, draw: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Images and their labels, and which are for validation. A charge's windows all fall on one side."""
    table = CurveTable([item.piece for item in labelled])
    which, start, own = table.spread(share, OVERLAP, share)
    if len(which) < _FEWEST_WINDOWS or len(set(which)) < 4:
        raise InputError(f"Too few charges take in {share:.0%} of rated capacity. Give a shorter --window.")
    rows = draw.permutation(len(which))[:_MOST_WINDOWS]
    charges = draw.permutation(np.unique(which[rows]))
    return (
        torch.from_numpy(images(table.cut(which[rows], start[rows], own[rows], IMAGE_BINS))),
        torch.tensor([labelled[k].capacity_share for k in which[rows]]),
        torch.from_numpy(np.isin(which[rows], charges[round(_TRAINING_SHARE * len(charges)) :])),
    )


def train_cnn(
    x: Tensor,
    y: Tensor,
    validating: Tensor,
    effort: float,
    start: ThesisCnn | None = None,
    frozen: int = 0,
    tuned: bool = False,
) -> ThesisCnn:
    """With `start`, its first `frozen` layers stay as they are.

    `tuned` departs from the thesis: the network sees the voltage's rise, and its rate makes one whole cycle.
    """
    network = copy.deepcopy(start) if start else ThesisCnn()
    if not start:
        low, high = x.amin((0, 2, 3)), x.amax((0, 2, 3))
        network.middle[:, 0, 0], network.reach[:, 0, 0] = (low + high) / 2, ((high - low) / 2).clamp(min=0.01)
        network.rise[2] = _RISE_GAIN * tuned
    network.label[:] = torch.stack([y.min() + y.max(), y.max() - y.min() + 0.01]) / 2
    for number, layer in enumerate([*network.convolutions, network.hidden, network.out]):
        layer.requires_grad_(number >= frozen)
    x = x.contiguous(memory_format=torch.channels_last)
    learning = [parameter for parameter in network.parameters() if parameter.requires_grad]
    optimiser = torch.optim.Adam(learning, _TRANSFER_RATE if start else _RATE, fused=True)
    training, best, best_error, waited = torch.where(~validating)[0], network, np.inf, 0
    epochs, top_rate = max(round(_EPOCHS * effort), 1), _TUNED_RATE * optimiser.defaults["lr"]
    steps = epochs * len(torch.split(training, _BATCH)) + 1
    cycle = torch.optim.lr_scheduler.OneCycleLR(optimiser, top_rate, steps) if tuned else None
    for _ in range(epochs):
        for batch in torch.split(training[torch.randperm(len(training))], _BATCH):
            optimiser.zero_grad()
            torch.autograd.backward((((network(x[batch]) - y[batch]) / network.label[1]) ** 2).mean())
            optimiser.step()
            if cycle:
                cycle.step()
        with torch.no_grad():
            error = float(((network(x[validating]) - y[validating]) ** 2).mean())
        waited += 1
        if error < best_error:
            best, best_error, waited = copy.deepcopy(network), error, 0
        elif waited == _PATIENCE and not tuned:
            break
    return best.eval()
