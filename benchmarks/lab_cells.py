"""Fit laboratory profiles, to a simulated cell on a cycler or to a real cell's first cycles."""

from dataclasses import replace

import numpy as np

from benchmarks.replay.cells import Family, life_of
from packsight_models.calibration.lab.fit import fit_profile
from packsight_models.calibration.lab.recording import Recording
from packsight_models.cell.profile import CellProfile
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.timestamps import HOUR_S
from packsight_models.simulator.layouts import CHARGE, DRIVE, IDLE
from packsight_models.simulator.pack import SimulatedPack
from packsight_models.simulator.plans import VehiclePlan

_CYCLER_STEPS = [
    # The phase, its longest duration in hours, and its C-rate.
    (CHARGE, 12, 0.1),
    (IDLE, 2, 0.0),
    (DRIVE, 14, 0.1),
    (IDLE, 2, 0.0),
    (CHARGE, 14, 0.1),
    (IDLE, 2, 0.0),
    *[(DRIVE, 0.4, 0.5), (IDLE, 1, 0.0)] * 5,
    *[(CHARGE, 0.4, 0.5), (IDLE, 1, 0.0)] * 5,
]
_LAB_C = 25.0
_REAL_CYCLES = slice(1, 4)
"""A cell's very first cycle is left out, since it does not start from empty."""


def simulated_lab_profile(plan: VehiclePlan) -> CellProfile:
    """Cycle one new cell of this vehicle's type, with exact sensors, and fit a profile to the recording."""
    new_cell = replace(
        plan,
        design=replace(plan.design, series=1),
        age_years=0.0,
        current_gain=1.0,
        current_offset_c_rate=0.0,
        interval_s=30.0,
        leaky_cell=None,
    )
    cell = SimulatedPack(new_cell, time_s=0.0, rng=np.random.default_rng(0))
    cell.state["ambient_c"] = _LAB_C
    cell.state["temperature_c"] = _LAB_C
    logs = [cell.run(phase, hours * HOUR_S, c_rate) for phase, hours, c_rate in _CYCLER_STEPS]
    samples = np.concatenate([log.samples for log in logs])
    recording = Recording(
        name=plan.design.name,
        time_s=samples["time_s"],
        current_a=samples["current_a"],
        voltage_v=np.concatenate([log.cell_v[:, 0] for log in logs]).astype(float),
        temperature_c=samples["temperature_c"],
        soc=samples["true_soc"],
        strain_ue=np.full(len(samples), np.nan),
    )
    return fit_profile([recording], float(samples["true_capacity_ah"][0]), plan.design.chemistry)


def real_lab_profile(family: Family, cell: str) -> CellProfile:
    """Fit a profile to three early cycles of a real cell."""
    life = life_of(family, cell)
    recordings = []
    for cycle in life.cycles[_REAL_CYCLES]:
        rows = life.rows.filter(cycle=int(cycle))
        columns = [rows[name].to_numpy().astype(float) for name in ("time_s", "current_a", "voltage_v")]
        not_measured = np.full(len(rows), np.nan)
        soc = rows["true_soc"].to_numpy().astype(float)
        recordings.append(Recording(f"cycle {cycle}", *columns, not_measured, soc, not_measured))
    return fit_profile(recordings, float(life.capacity_ah[_REAL_CYCLES].mean()), Chemistry(family.chemistry))
