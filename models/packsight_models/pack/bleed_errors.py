"""Take out of the cell voltages the error that a passive balancer's bleed currents put into them.

A bleed current flows in the wires that also sense the cells. It lowers one reading and raises those beside
it, by as much as 5 mV in a Nissan Leaf. That is as large as the first weeks of a leak.
"""

from dataclasses import dataclass, field

import numpy as np

from packsight_models.numerics.arrays import Floats

# These constants were chosen by judgement, and tried on the public logs of a Nissan Leaf.
_REACH = 3
"""A flag may disturb the readings of this many cells on each side."""
_FLAGS = 2 * _REACH + 1

_POSITIONS = 2
"""Odd and even cells get errors of their own, since a monitor chip may order its flags in pairs."""

_MAX_STEP_V = 0.015
"""A larger change of one reading between rows is the load's or a glitch, and is clipped to this."""

_PRIOR_SWITCHES = 20.0
"""The errors are taken to be 0 with the weight of this many switches of a flag."""


@dataclass
class BleedErrors:
    """The normal equations for the error that each nearby flag gives a reading, by the cell's position."""

    gram: Floats = field(default_factory=lambda: np.zeros((_POSITIONS, _FLAGS, _FLAGS)))
    moments: Floats = field(default_factory=lambda: np.zeros((_POSITIONS, _FLAGS)))

    def learn(self, cell_v: Floats, flags: Floats) -> None:
        """Regress the readings' steps on the flags' switches. Both arrays are shaped (rows, cells).

        Levels would not do, since a cell is bled because it is truly high. Its SoC cannot step, though.
        """
        switches = np.nan_to_num(np.diff(flags, axis=0))
        rows = np.flatnonzero(switches.any(axis=1))
        step_v = cell_v[rows + 1] - cell_v[rows]
        is_complete = np.isfinite(step_v).all(axis=1)
        step_v = step_v[is_complete]
        step_v = np.clip(step_v - np.median(step_v, axis=1, keepdims=True), -_MAX_STEP_V, _MAX_STEP_V)
        nearby = _nearby(switches[rows[is_complete]])
        for position in range(_POSITIONS):
            regressors = nearby[:, position::_POSITIONS]
            # What all cells share cannot be told from a change of the load.
            regressors = (regressors - regressors.mean(axis=1, keepdims=True)).reshape(-1, _FLAGS)
            self.gram[position] += regressors.T @ regressors
            self.moments[position] += regressors.T @ step_v[:, position::_POSITIONS].ravel()

    def removed_from(self, cell_v: Floats, flags: Floats) -> Floats:
        """Return the voltages as they would have been read with the balancer off."""
        nearby = _nearby(np.nan_to_num(flags))
        corrected_v = cell_v.copy()
        for position in range(_POSITIONS):
            gram = self.gram[position] + _PRIOR_SWITCHES * np.eye(_FLAGS)
            error_v = np.linalg.solve(gram, self.moments[position]).astype(flags.dtype)
            corrected_v[:, position::_POSITIONS] -= nearby[:, position::_POSITIONS] @ error_v
        return corrected_v


def _nearby(flags: Floats) -> Floats:
    """Return a view of the flags around each cell, shaped (rows, cells, `_FLAGS`)."""
    padded = np.pad(flags, ((0, 0), (_REACH, _REACH)))
    return np.lib.stride_tricks.sliding_window_view(padded, _FLAGS, axis=1)
