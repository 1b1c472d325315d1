"""Vary the training charges as a cell that was not trained on might.

The constants were chosen by judgement.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from packsight_models.capacity.charge_curves import (
    CurveTable,
    CurveWindows,
    LabelledCurve,
    PartialChargeCurve,
)
from packsight_models.capacity.learned.features import BINS
from packsight_models.capacity.learned.relogging import relogged_copies
from packsight_models.capacity.learned.windows import WindowPositions, labels_of, random_windows, table_of
from packsight_models.numerics.arrays import Floats, Ints, Mask

_NOISE_DEGREES = 5
"""Perturbations follow Student's t with this many degrees of freedom, so that a few are large."""
_MAX_NOISE = 5
"""No perturbation is more than this many times its scale."""
_NO_TEMPERATURE_PROBABILITY = 0.3
"""This share of windows loses its temperature, so that the network also works without one."""
_BLEND_PROBABILITY = 0.9
_WHOLE_CHARGE_TOLERANCE = 0.06
"""A charge within this share of its capacity ran from empty to full, so it can be laid over another."""
_SAME_CAPACITY_TOLERANCE = 0.02
"""Two charges are blended only if their capacities differ by less than this share."""
_MAX_RESCALING = 0.2
"""A rescaled copy has up to this fraction more or less capacity."""
_RESCALED_COPIES = 1500
"""About this many copies are made in all, and at least one of each charge."""


@dataclass(frozen=True)
class Augmentation:
    """How far an unseen cell may differ, as scales of random noise. The field names are stored keys."""

    offset_v: float
    resistance_v: float
    """The resistance, as its voltage at 1C."""
    size: float
    """The logarithm of the capacity."""
    current: float
    """The logarithm of the current."""
    temperature_c: float
    blend: float
    """The position on the line to another cell of the same capacity, which lies at 1."""


AUGMENTATIONS = (
    Augmentation(offset_v=0.0007, resistance_v=0.001, size=0.005, current=0.01, temperature_c=1.0, blend=0.0),
    Augmentation(offset_v=0.004, resistance_v=0.01, size=0.02, current=0.3, temperature_c=10.0, blend=0.5),
    Augmentation(offset_v=0.012, resistance_v=0.04, size=0.035, current=0.5, temperature_c=20.0, blend=0.8),
)
"""The strengths that training chooses between.

Among a few cells the current and the temperature tell which cell it is, so the stronger two blur both.
"""


class AugmentedWindows(NamedTuple):
    windows: CurveWindows
    labels: Floats
    source_curves: Ints
    """The two curves that each window was made from, shaped (2, windows). They may be the same one."""


def augmented_windows(
    labelled: Sequence[LabelledCurve], count: int, augmentation: Augmentation, rng: np.random.Generator
) -> AugmentedWindows:
    """Draw random windows from various loggers' charges, blend them with other cells' and perturb them."""
    labelled, original_index = relogged_copies(labelled, rng)
    table = table_of(labelled)
    labels = labels_of(labelled)
    positions = random_windows(table, count, rng)
    windows = positions.cut_from(table, BINS)

    partner_index = positions.curve_index
    if augmentation.blend:
        _, group = np.unique([charge.group for charge in labelled], return_inverse=True)
        is_whole = np.abs(table.share - labels) < _WHOLE_CHARGE_TOLERANCE
        partner_index = _choose_partners(positions.curve_index, labels, is_whole, group, rng)
        partner_windows = _matching_positions(table, positions, partner_index).cut_from(table, BINS)
        windows = _blend(windows, partner_windows, rng.normal(0, augmentation.blend, (count, 1)))

    windows, window_labels = _perturb(windows, labels[positions.curve_index], augmentation, rng)
    source_curves = original_index[np.stack([positions.curve_index, partner_index])]
    return AugmentedWindows(windows, window_labels, source_curves)


def _choose_partners(
    curve_index: Ints, labels: Floats, is_whole: Mask, group: Ints, rng: np.random.Generator
) -> Ints:
    """For each window, choose another cell's whole charge of the same capacity, or else its own curve."""
    partner_group = rng.choice(np.unique(group), len(curve_index))
    is_drawn = rng.random(len(curve_index)) < _BLEND_PROBABILITY
    wants_partner = is_drawn & is_whole[curve_index] & (partner_group != group[curve_index])

    partner_index = curve_index.copy()
    for number in np.unique(group[is_whole]):
        candidates = np.flatnonzero(is_whole & (group == number))
        candidates = candidates[np.argsort(labels[candidates])]
        seeking = np.flatnonzero(wants_partner & (partner_group == number))
        sought_labels = labels[curve_index[seeking]]
        rank = np.interp(sought_labels, labels[candidates], np.arange(len(candidates)))
        nearest = candidates[rank.round().astype(int)]
        is_close = np.abs(labels[nearest] - sought_labels) < _SAME_CAPACITY_TOLERANCE
        partner_index[seeking[is_close]] = nearest[is_close]
    return partner_index


def _matching_positions(
    table: CurveTable, positions: WindowPositions, partner_index: Ints
) -> WindowPositions:
    """Return the windows that cover the same fractions of the partners' curves."""
    ratio = table.share[partner_index] / table.share[positions.curve_index]
    return WindowPositions(partner_index, positions.start_share * ratio, positions.length_share * ratio)


def _blend(windows: CurveWindows, partners: CurveWindows, weight: Floats) -> CurveWindows:
    """Move each window towards its partner, or away from it for a negative weight."""
    return replace(
        windows,
        c_rate=windows.c_rate * (partners.c_rate / windows.c_rate) ** weight.clip(-1, 1),
        voltage_v=windows.voltage_v + weight * (partners.voltage_v - windows.voltage_v),
    )


def _perturb(
    windows: CurveWindows, labels: Floats, augmentation: Augmentation, rng: np.random.Generator
) -> tuple[CurveWindows, Floats]:
    """Return the windows and labels of cells that differ at random in size, resistance and sensing."""
    noise = rng.standard_t(_NOISE_DEGREES, (5, len(labels))).clip(-_MAX_NOISE, _MAX_NOISE)
    offset_noise, resistance_noise, size_noise, current_noise, temperature_noise = noise
    loses_temperature = rng.random(len(labels)) < _NO_TEMPERATURE_PROBABILITY

    # A larger cell has the same curve over more charge.
    size_factor = np.exp(augmentation.size * size_noise)
    current_factor = np.exp(augmentation.current * current_noise)
    offset_v = augmentation.offset_v * offset_noise[:, None]
    resistive_v = augmentation.resistance_v * resistance_noise[:, None] * windows.c_rate
    temperature_c = windows.temperature_c + augmentation.temperature_c * temperature_noise
    perturbed = CurveWindows(
        share=windows.share * size_factor,
        c_rate=windows.c_rate * current_factor[:, None],
        voltage_v=windows.voltage_v + (offset_v + resistive_v),
        temperature_c=np.where(loses_temperature, np.nan, temperature_c),
    )
    return perturbed, labels * size_factor


def rescaled_copies(labelled: Sequence[LabelledCurve], rng: np.random.Generator) -> list[LabelledCurve]:
    """Copy each charge as cells of other sizes would take it: the same curve over more or less charge."""
    repeats = max(_RESCALED_COPIES // len(labelled), 1)
    return [
        _rescale(charge, rng.uniform(1 - _MAX_RESCALING, 1 + _MAX_RESCALING))
        for charge in list(labelled) * repeats
    ]


def _rescale(charge: LabelledCurve, factor: float) -> LabelledCurve:
    curve = charge.curve
    old_points = np.arange(len(curve.voltage_v))
    new_points = np.linspace(0, len(old_points) - 1, max(round(len(old_points) * factor), 2))
    rescaled = PartialChargeCurve(
        c_rate=np.interp(new_points, old_points, curve.c_rate),
        voltage_v=np.interp(new_points, old_points, curve.voltage_v),
        temperature_c=np.interp(new_points, old_points, curve.temperature_c),
    )
    return LabelledCurve(rescaled, charge.capacity_share * len(new_points) / len(old_points), charge.group)
