"""Settle what the operator did not state about a pack, from its own telemetry."""

from dataclasses import dataclass

import numpy as np

from packsight_models.cell.generic_ocv import chemistry_from_voltage, generic_ocv
from packsight_models.cell.profile import OCV_SOC
from packsight_models.preprocessing.gaps import counted_charge_ah, gap_threshold_s
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import unix_seconds

# No lithium-ion cell spends its life outside these; a series count that says so is wrong.
_TYPICAL_CELL_V = (2.9, 4.3)
_MIN_SOC_TRAVEL = 0.03
_MIN_RUN_SOC = 0.02


@dataclass(frozen=True)
class Layout:
    """What the analysis takes a pack to be. None where neither the operator nor the data could say."""

    series: int | None
    chemistry: Chemistry | None
    nominal_ah: float | None
    """A rough capacity, which turns amperes into C-rates. It is never reported."""
    doubt: str | None = None
    """A stated figure that the data contradicts."""


def infer_layout(telemetry: Telemetry, spec: PackSpec) -> Layout:
    """The pack's layout from `spec`, completed from a sample of its telemetry."""
    nominal_ah = _bms_capacity_ah(telemetry)
    doubt = None
    if nominal_ah and spec.rated_ah and not 0.4 < nominal_ah / spec.rated_ah < 1.25:
        doubt = (
            f"The BMS's SoC moves as if the pack held about {nominal_ah:.0f} Ah, "
            f"but it is rated {spec.rated_ah:g} Ah: check --rated-ah."
        )
    else:
        nominal_ah = spec.rated_ah or nominal_ah

    pack_v = telemetry.column("voltage_v")
    if not (pack_v > 0).any():
        return Layout(spec.series, spec.chemistry, nominal_ah, doubt)
    typical_v = float(np.median(pack_v[pack_v > 0]))
    series = spec.series
    if series and not _TYPICAL_CELL_V[0] < typical_v / series < _TYPICAL_CELL_V[1]:
        doubt = f"{series} cells in series would be at {typical_v / series:.2f} V each: check --series."
        series = None
    series = series or _series_from_voltages(telemetry, spec.chemistry)
    if series is None:
        return Layout(None, spec.chemistry, nominal_ah, doubt)
    family = chemistry_from_voltage(typical_v / series)
    if spec.chemistry and (spec.chemistry is Chemistry.LFP) != (family is Chemistry.LFP):
        doubt = f"Cells at {typical_v / series:.2f} V are not {spec.chemistry.upper()}: check --chemistry."
        return Layout(series, family, nominal_ah, doubt)
    return Layout(series, spec.chemistry or family, nominal_ah, doubt)


def _series_from_voltages(telemetry: Telemetry, chemistry: Chemistry | None) -> int | None:
    """Pack voltage over cell voltage: measured if any is reported, else the generic curve's."""
    pack_v = telemetry.column("voltage_v")
    cells = telemetry.signals.get("cell_voltage_v")
    cell_v = (telemetry.column("cell_voltage_min_v") + telemetry.column("cell_voltage_max_v")) / 2
    if np.isnan(cell_v).all() and chemistry:
        soc = telemetry.column("bms_soc")
        cell_v = np.interp(np.where(np.isnan(soc).all(), 0.6, soc), OCV_SOC, generic_ocv(chemistry))
    known = (cell_v > 1) & (pack_v > 0)
    if not known.any():
        return None
    ratio = float(np.median(pack_v[known] / cell_v[known]))
    if cells is not None and abs(ratio / cells.shape[1] - 1) < 0.03:
        return int(cells.shape[1])
    return max(1, round(ratio))


def _bms_capacity_ah(telemetry: Telemetry) -> float | None:
    """Charge moved over SoC moved, in every logged run of up to half an hour."""
    time_s, current_a, soc = (
        unix_seconds(telemetry.time),
        telemetry.column("current_a"),
        telemetry.column("bms_soc"),
    )
    known = np.isfinite(current_a) & np.isfinite(soc)
    time_s, current_a, soc = time_s[known], current_a[known], soc[known]
    if len(soc) < 2:
        return None
    logged = np.diff(time_s, prepend=-np.inf) <= gap_threshold_s(time_s)
    charge_ah = counted_charge_ah(time_s, current_a, logged)
    first = np.flatnonzero(~logged | (np.diff(time_s // 1800, prepend=0) != 0))
    last = np.append(first[1:], len(soc)) - 1
    moved_soc, moved_ah = soc[last] - soc[first], charge_ah[last] - charge_ah[first]
    telling = (np.abs(moved_soc) >= _MIN_RUN_SOC) & (moved_ah * moved_soc > 0)
    if np.abs(moved_soc[telling]).sum() < _MIN_SOC_TRAVEL:
        return None
    return float(np.abs(moved_ah[telling]).sum() / np.abs(moved_soc[telling]).sum())
