"""One cell's recording from a table, for the commands that need no fleet."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from packsight_ingest.readers import TableOptions, read_numbers
from packsight_models.calibration.lab.recording import Recording
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry

_CELL_V = (1.5, 5.0)
_HIGHEST_C_RATE = 60.0
_HOTTEST_C = 120.0
_SAME_CAPACITY = (0.7, 1.4)
# As the Battery Data Format and the cyclers of Arbin, Basytec, Bitrode, Digatron and Maccor name them.
_ALIASES = {
    "time_s": ("test_time_s", "test_time_second", "test_time_sec", "prog_time"),
    "current_a": ("current_ampere", "i_a", "current"),
    "voltage_v": ("voltage_volt", "u_v", "voltage"),
    "temperature_c": ("temperature_t1_degc", "temperature_t1_celsius", "t1_c", "temp_1", "temperature"),
    "ambient_c": ("ambient_temperature_degc", "ambient_temperature_celsius", "chambert"),
}


def read_recording(
    path: Path,
    capacity_ah: float,
    *,
    reference: bool,
    temperature_c: float | None = None,
    chemistry: Chemistry | None = None,
    options: TableOptions | None = None,
) -> Recording:
    """With `reference`, `soc_ref` is read and checked; without, it is never looked at and the SoC is NaN.

    `temperature_c` stands in where the file has none. With `chemistry`, charge is counted where it has no
    `soc_ref`.
    """
    names = ["time_s", "current_a", "voltage_v", *["soc_ref"] * (reference and not chemistry)]
    others = ["temperature_c", "ambient_c", "strain_ue", *["soc_ref"] * (reference and bool(chemistry))]
    columns = read_numbers(path, names, others, options, aliases=_ALIASES)
    missing = np.full(len(columns["time_s"]), np.nan)
    choices = (columns.get("temperature_c", missing), columns.get("ambient_c", missing))
    stand_in = missing if temperature_c is None else np.full(len(missing), temperature_c)
    heat_c = next((choice for choice in choices if np.isfinite(choice).any()), stand_in)
    check_cell_signals(path, columns, capacity_ah)
    check_temperature(path, heat_c)
    timed = np.flatnonzero(np.isfinite(columns["time_s"]))
    if len(back := np.flatnonzero(np.diff(columns["time_s"][timed]) < 0)):
        raise InputError(
            f"{path}: time_s goes backwards at data row {timed[back[0] + 1] + 1}. "
            "Sort the rows by time, or give each run a file of its own."
        )
    signals = [
        *(columns[name] for name in names[:3]),
        heat_c,
        *(columns.get(name, missing) for name in ("soc_ref", "strain_ue")),
    ]
    if not reference:
        return Recording(path.name, *signals)
    if chemistry and "soc_ref" not in columns:
        counted = np.isfinite(signals[0] + signals[1])
        recording = Recording(path.name, *(signal[counted] for signal in signals))
        return replace(recording, soc=_counted_soc(path, recording, capacity_ah, chemistry))
    whole = np.isfinite(signals[0] + signals[1] + signals[4])
    if not whole.any():
        raise InputError(f"{path}: no row has all of time_s, current_a and soc_ref. Fill them in.")
    recording = Recording(path.name, *(signal[whole] for signal in signals))
    _check_reference(path, recording, capacity_ah)
    return recording


def check_cell_signals(path: Path, columns: dict[str, np.ndarray], capacity_ah: float) -> None:
    """Refuse an empty column, and units or a pack that would be misread as one cell's."""
    for name in ("time_s", "current_a", "voltage_v"):
        if not np.isfinite(columns[name]).any():
            raise InputError(f"{path}: the column {name} holds no numbers. Fill it in.")
    if not _CELL_V[0] < (typical_v := _median(columns["voltage_v"])) < _CELL_V[1]:
        raise InputError(
            f"{path}: voltage_v is about {typical_v:g}, which is not one cell's voltage in volts. "
            "Convert millivolts, or divide a pack's voltage by its cells in series."
        )
    current_a = np.abs(columns["current_a"][np.isfinite(columns["current_a"])])
    if (high_a := np.percentile(current_a, 90)) > _HIGHEST_C_RATE * capacity_ah:
        raise InputError(
            f"{path}: current_a reaches {high_a:g}, too much for a cell of {capacity_ah:g} Ah. "
            "Convert milliamperes, or check the capacity."
        )


def check_temperature(path: Path, heat_c: Floats) -> None:
    if _median(heat_c) > _HOTTEST_C:
        raise InputError(f"{path}: temperature_c is about {_median(heat_c):.0f}. Give it in degrees Celsius.")


def _counted_soc(path: Path, recording: Recording, capacity_ah: float, chemistry: Chemistry) -> Floats:
    """From where the cell was full; or else from where it was empty."""
    counted = np.cumsum(recording.current_a * recording.step_s * recording.logged) / 3600 / capacity_ah
    volts, ocv_v = recording.voltage_v, generic_ocv(chemistry)
    empty_v, full_v = np.interp([0.02, 0.98], np.linspace(0, 1, len(ocv_v)), ocv_v)
    calm = np.abs(recording.current_a) < 0.15 * capacity_ah
    fullest, emptiest = counted > counted.max() - 0.01, counted < counted.min() + 0.01
    if np.ptp(counted) > 0.05 and _median(volts[fullest]) < _median(volts[emptiest]):
        raise InputError(
            f"{path}: the voltage falls as charge goes in. Make the current positive when charging."
        )
    if np.ptp(counted) > _SAME_CAPACITY[1]:
        raise InputError(
            f"{path}: its current adds up to {np.ptp(counted) * capacity_ah:.3g} Ah, too much for this cell. "
            "Check --capacity-ah and the current's sign, or add soc_ref."
        )
    if (volts[fullest & calm] >= full_v).any():
        return np.asarray(counted - counted.max() + 1)
    if (volts[emptiest & calm] <= empty_v).any():
        return np.asarray(counted - counted.min())
    raise InputError(f"{path}: the cell is never seen full or empty, so its SoC is unknown. Add soc_ref.")


def _check_reference(path: Path, recording: Recording, capacity_ah: float) -> None:
    if recording.soc.min() < -0.1 or recording.soc.max() > 1.1:
        raise InputError(
            f"{path}: soc_ref runs from {recording.soc.min():g} to {recording.soc.max():g}. "
            "Give it as a fraction from 0 to 1."
        )
    counted_ah = recording.counted_capacity_ah()
    if counted_ah < 0:
        raise InputError(f"{path}: soc_ref falls while current_a is positive. Make charging positive.")
    if np.isfinite(counted_ah) and not _SAME_CAPACITY[0] < counted_ah / capacity_ah < _SAME_CAPACITY[1]:
        raise InputError(
            f"{path}: its current and soc_ref make a cell of {counted_ah:.3g} Ah, not {capacity_ah:g} Ah. "
            "Check --capacity-ah, and that time_s is in seconds and current_a in amperes."
        )


def _median(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan
