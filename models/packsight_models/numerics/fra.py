"""The fast recursive algorithm: choose the few columns of a regression that explain the most.

Li, Peng and Irwin's forward selection, as chapters 3 and 4 of Li's thesis use it. Each step takes the
column that lowers the squared error most, and then removes it from all the others, with no matrix inverted.
"""

import numpy as np

from packsight_models.numerics.arrays import Floats

_DEPENDENT = 1e-11


def select_terms(gram: Floats, moment: Floats, most: int, first: tuple[int, ...] = ()) -> list[int]:
    """Up to `most` columns of X in the order chosen, given X'X and X'Y. Those in `first` are forced."""
    gram, moment = gram.astype(float), moment.reshape(len(gram), -1).astype(float)
    floor = _DEPENDENT * np.diag(gram)
    chosen: list[int] = []
    while len(chosen) < most:
        left = np.diag(gram)
        free = left > floor
        free[chosen] = False
        if not free.any():
            break
        gain = np.where(free, (moment**2).sum(axis=1) / np.where(free, left, 1.0), -1.0)
        best = first[len(chosen)] if len(chosen) < len(first) else int(gain.argmax())
        chosen.append(best)
        along = gram[best] / gram[best, best]
        moment -= np.outer(along, moment[best])
        gram -= np.outer(along, gram[best])
    return chosen
