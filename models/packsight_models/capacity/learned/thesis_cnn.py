"""The convolutional network (CNN) for capacity in chapter 4 of Li's thesis, with its training and transfer.

The thesis is Yihuan Li, "Hybrid battery state estimation framework and advanced algorithm development".
"""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from packsight_models.capacity.charge_curves import LabelledCurve
from packsight_models.capacity.learned.features import IMAGE_BINS, images
from packsight_models.capacity.learned.windows import sliding_windows, table_of
from packsight_models.protocol.errors import InputError

# The architecture of the thesis's Table 4.1.
LAYER_COUNT = 6
_CHANNELS = (3, 16, 32, 16, 16)
_POOLED_CONVOLUTIONS = 2
_FLATTENED_WIDTH = 144
_HIDDEN_WIDTH = 50

# The thesis's training.
_BATCH = 128
_MAX_EPOCHS = 80
_PATIENCE_EPOCHS = 5
_LEARNING_RATE = 1e-3
_TRANSFER_LEARNING_RATE = 1e-4

# The rest were chosen by judgement.
_TRAINING_SHARE = 0.7
"""The share of charges that is trained on. The others decide when to stop."""
_MAX_WINDOWS = 9000
_MIN_WINDOWS = 10
_MIN_CHARGES = 4
_MIN_RANGE = 0.01
"""Keeps a constant channel or label from being divided by zero."""
_TUNED_RISE_GAIN = 8.0
"""The voltage rises little within one window, so the tuned network sees that rise magnified by this."""
_TUNED_PEAK_RATE_FACTOR = 6.0

_VOLTAGE_CHANNEL = 1
_CHARGE_CHANNEL = 2


class ThesisCnn(nn.Module):
    """Maps `images` to the capacity share. The attributes' names are the names of a stored model's arrays."""

    middle: Tensor
    """The middle of each channel's range in training."""
    reach: Tensor
    """Half of that range."""
    label: Tensor
    """The middle and half the range of the labels."""
    rise: Tensor
    """The gain with which each channel also gets the voltage's rise about its mean. It is 0 in the thesis."""
    kept: Tensor
    """The outputs of the convolutions that pruning has left to the dense layers."""

    def __init__(self, flattened_width: int = _FLATTENED_WIDTH, hidden_width: int = _HIDDEN_WIDTH) -> None:
        super().__init__()
        self.convolutions = nn.ModuleList(
            nn.Conv2d(inputs, outputs, kernel_size=2) for inputs, outputs in pairwise(_CHANNELS)
        )
        self.hidden = nn.Linear(flattened_width, hidden_width)
        self.out = nn.Linear(hidden_width, 1)
        for name, parameter in self.named_parameters():
            if name.endswith("bias"):
                nn.init.zeros_(parameter)
            else:
                nn.init.xavier_uniform_(parameter)
        self.register_buffer("middle", torch.zeros(3, 1, 1))
        self.register_buffer("reach", torch.ones(3, 1, 1))
        self.register_buffer("label", torch.tensor([0.0, 1.0]))
        self.register_buffer("rise", torch.zeros(3, 1, 1))
        self.register_buffer("kept", torch.arange(flattened_width))

    def dense_inputs(self, image: Tensor) -> Tensor:
        """Run the convolutions, and return those of their outputs that the dense layers take."""
        values = (image - self.middle) / self.reach
        voltage = values[:, _VOLTAGE_CHANNEL : _VOLTAGE_CHANNEL + 1]
        values = values + self.rise * (voltage - voltage.mean((2, 3), keepdim=True))
        for number, convolution in enumerate(self.convolutions):
            if number < _POOLED_CONVOLUTIONS:
                values = nn.functional.max_pool2d(convolution(values), 2).relu()
            else:
                values = convolution(nn.functional.pad(values, (0, 1, 0, 1))).relu()
        return values.flatten(1).index_select(1, self.kept)

    def forward(self, image: Tensor) -> Tensor:
        hidden = self.hidden(self.dense_inputs(image)).relu()
        scaled_share: Tensor = self.out(hidden)[:, 0]
        return self.label[0] + self.label[1] * scaled_share

    @property
    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters())

    @property
    def dense_flops(self) -> int:
        """The multiplications and additions in the two dense layers, for one image."""
        return 2 * (self.hidden.weight.numel() + self.out.weight.numel())


class LabelledImages(NamedTuple):
    images: Tensor
    labels: Tensor
    is_validation: Tensor


def labelled_images(
    labelled: Sequence[LabelledCurve], window_share: float, rng: np.random.Generator
) -> LabelledImages:
    """Cut the charges into images, and set aside all the images of some charges for validation."""
    table = table_of(labelled)
    windows = sliding_windows(table, window_share, min_share=window_share)
    window_count = len(windows.curve_index)
    if window_count < _MIN_WINDOWS or len(np.unique(windows.curve_index)) < _MIN_CHARGES:
        raise InputError(
            f"Too few charges take in {window_share:.0%} of rated capacity. Give a shorter --window."
        )

    windows = windows.select(rng.permutation(window_count)[:_MAX_WINDOWS])
    shuffled_curves = rng.permutation(np.unique(windows.curve_index))
    validation_curves = shuffled_curves[round(_TRAINING_SHARE * len(shuffled_curves)) :]
    return LabelledImages(
        images=torch.from_numpy(images(windows.cut_from(table, IMAGE_BINS))),
        labels=torch.tensor([labelled[index].capacity_share for index in windows.curve_index]),
        is_validation=torch.from_numpy(np.isin(windows.curve_index, validation_curves)),
    )


def train_cnn(
    data: LabelledImages,
    effort: float,
    start: ThesisCnn | None = None,
    frozen_layers: int = 0,
    tuned: bool = False,
) -> ThesisCnn:
    """Train the CNN, and return it as it was at its best epoch on the validation images.

    Args:
        data: The images and their labels.
        effort: Scales the most epochs.
        start: A network to transfer from, which is not changed.
        frozen_layers: How many of the first layers keep their weights.
        tuned: Depart from the thesis: the network sees the voltage's rise, and its learning rate makes one
            whole
            cycle with no early stop.
    """
    network = copy.deepcopy(start) if start else _new_cnn(data.images, tuned)
    lowest, highest = data.labels.aminmax()
    network.label[:] = torch.stack([lowest + highest, highest - lowest + _MIN_RANGE]) / 2
    for number, layer in enumerate([*network.convolutions, network.hidden, network.out]):
        layer.requires_grad_(number >= frozen_layers)
    # Convolutions on a CPU are quicker in this layout.
    data = data._replace(images=data.images.contiguous(memory_format=torch.channels_last))
    training_rows = torch.where(~data.is_validation)[0]

    learning_rate = _TRANSFER_LEARNING_RATE if start else _LEARNING_RATE
    trainable = [parameter for parameter in network.parameters() if parameter.requires_grad]
    optimiser = torch.optim.Adam(trainable, learning_rate, fused=True)
    epochs = max(round(_MAX_EPOCHS * effort), 1)
    schedule = None
    if tuned:
        steps = epochs * len(torch.split(training_rows, _BATCH)) + 1
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimiser, _TUNED_PEAK_RATE_FACTOR * learning_rate, steps
        )

    best_network = network
    best_error = np.inf
    epochs_since_best = 0
    for _ in range(epochs):
        _train_epoch(network, data, training_rows, optimiser, schedule)
        error = _validation_error(network, data)
        epochs_since_best += 1
        if error < best_error:
            best_network = copy.deepcopy(network)
            best_error = error
            epochs_since_best = 0
        elif epochs_since_best == _PATIENCE_EPOCHS and not tuned:
            break
    return best_network.eval()


def _new_cnn(training_images: Tensor, tuned: bool) -> ThesisCnn:
    """Return an untrained network that scales each channel of these images to between -1 and 1."""
    network = ThesisCnn()
    lowest = training_images.amin((0, 2, 3))
    highest = training_images.amax((0, 2, 3))
    network.middle[:, 0, 0] = (lowest + highest) / 2
    network.reach[:, 0, 0] = ((highest - lowest) / 2).clamp(min=_MIN_RANGE)
    if tuned:
        # The charge's channel is the same in every window, so it is free to carry the rise.
        network.rise[_CHARGE_CHANNEL] = _TUNED_RISE_GAIN
    return network


def _train_epoch(
    network: ThesisCnn,
    data: LabelledImages,
    training_rows: Tensor,
    optimiser: torch.optim.Optimizer,
    schedule: torch.optim.lr_scheduler.LRScheduler | None,
) -> None:
    shuffled_rows = training_rows[torch.randperm(len(training_rows))]
    for batch in torch.split(shuffled_rows, _BATCH):
        scaled_errors = (network(data.images[batch]) - data.labels[batch]) / network.label[1]
        optimiser.zero_grad()
        torch.autograd.backward((scaled_errors**2).mean())
        optimiser.step()
        if schedule:
            schedule.step()


def _validation_error(network: ThesisCnn, data: LabelledImages) -> float:
    with torch.no_grad():
        errors = network(data.images[data.is_validation]) - data.labels[data.is_validation]
    return float((errors**2).mean())
