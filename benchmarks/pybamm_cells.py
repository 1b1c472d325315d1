"""The cell-voltage route on an independent plant: 96 single-particle cells from PyBaMM (Chen2020)."""

import os
import tempfile

import numpy as np
import polars as pl

from benchmarks.cell_health import CELL_SPREAD, score_pack
from packsight import open_fleet
from packsight_ingest.store import Store
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.protocol.signals import Telemetry

CELLS, DAYS, RATED_AH, TOP_SOC, PARALLEL = 96, 10, 5.0, 0.9, 30


def load(draw) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Minutes of a rest, a drive, a rest and a charge back each day: the time, the current and the day."""
    days = []
    for _ in range(DAYS):
        drive_a = -RATED_AH * draw.gamma(2, 0.2, round(150 * draw.uniform(0.35, 0.7)))
        minutes = round(-drive_a.sum() / (0.3 * RATED_AH))
        days.append(
            np.concatenate([np.zeros(90), drive_a, np.zeros(20), np.full(minutes, -drive_a.sum() / minutes)])
        )
    current_a = np.concatenate(days)
    return 60.0 * np.arange(len(current_a)), current_a, np.repeat(np.arange(DAYS), [len(day) for day in days])


def cell(pybamm, knots_s, current_a, time_s, size: float, lithium: float) -> tuple[np.ndarray, float]:
    """Its voltage and its capacity. All cells start at one voltage, as a passive balancer leaves them."""
    values = pybamm.ParameterValues("Chen2020")
    values["Electrode width [m]"] *= size
    values["Initial concentration in negative electrode [mol.m-3]"] *= lithium
    empty, full, *_ = pybamm.lithium_ion.get_min_max_stoichiometries(values)
    capacity_ah = float(values.evaluate(pybamm.LithiumIonParameters().n.Q_init)) * (full - empty)
    values.set_initial_state("4.095 V")
    values["Current function [A]"] = pybamm.Interpolant(knots_s, -current_a, pybamm.t)
    solution = pybamm.Simulation(pybamm.lithium_ion.SPM(), parameter_values=values).solve(
        [0, knots_s[-1]], t_interp=time_s, solver=pybamm.IDAKLUSolver(options={"dt_max": 60.0})
    )
    return np.interp(time_s, solution.t, solution["Voltage [V]"].entries, right=np.nan), capacity_ah


def score_plant(pybamm, differing: str) -> dict:
    draw = np.random.default_rng(0)
    knots_s, current_a, day = load(draw)
    time_s, shares = np.arange(0, knots_s[-1], 10.0), draw.normal(0.93, CELL_SPREAD, CELLS)
    cells = [
        cell(pybamm, knots_s, current_a, time_s, *((s, 1) if differing == "size" else (1, s))) for s in shares
    ]
    cell_v, capacity_ah = np.array([volts for volts, _ in cells]).T, np.array([ah for _, ah in cells])
    own_a, own_day = np.interp(time_s, knots_s, current_a), day[(time_s // 60).astype(int)]
    clock_s = 1.7e9 + 86400 * own_day + time_s - knots_s[np.searchsorted(day, own_day)]
    signals = {
        "current_a": (PARALLEL * own_a).round(1),
        "voltage_v": cell_v.sum(axis=1).round(1),
        "bms_soc": (TOP_SOC + np.cumsum(own_a) / 360 / np.median(capacity_ah)).round(2),
        "cell_voltage_v": (cell_v + draw.normal(0, 0.0007, CELLS) + draw.normal(0, 0.0006, cell_v.shape))
        .round(3)
        .astype(np.float32),
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        Store(folder, create=True) as store,
        open_fleet(folder) as fleet,
    ):
        rows = Telemetry((clock_s * 1e6).astype("datetime64[us]"), signals)
        store.write("pack", [rows], PackSpec(PARALLEL * RATED_AH, Chemistry.NMC, CELLS), simulated=True)
        fleet.analyze()
        return {"cells differ in": differing} | score_pack(store, "pack", capacity_ah)


def run() -> None:
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    try:
        import pybamm
    except ImportError:
        print("PyBaMM is not installed, and is left out; `make bench` installs it.")
        return
    print(pl.DataFrame([score_plant(pybamm, differing) for differing in ("size", "lithium")]))
