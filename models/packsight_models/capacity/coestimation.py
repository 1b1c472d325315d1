"""SoC and capacity together: each charge's capacity goes to the SoC estimator as that charge ends.

With `ahinf` and an LS-SVM this is Shu et al.'s fusion; with `gp` and the CNN, the loop of Li's chapter 5.
"""

import numpy as np

from packsight_models.calibration.lab.recording import Recording
from packsight_models.capacity.charge_curves import CHARGING_C_RATE, find_charge_curve
from packsight_models.capacity.learned.model import CapacityModel
from packsight_models.numerics.arrays import Floats
from packsight_models.soc.interface import Estimator, SocState, SocTrace

# Braking charges a cell too, but not for this long.
_SHORTEST_CHARGE_S = 240.0


def coestimate(
    estimator: Estimator, state: SocState, run: Recording, model: CapacityModel
) -> tuple[SocTrace, Floats]:
    """The SoC, and the capacity that it was counted with at each row. No row uses a later one's capacity."""
    signals = np.array([run.time_s, run.current_a, run.voltage_v, run.temperature_c, run.strain_ue])
    drawing = run.current_a < -CHARGING_C_RATE * model.rated_ah
    edges = np.flatnonzero(np.diff(~drawing, prepend=False, append=False)).reshape(-1, 2)
    spans = [
        (a, b) for a, b in edges if b < len(drawing) and run.time_s[b] - run.time_s[a] > _SHORTEST_CHARGE_S
    ]
    pieces = [
        find_charge_curve(t, i, v, heat, model.rated_ah)
        for t, i, v, heat, _ in (signals[:, a:b] for a, b in spans)
    ]
    charged = [k for k, piece in enumerate(pieces) if piece.share]
    found = model.judge([pieces[k] for k in charged], range(len(charged))).share

    traces, capacity_ah, done = [], np.empty(len(drawing)), 0
    for end, share in (*zip((spans[k][1] for k in charged), found, strict=True), (len(drawing), np.nan)):
        capacity_ah[done:end] = state.capacity_ah
        traces.append(estimator.run(state, *signals[:, done:end]))
        if share > 0:
            state.update_capacity(share * model.rated_ah)
        done = end
    return SocTrace(
        np.concatenate([t.soc for t in traces]), np.concatenate([t.soc_std for t in traces])
    ), capacity_ah
