"""Search for the electrodes and the losses that best explain an early and a present curve."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from packsight_models.calibration.degradation.curve_points import CurvePoints
from packsight_models.calibration.degradation.half_cell_model import (
    HalfCellModel,
    losses_of,
    top_shares_of,
    with_other_anode,
)
from packsight_models.cell.half_cells import ELECTRODE_PAIRS
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.nameplate import Chemistry

# These constants were chosen by judgement.
_FIRST_LITHIUM = (0.95, 0.82)
"""The guesses of the early lithium over the cathode's capacity: for a young pack, and for a worn one."""

_SCOUTING_EVALUATIONS = 8
_KEPT_GUESSES = 2
"""Every guess gets this many evaluations of the model, and only so many of the best then go on."""

_ANODE_CHANGES = ((0.0, -0.12), (0.0, 0.12), (-0.15, -0.15), (0.15, 0.15))
"""Graphite's steps are small, and a fit may match the wrong one. So it is tried again with these anodes."""

_MIN_LFP_TOP_SHARE = 0.96
"""An LFP curve ends in the cathode's knee. A fit that bends the plateau into that knee is a false one."""

_MAX_EVALUATIONS = 60
_COST_TOLERANCE = 2e-3


@dataclass(frozen=True)
class HalfCellFit:
    """One local optimum."""

    model: HalfCellModel
    unknowns: Floats
    cost: float
    """The sum of the squared residuals, those of the priors included."""
    has_converged: bool

    def losses(self) -> tuple[Floats, Floats]:
        """Return the fractions lost of the cathode, the anode and the lithium, and their errors."""
        jacobian = self.model.jacobian(self.unknowns)
        return losses_of(self.unknowns, linalg.inv(jacobian.T @ jacobian))


def fit_half_cells(points: CurvePoints, chemistry: Chemistry, first_loss: float) -> list[HalfCellFit]:
    """Return the optima that several guesses lead to. One that did not converge is left out.

    Args:
        points: The two curves.
        chemistry: Chooses the generic electrodes that are tried.
        first_loss: A guess of the lithium that was lost, as a fraction.
    """
    models = [HalfCellModel(points, cathode, anode) for cathode, anode in ELECTRODE_PAIRS[chemistry]]
    scouts = [
        _descend(model, model.first_guess(lithium, first_loss), _SCOUTING_EVALUATIONS)
        for model in models
        for lithium in _FIRST_LITHIUM
    ]
    scouts.sort(key=lambda fit: fit.cost)
    fits = [_descend(scout.model, scout.unknowns, _MAX_EVALUATIONS) for scout in scouts[:_KEPT_GUESSES]]

    best = min(fits, key=lambda fit: fit.cost)
    for early_change, now_change in _ANODE_CHANGES:
        guess = with_other_anode(best.unknowns, early_change, now_change)
        fits.append(_descend(best.model, guess, _MAX_EVALUATIONS))
    if chemistry is Chemistry.LFP:
        fits = [fit for fit in fits if top_shares_of(fit.unknowns).min() >= _MIN_LFP_TOP_SHARE]
    return [fit for fit in fits if fit.has_converged]


def _descend(model: HalfCellModel, guess: Floats, max_evaluations: int) -> HalfCellFit:
    solution = optimize.least_squares(
        model.residuals,
        guess,
        model.jacobian,
        method="lm",
        x_scale=1.0,
        ftol=_COST_TOLERANCE,
        max_nfev=max_evaluations,
    )
    return HalfCellFit(model, np.asarray(solution.x), 2 * float(solution.cost), solution.success)
