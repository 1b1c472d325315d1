"""Rank the columns that could be one signal. The weights were chosen by judgement."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from packsight_ingest.importing.inference import vocabulary
from packsight_ingest.importing.inference.names import ColumnName
from packsight_ingest.importing.inference.sample import Column

_POINTS_BY_WORD = {
    vocabulary.PACK: 2.5,
    vocabulary.BATTERY: 2.0,
    vocabulary.UNPROCESSED: 1.0,
    vocabulary.PROCESSED: -3.0,
    vocabulary.AVERAGE: -0.5,
    vocabulary.CHARGE: -0.5,
    vocabulary.DISCHARGE: -0.5,
    vocabulary.OTHER_DEVICE: -2.0,
}
_POINTS_PER_UNKNOWN_WORD = -0.5
_POINTS_FOR_NUMBER = -1.0
"""`Battery 2 current` is a part's, where `Battery current` is the whole's."""
_POINTS_FOR_REPEAT = -1.0
_POINTS_FOR_ONLY_ZEROS = -6.0
_MIN_LEAD = 0.4
"""A column that leads by less is no clear choice."""

_MAX_RELATIVE_DIFFERENCE = 0.05
_MIN_AGREEING_CORRELATION = 0.95
_MIN_CORRELATED_ROWS = 10


def name_score(name: ColumnName) -> float:
    """Score how surely a name means the whole traction battery's own reading."""
    score = sum(points for pattern, points in _POINTS_BY_WORD.items() if name.says(pattern))
    score += _POINTS_PER_UNKNOWN_WORD * len(name.unknown_words)
    if re.search(r"\(\d+\)$", name.text):
        return score + _POINTS_FOR_REPEAT
    return score + _POINTS_FOR_NUMBER * name.has_number


def leaders(
    columns: Sequence[Column], extra_points: Callable[[Column], float] = lambda column: 0.0
) -> list[Column]:
    """Return the best column, followed by any that score as well and hold other values."""
    scores = {
        column.index: name_score(column.name)
        + extra_points(column)
        + _POINTS_FOR_ONLY_ZEROS * (not column.typical)
        for column in columns
    }
    ranked = sorted(columns, key=lambda column: -scores[column.index])
    close = [column for column in ranked[1:] if scores[ranked[0].index] - scores[column.index] < _MIN_LEAD]
    return ranked[:1] + [column for column in close if not _agree(ranked[0], column)]


def step_correlation(first: Column, second: Column) -> float:
    """Return how closely two columns change together from row to row, whatever the sign, from 0 to 1."""
    is_finite = np.isfinite(first.values)
    first_steps = np.diff(first.values[is_finite])
    second_steps = np.diff(second.at_rows_of(first)[is_finite])
    with np.errstate(all="ignore"):
        correlation = first_steps @ second_steps / np.linalg.norm(first_steps) / np.linalg.norm(second_steps)
    return (
        float(abs(correlation))
        if len(first_steps) >= _MIN_CORRELATED_ROWS and np.isfinite(correlation)
        else 0.0
    )


def _agree(first: Column, second: Column) -> bool:
    """Tell whether two columns are the same reading, perhaps in another unit or with another sign."""
    difference = np.nanmedian(np.abs(np.abs(first.values) - np.abs(second.at_rows_of(first))))
    is_same_size = difference <= _MAX_RELATIVE_DIFFERENCE * first.typical
    has_other_unit = (
        first.name.unit_spellings != second.name.unit_spellings and first.name.words == second.name.words
    )
    return bool(is_same_size) or (
        has_other_unit and step_correlation(first, second) > _MIN_AGREEING_CORRELATION
    )
