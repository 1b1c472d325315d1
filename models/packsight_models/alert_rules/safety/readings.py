"""Reduce rows of telemetry to the few readings that the safety rules use."""

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import unix_seconds

# The columns of the readings. They also begin the monitor's stored memory, so their numbers must not change.
TIME_S = 0
CURRENT_A = 1
PACK_V = 2
LOWEST_CELL_V = 3
HIGHEST_CELL_V = 4
COLDEST_C = 5
HOTTEST_C = 6
SECOND_HOTTEST_C = 7
INSULATION_KOHM = 8
_COLUMN_COUNT = 9

SAFETY_SIGNALS = (
    "current_a",
    "voltage_v",
    "cell_voltage_min_v",
    "cell_voltage_max_v",
    "cell_voltage_v",
    "temperature_c",
    "temperature_min_c",
    "temperature_max_c",
    "probe_temperature_c",
    "insulation_kohm",
)
"""The signals that the safety rules read."""


def readings_of(rows: Telemetry) -> Floats:
    """Return the readings, shaped (rows, columns), with NaN where one is missing."""
    mean_c = rows.column("temperature_c")
    coldest_c = _extreme(rows, "temperature_min_c", "probe_temperature_c", np.fmin)
    coldest_c = np.where(np.isnan(coldest_c), mean_c, coldest_c)
    hottest_c = _extreme(rows, "temperature_max_c", "probe_temperature_c", np.fmax)
    hottest_c = np.where(np.isnan(hottest_c), mean_c, hottest_c)

    readings = np.empty((len(rows), _COLUMN_COUNT))
    readings[:, TIME_S] = unix_seconds(rows.time)
    readings[:, CURRENT_A] = rows.column("current_a")
    readings[:, PACK_V] = rows.column("voltage_v")
    readings[:, LOWEST_CELL_V] = _extreme(rows, "cell_voltage_min_v", "cell_voltage_v", np.fmin)
    readings[:, HIGHEST_CELL_V] = _extreme(rows, "cell_voltage_max_v", "cell_voltage_v", np.fmax)
    readings[:, COLDEST_C] = coldest_c
    readings[:, HOTTEST_C] = hottest_c
    readings[:, SECOND_HOTTEST_C] = _second_hottest_c(rows, coldest_c, mean_c, hottest_c)
    readings[:, INSULATION_KOHM] = rows.column("insulation_kohm")
    return readings


def _extreme(rows: Telemetry, reported_signal: str, array_signal: str, pick: np.ufunc) -> Floats:
    """Take the extreme that the BMS reports, and where it is missing, that of the per-sensor array."""
    values = rows.column(reported_signal).astype(float)
    missing = np.isnan(values)
    if array_signal in rows.signals and missing.any():
        values[missing] = pick.reduce(rows.signals[array_signal][missing], axis=1)
    return values


def _second_hottest_c(rows: Telemetry, coldest_c: Floats, mean_c: Floats, hottest_c: Floats) -> Floats:
    """Return the hottest of the other sensors, or NaN if there is only one."""
    by_summary_c = np.where(coldest_c < hottest_c, np.fmax(coldest_c, mean_c), np.nan)
    probes_c = rows.signals.get("probe_temperature_c")
    if probes_c is None or probes_c.shape[1] <= 2:
        return by_summary_c
    by_probes_c = -np.partition(-probes_c, 1, axis=1)[:, 1]
    return np.where(np.isnan(by_probes_c), by_summary_c, by_probes_c)
