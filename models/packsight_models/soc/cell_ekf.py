"""An extended Kalman filter for every cell of a pack at once, on one shared model.

Each cell has two states: its SoC, and a slowly decaying voltage that the model does not explain.
The cells share the current, so all that depends on it is worked out once a row, by the caller.
"""

from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel

_ZERO, _ONE = np.float32(0.0), np.float32(1.0)


@dataclass(frozen=True)
class SharedSteps:
    """What each row does to every cell."""

    soc_step: Floats
    soc_variance: Floats
    """Added to the variance of the SoC."""
    keep: Floats
    """The share of the unexplained voltage that outlasts the step."""
    unexplained_variance_v2: Floats
    overpotential_v: Floats
    """Everything in the terminal voltage besides the OCV."""
    voltage_variance_v2: Floats

    def matrix(self) -> Floats:
        return np.stack(list(vars(self).values()), axis=1, dtype=np.float32)


def initial_state(soc: Floats, soc_std: float, unexplained_std_v: float) -> Floats:
    """Rows of SoC, unexplained voltage, and their covariance's three entries; a column for each cell."""
    state = np.zeros((5, len(soc)), np.float32)
    state[0], state[2], state[4] = soc, soc_std**2, unexplained_std_v**2
    return state


def filter_cells(
    ocv_v: Floats, steps: Floats, voltage_v: Floats, state: Floats, own_step: Floats | None = None
) -> tuple[Floats, Floats]:
    """Each cell's SoC and its variance after each row, shaped as `voltage_v`: (rows, cells).

    `ocv_v` is tabled evenly over SoC 0 to 1 and `steps` is a `SharedSteps.matrix()`. A missing voltage
    skips that cell's update. `state` is advanced in place, so that a later call resumes from it.
    `own_step` is what a balancer adds to each cell's SoC at each row.
    """
    voltage_v = np.ascontiguousarray(voltage_v, np.float32)
    soc, variance = np.empty_like(voltage_v), np.empty_like(voltage_v)
    rise = np.diff(ocv_v)
    own = np.ascontiguousarray(voltage_v[:0] if own_step is None else own_step, np.float32)
    _filter(
        ocv_v[:-1].astype(np.float32), rise.astype(np.float32), steps, own, voltage_v, state, soc, variance
    )
    return soc, variance


@kernel
def _filter(
    level_v: Floats,
    rise_v: Floats,
    steps: Floats,
    own_step: Floats,
    voltage_v: Floats,
    state: Floats,
    soc_out: Floats,
    variance_out: Floats,
) -> None:
    cells = voltage_v.shape[1]
    pieces = np.float32(len(rise_v))
    last = np.uint32(len(rise_v) - 1)
    # Fresh arrays cannot overlap, which lets the compiler vectorise the loops over cells.
    soc, extra = state[0].copy(), state[1].copy()
    p_ss, p_se, p_ee = state[2].copy(), state[3].copy(), state[4].copy()
    ocv, slope = np.empty(cells, np.float32), np.empty(cells, np.float32)
    for row in range(len(voltage_v)):
        soc_step, soc_variance, keep = steps[row, 0], steps[row, 1], steps[row, 2]
        extra_variance, overpotential, noise = steps[row, 3], steps[row, 4], steps[row, 5]
        if len(own_step):
            for c in range(cells):
                soc[c] += own_step[row, c]
        for c in range(cells):
            soc[c] = min(max(soc[c] + soc_step, _ZERO), _ONE)
        for c in range(cells):
            position = soc[c] * pieces
            piece = min(np.uint32(position), last)
            ocv[c] = level_v[piece] + rise_v[piece] * (position - np.float32(piece))
            slope[c] = rise_v[piece] * pieces
        for c in range(cells):
            e = keep * extra[c]
            ss, se, ee = p_ss[c] + soc_variance, keep * p_se[c], keep * keep * p_ee[c] + extra_variance
            with_soc, with_extra = ss * slope[c] + se, se * slope[c] + ee
            error = voltage_v[row, c] - overpotential - ocv[c] - e
            seen = error == error
            inverse = _ONE / (with_soc * slope[c] + with_extra + noise) if seen else _ZERO
            error = error if seen else _ZERO
            soc[c] = min(max(soc[c] + with_soc * inverse * error, _ZERO), _ONE)
            extra[c] = e + with_extra * inverse * error
            p_ss[c] = max(ss - with_soc * with_soc * inverse, _ZERO)
            p_se[c] = se - with_soc * with_extra * inverse
            p_ee[c] = max(ee - with_extra * with_extra * inverse, _ZERO)
        for c in range(cells):
            soc_out[row, c], variance_out[row, c] = soc[c], p_ss[c]
    for c in range(cells):
        state[0, c], state[1, c] = soc[c], extra[c]
        state[2, c], state[3, c], state[4, c] = p_ss[c], p_se[c], p_ee[c]
