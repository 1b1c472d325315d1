"""Test the cell-voltage route on an independent plant: 96 single-particle cells from PyBaMM (Chen2020)."""

import os
import tempfile
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.cell_health import CELL_SPREAD, score_pack
from packsight import open_fleet
from packsight_ingest.store import Store
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import DAY_S, HOUR_S

SERIES = 96
PARALLEL = 30
CELL_RATED_AH = 5.0
MEAN_CELL_SCALE = 0.93
"""The cells' size, or their lithium, is drawn about this fraction of a new cell's."""

DAYS = 10
START_S = 1.7e9
INTERVAL_S = 10.0
MINUTE_S = 60.0
CHARGE_C_RATE = 0.3

TOP_VOLTAGE = "4.095 V"
TOP_SOC = 0.9
"""All cells start at that voltage, as a passive balancer leaves them, and the BMS calls it this SoC."""

SENSOR_OFFSET_STD_V = 0.0007
SENSOR_NOISE_STD_V = 0.0006


class Load(NamedTuple):
    """One cell's current for each minute, with the days joined end to end."""

    time_s: np.ndarray
    current_a: np.ndarray
    day: np.ndarray


def daily_load(rng: np.random.Generator) -> Load:
    """Draw a rest, a drive, a rest and a charge back to the top for each day."""
    days = []
    for _ in range(DAYS):
        drive_minutes = round(150 * rng.uniform(0.35, 0.7))
        drive_a = -CELL_RATED_AH * rng.gamma(2, 0.2, drive_minutes)
        charge_minutes = round(-drive_a.sum() / (CHARGE_C_RATE * CELL_RATED_AH))
        charge_a = np.full(charge_minutes, -drive_a.sum() / charge_minutes)
        days.append(np.concatenate([np.zeros(90), drive_a, np.zeros(20), charge_a]))
    current_a = np.concatenate(days)
    day_of_minute = np.repeat(np.arange(DAYS), [len(day) for day in days])
    return Load(MINUTE_S * np.arange(len(current_a)), current_a, day_of_minute)


def simulate_cell(
    pybamm, load: Load, time_s: np.ndarray, size: float = 1, lithium: float = 1
) -> tuple[np.ndarray, float]:
    """Return the voltage at `time_s`, and the capacity, of a cell whose area or lithium is scaled."""
    parameters = pybamm.ParameterValues("Chen2020")
    parameters["Electrode width [m]"] *= size
    parameters["Initial concentration in negative electrode [mol.m-3]"] *= lithium
    empty, full, *_ = pybamm.lithium_ion.get_min_max_stoichiometries(parameters)
    capacity_ah = float(parameters.evaluate(pybamm.LithiumIonParameters().n.Q_init)) * (full - empty)
    parameters.set_initial_state(TOP_VOLTAGE)
    # PyBaMM's current is positive when discharging.
    parameters["Current function [A]"] = pybamm.Interpolant(load.time_s, -load.current_a, pybamm.t)
    simulation = pybamm.Simulation(pybamm.lithium_ion.SPM(), parameter_values=parameters)
    solver = pybamm.IDAKLUSolver(options={"dt_max": MINUTE_S})
    solution = simulation.solve([0, load.time_s[-1]], t_interp=time_s, solver=solver)
    return np.interp(time_s, solution.t, solution["Voltage [V]"].entries, right=np.nan), capacity_ah


def logged_rows(
    load: Load, time_s: np.ndarray, cell_v: np.ndarray, capacity_ah: float, rng: np.random.Generator
) -> Telemetry:
    """Return what a pack of these cells would log, with each day's load starting on a day of its own."""
    current_a = np.interp(time_s, load.time_s, load.current_a)
    day = load.day[(time_s // MINUTE_S).astype(int)]
    day_start_s = load.time_s[np.searchsorted(load.day, day)]
    clock_s = START_S + DAY_S * day + time_s - day_start_s
    sensor_offset_v = rng.normal(0, SENSOR_OFFSET_STD_V, SERIES)
    sensor_noise_v = rng.normal(0, SENSOR_NOISE_STD_V, cell_v.shape)
    charge_ah = np.cumsum(current_a) / (HOUR_S / INTERVAL_S)
    signals = {
        "current_a": (PARALLEL * current_a).round(1),
        "voltage_v": cell_v.sum(axis=1).round(1),
        "bms_soc": (TOP_SOC + charge_ah / capacity_ah).round(2),
        "cell_voltage_v": (cell_v + sensor_offset_v + sensor_noise_v).round(3).astype(np.float32),
    }
    return Telemetry((clock_s * 1e6).astype("datetime64[us]"), signals)


def score_plant(pybamm, differing: str) -> dict:
    """Simulate, analyse and score a pack whose cells differ in "size" or in "lithium"."""
    rng = np.random.default_rng(0)
    load = daily_load(rng)
    time_s = np.arange(0, load.time_s[-1], INTERVAL_S)
    scales = rng.normal(MEAN_CELL_SCALE, CELL_SPREAD, SERIES)
    cells = [simulate_cell(pybamm, load, time_s, **{differing: scale}) for scale in scales]
    cell_v = np.array([voltage_v for voltage_v, _ in cells]).T
    capacities_ah = np.array([capacity_ah for _, capacity_ah in cells])
    rows = logged_rows(load, time_s, cell_v, np.median(capacities_ah), rng)
    with (
        tempfile.TemporaryDirectory() as folder,
        Store(folder, create=True) as store,
        open_fleet(folder) as fleet,
    ):
        store.write("pack", [rows], PackSpec(PARALLEL * CELL_RATED_AH, Chemistry.NMC, SERIES), simulated=True)
        fleet.analyze()
        return {"cells differ in": differing} | score_pack(store, "pack", capacities_ah)


def run() -> None:
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    try:
        import pybamm
    except ImportError:
        print("PyBaMM is not installed, and is left out; `make bench` installs it.")
        return
    print(pl.DataFrame([score_plant(pybamm, differing) for differing in ("size", "lithium")]))
