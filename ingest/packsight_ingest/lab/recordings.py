"""Read one cell's recording from a table, such as a cycler's export."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from packsight_ingest.lab.checks import CELL_COLUMNS, check_cell_signals, check_temperature, finite_median
from packsight_ingest.readers import TableOptions, read_columns
from packsight_models.calibration.lab.recording import Recording
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.timestamps import HOUR_S

_COLUMN_ALIASES = {
    "time_s": ("test_time_s", "test_time_second", "test_time_sec", "prog_time", "time"),
    "current_a": ("current_ampere", "i_a", "current"),
    "voltage_v": ("voltage_volt", "u_v", "voltage"),
    "temperature_c": ("temperature_t1_degc", "temperature_t1_celsius", "t1_c", "temp_1", "temperature"),
    "ambient_c": ("ambient_temperature_degc", "ambient_temperature_celsius", "chambert"),
}
"""The names in the Battery Data Format and in exports of Arbin, Basytec, Bitrode, Digatron and Maccor."""

# All limits below were chosen by judgement.
_MIN_CAPACITY_RATIO = 0.7
_MAX_CAPACITY_RATIO = 1.4
"""The capacity that a file implies must lie between these multiples of the stated one."""
_REFERENCE_SOC_MARGIN = 0.1
"""How far `soc_ref` may go below 0 or above 1."""
_EMPTY_SOC = 0.02
_FULL_SOC = 0.98
"""A cell is seen empty or full where its voltage passes its chemistry's OCV at these states of charge."""
_MAX_NEAR_REST_C_RATE = 0.15
"""Below this current, the voltage stands in for the OCV."""
_EXTREME_SOC_BAND = 0.01
"""The rows this close to a recording's highest or lowest count of charge are its fullest or emptiest."""
_MIN_SOC_SPAN_FOR_SIGN = 0.05
"""Over a smaller span, the voltage says too little about the current's sign."""


def read_recording(
    path: Path,
    capacity_ah: float,
    *,
    reference: bool,
    temperature_c: float | None = None,
    chemistry: Chemistry | None = None,
    options: TableOptions | None = None,
) -> Recording:
    """Read and check a recording.

    Args:
        path: A table with `time_s`, `current_a` and `voltage_v`, or with a cycler's names for them.
        capacity_ah: The cell's capacity.
        reference: Whether the true SoC is needed, as it is for fitting. It comes from the column `soc_ref`,
            and rows that lack it, the time or the current are dropped. Otherwise that column is never
            read, and the recording's SoC is NaN.
        temperature_c: The temperature to assume if the file has none.
        chemistry: With this, a file that has no `soc_ref` gets its reference SoC by counting charge.
        options: What the user stated about the file.

    Raises:
        InputError: A column is missing, or its values cannot be this cell's.
    """
    required = list(CELL_COLUMNS)
    optional = ["temperature_c", "ambient_c", "strain_ue"]
    if reference and chemistry:
        optional.append("soc_ref")
    elif reference:
        required.append("soc_ref")
    columns = read_columns(path, required, optional, options, aliases=_COLUMN_ALIASES)

    missing = np.full(len(columns["time_s"]), np.nan)
    recording = Recording(
        name=path.name,
        time_s=columns["time_s"],
        current_a=columns["current_a"],
        voltage_v=columns["voltage_v"],
        temperature_c=_cell_temperature_c(columns, temperature_c),
        soc=columns.get("soc_ref", missing),
        strain_ue=columns.get("strain_ue", missing),
    )
    check_cell_signals(path, columns, capacity_ah)
    check_temperature(path, recording.temperature_c)
    _check_time_rises(path, recording.time_s)
    if not reference:
        return recording

    is_countable = np.isfinite(recording.time_s) & np.isfinite(recording.current_a)
    if chemistry and "soc_ref" not in columns:
        recording = _select_rows(recording, is_countable)
        return replace(recording, soc=_coulomb_counted_soc(path, recording, capacity_ah, chemistry))
    is_complete = is_countable & np.isfinite(recording.soc)
    if not is_complete.any():
        raise InputError(f"{path}: no row has all of time_s, current_a and soc_ref. Fill them in.")
    recording = _select_rows(recording, is_complete)
    _check_reference_soc(path, recording, capacity_ah)
    return recording


def _cell_temperature_c(columns: Mapping[str, Floats], assumed_c: float | None) -> Floats:
    """Take the cell's own temperature, else the chamber's, else the assumed one, else NaN."""
    for name in ("temperature_c", "ambient_c"):
        if name in columns and np.isfinite(columns[name]).any():
            return columns[name]
    return np.full(len(columns["time_s"]), np.nan if assumed_c is None else assumed_c)


def _check_time_rises(path: Path, time_s: Floats) -> None:
    rows_with_time = np.flatnonzero(np.isfinite(time_s))
    backward_rows = rows_with_time[1:][np.diff(time_s[rows_with_time]) < 0]
    if len(backward_rows):
        raise InputError(
            f"{path}: time_s goes backwards at data row {backward_rows[0] + 1}. "
            "Sort the rows by time, or give each run a file of its own."
        )


def _select_rows(recording: Recording, selected: Mask) -> Recording:
    return Recording(
        name=recording.name,
        time_s=recording.time_s[selected],
        current_a=recording.current_a[selected],
        voltage_v=recording.voltage_v[selected],
        temperature_c=recording.temperature_c[selected],
        soc=recording.soc[selected],
        strain_ue=recording.strain_ue[selected],
    )


def _coulomb_counted_soc(
    path: Path, recording: Recording, capacity_ah: float, chemistry: Chemistry
) -> Floats:
    """Count charge from where the cell was full or, failing that, from where it was empty."""
    charge_as = np.where(recording.logged, recording.current_a * recording.step_s, 0.0)
    relative_soc = np.cumsum(charge_as) / HOUR_S / capacity_ah
    soc_span = np.ptp(relative_soc)
    is_fullest = relative_soc > relative_soc.max() - _EXTREME_SOC_BAND
    is_emptiest = relative_soc < relative_soc.min() + _EXTREME_SOC_BAND

    voltage_v = recording.voltage_v
    voltage_falls = finite_median(voltage_v[is_fullest]) < finite_median(voltage_v[is_emptiest])
    if soc_span > _MIN_SOC_SPAN_FOR_SIGN and voltage_falls:
        raise InputError(
            f"{path}: the voltage falls as charge goes in. Make the current positive when charging."
        )
    if soc_span > _MAX_CAPACITY_RATIO:
        raise InputError(
            f"{path}: its current adds up to {soc_span * capacity_ah:.3g} Ah, too much for this cell. "
            "Check --capacity-ah and the current's sign, or add soc_ref."
        )

    ocv_v = generic_ocv(chemistry)
    empty_v, full_v = np.interp([_EMPTY_SOC, _FULL_SOC], np.linspace(0, 1, len(ocv_v)), ocv_v)
    is_near_rest = np.abs(recording.current_a) < _MAX_NEAR_REST_C_RATE * capacity_ah
    if (voltage_v[is_fullest & is_near_rest] >= full_v).any():
        return np.asarray(relative_soc - relative_soc.max() + 1)
    if (voltage_v[is_emptiest & is_near_rest] <= empty_v).any():
        return np.asarray(relative_soc - relative_soc.min())
    raise InputError(f"{path}: the cell is never seen full or empty, so its SoC is unknown. Add soc_ref.")


def _check_reference_soc(path: Path, recording: Recording, capacity_ah: float) -> None:
    """Refuse a `soc_ref` that is no fraction, or that disagrees with the current and the capacity."""
    lowest_soc = recording.soc.min()
    highest_soc = recording.soc.max()
    if lowest_soc < -_REFERENCE_SOC_MARGIN or highest_soc > 1 + _REFERENCE_SOC_MARGIN:
        raise InputError(
            f"{path}: soc_ref runs from {lowest_soc:g} to {highest_soc:g}. Give it as a fraction from 0 to 1."
        )
    counted_ah = recording.counted_capacity_ah()
    if counted_ah < 0:
        raise InputError(f"{path}: soc_ref falls while current_a is positive. Make charging positive.")
    if np.isfinite(counted_ah) and not _MIN_CAPACITY_RATIO < counted_ah / capacity_ah < _MAX_CAPACITY_RATIO:
        raise InputError(
            f"{path}: its current and soc_ref make a cell of {counted_ah:.3g} Ah, not {capacity_ah:g} Ah. "
            "Check --capacity-ah, and that time_s is in seconds and current_a in amperes."
        )
