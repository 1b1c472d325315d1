"""Draw windows for training, and vary them as a cell that was not trained on might."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from packsight_models.capacity.charge_curves import (
    CurveTable,
    CurveWindows,
    LabelledCurve,
    PartialChargeCurve,
)
from packsight_models.capacity.learned.features import BINS, MAX_WINDOW_SHARE, MIN_WINDOW_SHARE
from packsight_models.numerics.arrays import Floats, Ints, Mask

_AT_AN_END = 0.12
_STRETCH, _STRETCHED = 0.2, 1500
_UNMEASURED, _BLENDED = 0.3, 0.9
# A charge within this of its capacity ran from empty to full, so two of them can be laid over each other.
_WHOLE_SHARE, _SAME_CAPACITY = 0.06, 0.02


@dataclass(frozen=True)
class Augmentation:
    """How a cell that was not trained on may differ, as standard deviations."""

    offset_v: float
    resistance_v: float
    """The voltage at 1C."""
    size: float
    current: float
    temperature_c: float
    blend: float
    """Along the line to another cell of the same capacity, which lies at 1."""


# Among a few cells the current and the temperature tell which cell it is, so the wider ones blur both.
AUGMENTATIONS = (
    Augmentation(0.0007, 0.001, 0.005, 0.01, 1.0, 0.0),
    Augmentation(0.004, 0.01, 0.02, 0.3, 10.0, 0.5),
    Augmentation(0.012, 0.04, 0.035, 0.5, 20.0, 0.8),
)


def draw_windows(table: CurveTable, count: int, draw: np.random.Generator) -> tuple[Ints, Floats, Floats]:
    """As `cut` takes them: of every length, anywhere in the pieces and often at one of their ends."""
    which = draw.choice(np.flatnonzero(table.share >= MIN_WINDOW_SHARE), count)
    share = draw.uniform(MIN_WINDOW_SHARE, np.minimum(table.share[which], MAX_WINDOW_SHARE))
    along = np.clip(draw.uniform(-_AT_AN_END, 1 + _AT_AN_END, count), 0, 1)
    return which, along * (table.share[which] - share), share


def varied_windows(
    labelled: Sequence[LabelledCurve], count: int, variation: Augmentation, draw: np.random.Generator
) -> tuple[CurveWindows, Floats, Ints]:
    """The windows, their labels, and the two pieces that each was made from."""
    table, labels = (
        CurveTable([item.piece for item in labelled]),
        np.array([i.capacity_share for i in labelled]),
    )
    which, start, share = draw_windows(table, count, draw)
    windows, other = table.cut(which, start, share, BINS), which
    if variation.blend:
        group = np.unique([item.group for item in labelled], return_inverse=True)[1]
        other = _partners(which, labels, np.abs(table.share - labels) < _WHOLE_SHARE, group, draw)
        ratio, along = table.share[other] / table.share[which], draw.normal(0, variation.blend, (count, 1))
        theirs = table.cut(other, start * ratio, share * ratio, BINS)
        windows = replace(
            windows,
            c_rate=windows.c_rate * (theirs.c_rate / windows.c_rate) ** along.clip(-1, 1),
            voltage_v=windows.voltage_v + along * (theirs.voltage_v - windows.voltage_v),
        )
    return *_varied(windows, labels[which], variation, draw), np.stack([which, other])


def stretched(labelled: Sequence[LabelledCurve], draw: np.random.Generator) -> list[LabelledCurve]:
    """Each charge as cells of other capacities would take it: the same curve over more charge, or less."""
    copies = []
    for item in [*labelled] * max(_STRETCHED // len(labelled), 1):
        piece, points = item.piece, len(item.piece.voltage_v)
        along = np.linspace(0, points - 1, max(round(points * draw.uniform(1 - _STRETCH, 1 + _STRETCH)), 2))
        columns = (piece.c_rate, piece.voltage_v, piece.temperature_c)
        longer = PartialChargeCurve(*(np.interp(along, np.arange(points), values) for values in columns))
        copies.append(replace(item, piece=longer, capacity_share=item.capacity_share * len(along) / points))
    return copies


def _partners(which: Ints, labels: Floats, whole: Mask, group: Ints, draw: np.random.Generator) -> Ints:
    """For some of the pieces, a whole charge of another cell of that capacity; else the piece itself."""
    other, chosen = which.copy(), draw.choice(np.unique(group), len(which))
    wanted = whole[which] & (chosen != group[which]) & (draw.random(len(which)) < _BLENDED)
    for k in np.unique(group[whole]):
        theirs = np.flatnonzero(whole & (group == k))
        theirs, rows = theirs[np.argsort(labels[theirs])], np.flatnonzero(wanted & (chosen == k))
        nearest = theirs[
            np.interp(labels[which[rows]], labels[theirs], np.arange(len(theirs))).round().astype(int)
        ]
        other[rows] = np.where(
            np.abs(labels[nearest] - labels[which[rows]]) < _SAME_CAPACITY, nearest, which[rows]
        )
    return other


def _varied(
    windows: CurveWindows, labels: Floats, variation: Augmentation, draw: np.random.Generator
) -> tuple[CurveWindows, Floats]:
    """A larger cell has the same curve over more charge; another has more resistance, or is read warmer."""
    offset, resistance, size, current, heat = draw.standard_t(5, (5, len(labels))).clip(-5, 5)
    size = np.exp(variation.size * size)
    shift_v = (
        variation.offset_v * offset[:, None] + variation.resistance_v * resistance[:, None] * windows.c_rate
    )
    heat_c = windows.temperature_c + variation.temperature_c * heat
    varied = replace(
        windows,
        share=windows.share * size,
        c_rate=windows.c_rate * np.exp(variation.current * current)[:, None],
        voltage_v=windows.voltage_v + shift_v,
        temperature_c=np.where(draw.random(len(labels)) < _UNMEASURED, np.nan, heat_c),
    )
    return varied, labels * size
