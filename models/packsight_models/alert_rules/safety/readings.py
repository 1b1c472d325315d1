"""Reduce rows of telemetry to the few figures that the safety rules read."""

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import unix_seconds

TIME_S, CURRENT_A, PACK_V, LOW_V, HIGH_V, COLD_C, HOT_C, NEXT_HOT_C, INSULATION_KOHM = range(9)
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


def readings_of(rows: Telemetry) -> Floats:
    """A row for each row, NaN where there is no reading. The BMS's own extremes go before the arrays'."""

    def extreme(name: str, array: str, pick: np.ufunc) -> Floats:
        values = rows.column(name).astype(float)
        if array in rows.signals and (missing := np.isnan(values)).any():
            values[missing] = pick.reduce(rows.signals[array][missing], axis=1)
        return values

    mean_c, probes_c = rows.column("temperature_c"), rows.signals.get("probe_temperature_c")
    cold_c = extreme("temperature_min_c", "probe_temperature_c", np.fmin)
    hot_c = extreme("temperature_max_c", "probe_temperature_c", np.fmax)
    cold_c, hot_c = np.where(np.isnan(cold_c), mean_c, cold_c), np.where(np.isnan(hot_c), mean_c, hot_c)
    # The hottest of the other sensors; NaN if there is only one.
    next_c = np.where(cold_c < hot_c, np.fmax(cold_c, mean_c), np.nan)
    if probes_c is not None and probes_c.shape[1] > 2:
        second_c = -np.partition(-probes_c, 1, axis=1)[:, 1]
        next_c = np.where(np.isnan(second_c), next_c, second_c)
    columns = (
        unix_seconds(rows.time),
        rows.column("current_a"),
        rows.column("voltage_v"),
        extreme("cell_voltage_min_v", "cell_voltage_v", np.fmin),
        extreme("cell_voltage_max_v", "cell_voltage_v", np.fmax),
        cold_c,
        hot_c,
        next_c,
        rows.column("insulation_kohm"),
    )
    return np.stack(columns, axis=1, dtype=np.float64)
