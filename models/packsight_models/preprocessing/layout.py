"""Infer a pack's series count, chemistry and rough size from its telemetry, and check the stated ones."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from packsight_models.cell.generic_ocv import chemistry_from_voltage, generic_ocv
from packsight_models.cell.profile import OCV_SOC
from packsight_models.preprocessing.charge_detection import find_runs
from packsight_models.preprocessing.gaps import counted_charge_ah, gap_threshold_s
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import unix_seconds

T = TypeVar("T")

# These constants were chosen by judgement.
_MIN_TYPICAL_CELL_V = 2.9
_MAX_TYPICAL_CELL_V = 4.3
"""No lithium-ion cell spends its life outside this range, so a series count that implies it is wrong."""

_MIN_CAPACITY_RATIO = 0.4
_MAX_CAPACITY_RATIO = 1.25
"""The rating is not believed if the capacity that the BMS counts with, over it, lies outside this range."""

_MAX_LFP_CHARGE_V = 3.65
"""An LFP cell is charged to this voltage, so a log from the end of a charge can be mostly near it."""

_MIN_VALID_CELL_V = 1.0
"""A lower cell voltage is a missing reading."""

_ASSUMED_SOC = 0.6
"""Where the generic curve is read for a vehicle that reports neither cell voltages nor an SoC."""

_CELL_COUNT_TOLERANCE = 0.03
"""The number of reported cells is the series count if the voltages agree with it within this fraction."""

_COUNT_RUN_S = 1800
"""The BMS's capacity is measured over runs of at most this long."""

_MIN_RUN_SOC_CHANGE = 0.02
"""A run is used if the BMS's SoC moves this far in it."""

_MIN_TOTAL_SOC_CHANGE = 0.03
"""The runs together must move it this far."""


# The repr of this class is part of stored keys, so its name and its fields' names must not change.
@dataclass(frozen=True)
class Layout:
    """What the analysis takes a pack to be. A field is None if neither the operator nor the data gave it."""

    series: int | None
    chemistry: Chemistry | None
    nominal_ah: float | None
    """A rough capacity, which turns amperes into C-rates. It is never reported."""
    doubt: str | None = None
    """A note for the operator, if the data contradicts a stated figure."""


class _Checked(NamedTuple, Generic[T]):
    """The figure to use, and a note if it replaces a stated figure that the data contradicts."""

    value: T
    note: str | None = None


def infer_layout(telemetry: Telemetry, spec: PackSpec) -> Layout:
    """Complete the stated nameplate `spec` from a sample of the pack's telemetry.

    If the data contradicts several figures, the note is about the chemistry, or else the series count.
    """
    capacity = _check_capacity(telemetry, spec.rated_ah)
    pack_v = telemetry.column("voltage_v")
    if not (pack_v > 0).any():
        return Layout(spec.series, spec.chemistry, capacity.value, capacity.note)

    typical_pack_v = float(np.median(pack_v[pack_v > 0]))
    series = _check_series(telemetry, spec, typical_pack_v)
    if series.value is None:
        return Layout(None, spec.chemistry, capacity.value, series.note or capacity.note)

    chemistry = _check_chemistry(spec.chemistry, typical_pack_v / series.value)
    note = chemistry.note or series.note or capacity.note
    return Layout(series.value, chemistry.value, capacity.value, note)


def _check_capacity(telemetry: Telemetry, rated_ah: float | None) -> _Checked[float | None]:
    bms_ah = _bms_capacity_ah(telemetry)
    if bms_ah and rated_ah and not _MIN_CAPACITY_RATIO < bms_ah / rated_ah < _MAX_CAPACITY_RATIO:
        note = (
            f"The BMS's SoC moves as if the pack held about {bms_ah:.0f} Ah, "
            f"but it is rated {rated_ah:g} Ah: check --rated-ah."
        )
        return _Checked(bms_ah, note)
    return _Checked(rated_ah or bms_ah)


def _check_series(telemetry: Telemetry, spec: PackSpec, typical_pack_v: float) -> _Checked[int | None]:
    if not spec.series:
        return _Checked(_series_from_voltages(telemetry, spec.chemistry))
    cell_v = typical_pack_v / spec.series
    if _MIN_TYPICAL_CELL_V < cell_v < _MAX_TYPICAL_CELL_V:
        return _Checked(spec.series)
    by_voltages = _series_from_voltages(telemetry, spec.chemistry)
    if by_voltages == spec.series:
        return _Checked(spec.series)  # The cells really are at that voltage.
    return _Checked(
        by_voltages, f"{spec.series} cells in series would be at {cell_v:.2f} V each: check --series."
    )


def _check_chemistry(stated: Chemistry | None, typical_cell_v: float) -> _Checked[Chemistry]:
    """Check the stated chemistry against the voltage, which can only tell LFP from the others."""
    if stated is Chemistry.LFP and typical_cell_v <= _MAX_LFP_CHARGE_V:
        return _Checked(stated)
    by_voltage = chemistry_from_voltage(typical_cell_v)
    if stated and (stated is Chemistry.LFP) != (by_voltage is Chemistry.LFP):
        note = f"Cells at {typical_cell_v:.2f} V are not {stated.upper()}: check --chemistry."
        return _Checked(by_voltage, note)
    return _Checked(stated or by_voltage)


def _series_from_voltages(telemetry: Telemetry, chemistry: Chemistry | None) -> int | None:
    """Divide the pack's voltage by a cell's: the middle of the reported extremes, or the generic curve's."""
    pack_v = telemetry.column("voltage_v")
    cell_v = (telemetry.column("cell_voltage_min_v") + telemetry.column("cell_voltage_max_v")) / 2
    if np.isnan(cell_v).all() and chemistry:
        soc = telemetry.column("bms_soc")
        if np.isnan(soc).all():
            soc = np.full(len(soc), _ASSUMED_SOC)
        cell_v = np.interp(soc, OCV_SOC, generic_ocv(chemistry))
    known = (cell_v > _MIN_VALID_CELL_V) & (pack_v > 0)
    if not known.any():
        return None

    voltage_ratio = float(np.median(pack_v[known] / cell_v[known]))
    each_cell_v = telemetry.signals.get("cell_voltage_v")
    if each_cell_v is not None:
        reported_cells = int(each_cell_v.shape[1])
        if abs(voltage_ratio / reported_cells - 1) < _CELL_COUNT_TOLERANCE:
            return reported_cells
    return max(1, round(voltage_ratio))


def _bms_capacity_ah(telemetry: Telemetry) -> float | None:
    """Divide the charge counted by the change of the BMS's SoC, summed over short runs without a gap."""
    current_a = telemetry.column("current_a")
    soc = telemetry.column("bms_soc")
    known = np.isfinite(current_a) & np.isfinite(soc)
    if known.sum() < 2:
        return None
    time_s = unix_seconds(telemetry.time)[known]
    soc = soc[known]
    logged = np.diff(time_s, prepend=-np.inf) <= gap_threshold_s(time_s)
    charge_ah = counted_charge_ah(time_s, current_a[known], logged)

    runs = find_runs((time_s // _COUNT_RUN_S).astype(np.int64), after_gap=~logged)
    soc_change = soc[runs.stop - 1] - soc[runs.start]
    charge_change_ah = charge_ah[runs.stop - 1] - charge_ah[runs.start]
    same_direction = charge_change_ah * soc_change > 0
    usable = (np.abs(soc_change) >= _MIN_RUN_SOC_CHANGE) & same_direction
    total_soc_change = np.abs(soc_change[usable]).sum()
    if total_soc_change < _MIN_TOTAL_SOC_CHANGE:
        return None
    return float(np.abs(charge_change_ah[usable]).sum() / total_soc_change)
