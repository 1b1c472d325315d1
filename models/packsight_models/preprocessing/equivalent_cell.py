"""Reduce a pack's telemetry to one equivalent cell, with its counted charge and its RC-branch currents."""

from dataclasses import dataclass

import numpy as np

from packsight_models.cell.dynamics import hysteresis_states, rc_branch_currents
from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.preprocessing.alignment import align_to_current
from packsight_models.preprocessing.gaps import (
    LOW_C_RATE,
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
"""The signals that `build_equivalent_cell` reads."""

# These constants were chosen by judgement.
TAU_S = np.array([60.0, 600.0, 3600.0])
"""The time constants of the RC branches. Fleets log every 10 to 30 s, so a quicker one looks ohmic."""

HYSTERESIS_SOC = 0.05
"""The change of SoC that moves the hysteresis state 63% of the way to the other branch."""

REST_C_RATE = 0.015
"""Below this current, in C, a pack is idle, unless its SoC or its voltage shows a slow charge."""

_LOW_FILTERED_C_RATE = 0.2
"""At low current, a row's current is below `LOW_C_RATE`, and its quickest RC branch's below this."""

_STEADY_CHARGE_TOLERANCE = 0.2
"""A charge is steady if the quickest RC branch's current is within this fraction of the current."""

_MAX_CELL_OFFSET_V = 0.4
"""An extreme cell voltage further than this from the mean cell's is taken to be a faulty reading."""


@dataclass(frozen=True)
class EquivalentCellSeries:
    """A pack as one cell, at each row that has a current. The other signals are NaN where missing."""

    time_s: Floats
    continuity: Ints
    """A `Continuity` for each row."""
    currents_a: Floats
    """Shaped (rows, 1 + branches): the current, and then the RC-branch current for each of `TAU_S`."""
    hysteresis: Floats
    """From -1 after a discharge to 1 after a charge."""
    charge_ah: Floats
    """The counted charge. Two rows can be compared only if no `Continuity.BROKEN` lies between them."""
    charge_variance_ah2: Floats
    cell_v: Floats
    """The voltage of the cell that limits the pack."""
    mean_cell_v: Floats
    """The pack's voltage over its series count."""
    temperature_c: Floats
    bms_soc: Floats
    onboard_soc: Floats
    odometer_km: Floats
    nominal_ah: float

    def __len__(self) -> int:
        return len(self.time_s)

    @property
    def c_rate(self) -> Floats:
        """The current over the nominal capacity."""
        return self.currents_a[:, 0] / self.nominal_ah

    @property
    def at_low_current(self) -> Mask:
        """The rows whose current is low and has been, so that cells read at different moments agree."""
        return _at_low_current(self.currents_a / self.nominal_ah)


def build_equivalent_cell(
    telemetry: Telemetry, series: int | None, nominal_ah: float
) -> EquivalentCellSeries:
    """Reduce a pack's rows to one cell's (docs/methods/preprocessing.md, eq. 1 to 4).

    Args:
        telemetry: The pack's rows in time order. Those without a current lend their readings to neighbours.
        series: The number of cells in series. If None, `cell_v` is NaN and only the count can be used.
        nominal_ah: A rough capacity, which turns amperes into C-rates.
    """
    telemetry = align_to_current(telemetry)
    time_s = unix_seconds(telemetry.time)
    current_a = telemetry.column("current_a")
    pack_v = telemetry.column("voltage_v")
    bms_soc = telemetry.column("bms_soc")
    odometer_km = telemetry.column("odometer_km")

    continuity = classify_continuity(time_s, current_a / nominal_ah, bms_soc, odometer_km, pack_v, series)
    logged = continuity == Continuity.LOGGED
    charge_ah = counted_charge_ah(time_s, current_a, logged)
    currents_a = _branch_currents_a(time_s, current_a, logged)

    mean_cell_v = np.where(pack_v > 0, pack_v, np.nan) / (series or np.nan)
    offset_v = _limiting_cell_offset_v(telemetry, time_s, mean_cell_v, currents_a / nominal_ah)
    return EquivalentCellSeries(
        time_s=time_s,
        continuity=continuity,
        currents_a=currents_a,
        hysteresis=_hysteresis(charge_ah, nominal_ah, bms_soc, continuity),
        charge_ah=charge_ah,
        charge_variance_ah2=count_variance_ah2(time_s, current_a, logged),
        cell_v=mean_cell_v + offset_v,
        mean_cell_v=mean_cell_v,
        temperature_c=_fill_by_interpolation(time_s, _pack_temperature_c(telemetry)),
        bms_soc=bms_soc,
        onboard_soc=telemetry.column("onboard_soc"),
        odometer_km=odometer_km,
        nominal_ah=nominal_ah,
    )


def _branch_currents_a(time_s: Floats, current_a: Floats, logged: Mask) -> Floats:
    # No current is known to have flowed in a gap, so the RC branches decay through it.
    step_s = np.diff(time_s, prepend=time_s[:1])
    currents_a = rc_branch_currents(np.where(logged, current_a, 0.0), step_s, TAU_S)
    currents_a[:, 0] = current_a
    return currents_a


def _hysteresis(charge_ah: Floats, nominal_ah: float, bms_soc: Floats, continuity: Ints) -> Floats:
    """Follow the hysteresis state by the counted charge, and by the BMS's SoC where the count is lost."""
    counted_soc_step = np.diff(charge_ah, prepend=0.0) / nominal_ah
    bms_soc_step = np.nan_to_num(np.diff(bms_soc, prepend=np.nan))
    soc_step = np.where(continuity == Continuity.BROKEN, bms_soc_step, counted_soc_step)
    return hysteresis_states(soc_step, HYSTERESIS_SOC, 0.0)


def _at_low_current(c_rates: Floats) -> Mask:
    return np.asarray((np.abs(c_rates[:, 0]) < LOW_C_RATE) & (np.abs(c_rates[:, 1]) < _LOW_FILTERED_C_RATE))


def _limiting_cell_offset_v(
    telemetry: Telemetry, time_s: Floats, mean_cell_v: Floats, c_rates: Floats
) -> Floats:
    """Return the voltage from the mean cell to the one that limits the pack (eq. 4).

    That is the highest cell when the pack is full and the lowest when it is empty. In between, the pack's
    SoC is the lowest cell's plus the SoC times the spread, so the two are blended by SoC.
    """
    # Under a changing load, the extremes are read at other moments than the pack's voltage, and are not used.
    c_rate = c_rates[:, 0]
    steady_charge = np.abs(c_rate - c_rates[:, 1]) < _STEADY_CHARGE_TOLERANCE * c_rate
    steady = _at_low_current(c_rates) | steady_charge

    offsets_v = []
    for name in ("cell_voltage_max_v", "cell_voltage_min_v"):
        offset_v = telemetry.column(name) - mean_cell_v
        usable = steady & (np.abs(offset_v) < _MAX_CELL_OFFSET_V)
        if not usable.any():
            return np.zeros(len(time_s))
        offsets_v.append(np.interp(time_s, time_s[usable], offset_v[usable]))
    highest_offset_v, lowest_offset_v = offsets_v
    soc = np.nan_to_num(_fill_by_interpolation(time_s, telemetry.column("bms_soc")), nan=0.5)
    return np.asarray(soc * highest_offset_v + (1 - soc) * lowest_offset_v)


def _pack_temperature_c(telemetry: Telemetry) -> Floats:
    """Return the first with any reading: the mean temperature, the middle of the extremes, the highest."""
    highest_c = telemetry.column("temperature_max_c")
    midrange_c = (telemetry.column("temperature_min_c") + highest_c) / 2
    for temperature_c in (telemetry.column("temperature_c"), midrange_c, highest_c):
        if np.isfinite(temperature_c).any():
            return temperature_c
    return midrange_c


def _fill_by_interpolation(time_s: Floats, values: Floats) -> Floats:
    known = np.isfinite(values)
    if known.all() or not known.any():
        return values
    return np.interp(time_s, time_s[known], values[known])
