"""The fast recursive algorithm (FRA): choose the few columns of a regression that explain the most.

This is Li, Peng and Irwin's forward selection, as chapters 3 and 4 of Yihuan Li's thesis use it.
"""

import numpy as np

from packsight_models.numerics.arrays import Floats

_MIN_INDEPENDENT_SHARE = 1e-11
"""A column with less than this share of its squared norm left is a combination of those already chosen.

The value was chosen by judgement, to lie well above rounding error.
"""


def select_terms(gram: Floats, moment: Floats, max_terms: int, forced: tuple[int, ...] = ()) -> list[int]:
    """Choose columns of X one at a time to explain Y (docs/methods/least-squares.md, eq. 4 and 5).

    Each step takes the column that lowers the squared error most, and then projects it out of all the
    others. No matrix is inverted.

    Args:
        gram: X'X.
        moment: X'Y, for one target or with a column for each of several.
        max_terms: How many columns to choose. Fewer are chosen if the rest depend on them.
        forced: Columns to take first, whatever they explain.

    Returns:
        The indices of the columns, in the order in which they were chosen.
    """
    gram = gram.astype(float)
    moment = moment.reshape(len(gram), -1).astype(float)
    min_squared_norm = _MIN_INDEPENDENT_SHARE * np.diag(gram)
    chosen: list[int] = []
    while len(chosen) < max_terms:
        squared_norm = np.diag(gram)
        is_candidate = squared_norm > min_squared_norm
        is_candidate[chosen] = False
        if not is_candidate.any():
            break

        if len(chosen) < len(forced):
            column = forced[len(chosen)]
        else:
            candidates = np.flatnonzero(is_candidate)
            error_reduction = (moment[candidates] ** 2).sum(axis=1) / squared_norm[candidates]
            column = int(candidates[error_reduction.argmax()])
        chosen.append(column)

        projection = gram[column] / gram[column, column]
        moment -= np.outer(projection, moment[column])
        gram -= np.outer(projection, gram[column])
    return chosen
