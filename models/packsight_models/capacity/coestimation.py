"""Estimate SoC and capacity together: as each charge ends, its capacity goes to the SoC estimator.

With `ahinf` and an LS-SVM this is Shu et al.'s fusion; with `gp` and the CNN, the loop of Li's chapter 5.
"""

import numpy as np

from packsight_models.calibration.lab.recording import Recording
from packsight_models.capacity.charge_curves import find_charge_curve
from packsight_models.capacity.learned.model import CapacityModel
from packsight_models.numerics.arrays import Floats
from packsight_models.preprocessing.charge_detection import find_finished_charges
from packsight_models.soc.interface import Estimator, SocState, SocTrace


def coestimate(
    estimator: Estimator, state: SocState, run: Recording, model: CapacityModel
) -> tuple[SocTrace, Floats]:
    """Run an SoC estimator over a recording, and update its capacity after each charge.

    No row uses a capacity that was read from later rows.

    Args:
        estimator: The SoC estimator.
        state: The estimator's state before the first row. It is advanced in place.
        run: One cell's recording.
        model: The model that reads the capacity from a charge.

    Returns:
        The SoC at each row, and the capacity in Ah with which that row's charge was counted.
    """
    signals = np.array([run.time_s, run.current_a, run.voltage_v, run.temperature_c, run.strain_ue])
    row_count = len(run.time_s)
    capacity_by_row = _capacity_after_each_charge(run, model)

    traces = []
    capacity_ah = np.empty(row_count)
    start = 0
    for stop in (*capacity_by_row, row_count):
        capacity_ah[start:stop] = state.capacity_ah
        traces.append(estimator.run(state, *signals[:, start:stop]))
        new_capacity_ah = capacity_by_row.get(stop, np.nan)
        if new_capacity_ah > 0:
            state.update_capacity(new_capacity_ah)
        start = stop

    soc = np.concatenate([trace.soc for trace in traces])
    soc_std = np.concatenate([trace.soc_std for trace in traces])
    return SocTrace(soc, soc_std), capacity_ah


def _capacity_after_each_charge(run: Recording, model: CapacityModel) -> dict[int, float]:
    """Map the first row after each charge to the capacity in Ah that the model reads, or to NaN."""
    curve_by_row = {}
    for rows in find_finished_charges(run.time_s, run.current_a, model.rated_ah):
        curve = find_charge_curve(
            run.time_s[rows],
            run.current_a[rows],
            run.voltage_v[rows],
            run.temperature_c[rows],
            model.rated_ah,
        )
        if curve.share:
            curve_by_row[rows.stop] = curve
    readings = model.judge(list(curve_by_row.values()), range(len(curve_by_row)))
    return dict(zip(curve_by_row, readings.share * model.rated_ah, strict=True))
