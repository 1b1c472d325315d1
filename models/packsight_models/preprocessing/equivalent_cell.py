"""A pack's telemetry reduced to one equivalent cell, with its count of charge."""

from dataclasses import dataclass

import numpy as np

from packsight_models.cell.dynamics import hysteresis_states, rc_branch_currents
from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.preprocessing.gaps import (
    Continuity,
    classify_continuity,
    count_variance_ah2,
    counted_charge_ah,
)
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import unix_seconds

EQUIVALENT_CELL_SIGNALS = (
    "current_a",
    "voltage_v",
    "bms_soc",
    "onboard_soc",
    "odometer_km",
    "temperature_c",
    "temperature_min_c",
    "temperature_max_c",
    "cell_voltage_min_v",
    "cell_voltage_max_v",
)
# Fleets report every 10 to 30 s, so anything quicker than these looks like plain resistance.
TAU_S = np.array([60.0, 600.0, 3600.0])
HYSTERESIS_SOC = 0.05
REST_C_RATE = 0.015
_CALM_C_RATE = 0.05
_WIDEST_SPREAD_V = 0.4


@dataclass(frozen=True)
class EquivalentCellSeries:
    """The rows that have a current. Other signals are NaN where missing."""

    time_s: Floats
    continuity: Ints
    currents_a: Floats
    """The current, and its low-pass over each of `TAU_S`."""
    hysteresis: Floats
    charge_ah: Floats
    """Comparable between rows that no `Link.BROKEN` parts."""
    charge_variance_ah2: Floats
    cell_v: Floats
    temperature_c: Floats
    bms_soc: Floats
    onboard_soc: Floats
    odometer_km: Floats
    nominal_ah: float

    def __len__(self) -> int:
        return len(self.time_s)

    @property
    def c_rate(self) -> Floats:
        return self.currents_a[:, 0] / self.nominal_ah

    @property
    def calm(self) -> Mask:
        """Rows at which the current is low and has been: cells read at different moments still compare."""
        return _calm(self.currents_a / self.nominal_ah)


def build_equivalent_cell(
    telemetry: Telemetry, series: int | None, nominal_ah: float
) -> EquivalentCellSeries:
    """Without `series` there is no cell voltage, and only the count can be used."""
    telemetry = telemetry.rows(np.isfinite(telemetry.column("current_a")))
    time_s, current_a = unix_seconds(telemetry.time), telemetry.column("current_a")
    soc, odometer_km, pack_v = (telemetry.column(name) for name in ("bms_soc", "odometer_km", "voltage_v"))
    link = classify_continuity(
        time_s, np.abs(current_a) < _CALM_C_RATE * nominal_ah, soc, odometer_km, pack_v
    )
    logged = link == Continuity.LOGGED
    charge_ah = counted_charge_ah(time_s, current_a, logged)

    # Nothing is known to have flowed in a gap, so the lags decay through it.
    currents_a = rc_branch_currents(
        np.where(logged, current_a, 0.0), np.diff(time_s, prepend=time_s[:1]), TAU_S
    )
    currents_a[:, 0] = current_a
    soc_step = np.diff(charge_ah, prepend=0.0) / nominal_ah
    unlogged_step = np.nan_to_num(np.diff(soc, prepend=np.nan))
    hysteresis = hysteresis_states(
        np.where(link == Continuity.BROKEN, unlogged_step, soc_step), HYSTERESIS_SOC, 0.0
    )

    mean_v = np.where(pack_v > 0, pack_v, np.nan) / (series or np.nan)
    return EquivalentCellSeries(
        time_s,
        link,
        currents_a,
        hysteresis,
        charge_ah,
        count_variance_ah2(time_s, current_a, logged),
        mean_v + _limiting_cell_offset_v(telemetry, time_s, mean_v, currents_a / nominal_ah),
        _temperature_c(telemetry, time_s),
        soc,
        telemetry.column("onboard_soc"),
        odometer_km,
        nominal_ah,
    )


def _calm(c_rates: Floats) -> Mask:
    return np.asarray((np.abs(c_rates[:, 0]) < _CALM_C_RATE) & (np.abs(c_rates[:, 1]) < 4 * _CALM_C_RATE))


def _limiting_cell_offset_v(telemetry: Telemetry, time_s: Floats, mean_v: Floats, c_rates: Floats) -> Floats:
    """From the mean cell to the one that limits the pack: the highest when full, the lowest when empty.

    Between, the pack's SoC is the lowest cell's plus SoC times the spread, so the two blend by SoC.
    Under a changing load the extremes are read at other moments than the pack, and are passed over.
    """
    steady = _calm(c_rates) | (np.abs(c_rates[:, 0] - c_rates[:, 1]) < 0.2 * c_rates[:, 0])
    offsets = []
    for name in ("cell_voltage_max_v", "cell_voltage_min_v"):
        offset_v = telemetry.column(name) - mean_v
        known = steady & (np.abs(offset_v) < _WIDEST_SPREAD_V)
        if not known.any():
            return np.zeros(len(time_s))
        offsets.append(np.interp(time_s, time_s[known], offset_v[known]))
    soc = np.nan_to_num(_interpolated(time_s, telemetry.column("bms_soc")), nan=0.5)
    return np.asarray(soc * offsets[0] + (1 - soc) * offsets[1])


def _temperature_c(telemetry: Telemetry, time_s: Floats) -> Floats:
    middle = (telemetry.column("temperature_min_c") + telemetry.column("temperature_max_c")) / 2
    choices = (telemetry.column("temperature_c"), middle, telemetry.column("temperature_max_c"))
    return _interpolated(time_s, next((choice for choice in choices if np.isfinite(choice).any()), middle))


def _interpolated(time_s: Floats, values: Floats) -> Floats:
    known = np.isfinite(values)
    return values if known.all() or not known.any() else np.interp(time_s, time_s[known], values[known])
