"""The native signals, and a batch of them on one time axis."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Final, Literal

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints, Mask, Times

TIME_DTYPE: Final = "datetime64[us]"


@dataclass(frozen=True)
class Signal:
    """One measured quantity. With a `dimension` it has a value per cell or probe, in numbered columns."""

    name: str
    unit: str
    dimension: Literal["cell", "probe"] | None = None

    @property
    def dtype(self) -> type[np.float32] | type[np.float64]:
        """The signal's float type. Cell and probe arrays are most of the data, and need only seven digits."""
        return np.float32 if self.dimension else np.float64


SIGNALS: Final[Mapping[str, Signal]] = {
    signal.name: signal
    for signal in (
        Signal("current_a", "A"),
        Signal("voltage_v", "V"),
        Signal("bms_soc", "1"),
        Signal("onboard_soc", "1"),
        Signal("temperature_c", "degC"),
        Signal("temperature_min_c", "degC"),
        Signal("temperature_max_c", "degC"),
        Signal("cell_voltage_min_v", "V"),
        Signal("cell_voltage_max_v", "V"),
        Signal("lowest_cell", "cell"),
        Signal("odometer_km", "km"),
        Signal("insulation_kohm", "kohm"),
        Signal("strain_ue", "1e-6"),
        Signal("cell_voltage_v", "V", "cell"),
        Signal("probe_temperature_c", "degC", "probe"),
        Signal("balance_current_a", "A", "cell"),
        Signal("balancing", "1", "cell"),
    )
}


def split_numbered_column(column: str) -> tuple[str, int] | None:
    """Split a column such as `cell_voltage_v_7` into its signal and its number, or return None."""
    name, _, number = column.rpartition("_")
    if name in SIGNALS and SIGNALS[name].dimension and re.fullmatch(r"[1-9][0-9]{0,3}", number):
        return name, int(number)
    return None


@dataclass(frozen=True)
class Telemetry:
    """Rows from one vehicle. Times are UTC, current is positive when charging, and NaN is missing.

    `signals` holds only those reported, each in its `Signal.dtype` and shaped (rows,) or (rows, width).
    """

    time: Times
    signals: Mapping[str, Floats]

    def __len__(self) -> int:
        return len(self.time)

    def rows(self, which: slice | Mask | Ints) -> "Telemetry":
        """Select rows by a slice, a mask or their numbers."""
        return Telemetry(self.time[which], {name: values[which] for name, values in self.signals.items()})

    def column(self, name: str) -> Floats:
        """Return a signal that has one value a row. It is all NaN if the vehicle does not report it."""
        values = self.signals.get(name)
        return np.full(len(self), np.nan) if values is None else values


def concatenate(parts: Sequence[Telemetry]) -> Telemetry:
    """Join the parts' rows, one after another. Signals and cells that a part lacks are NaN there."""
    if len(parts) == 1:
        return parts[0]
    time = np.concatenate([np.empty(0, TIME_DTYPE), *(part.time for part in parts)])
    names = dict.fromkeys(name for part in parts for name in part.signals)
    return Telemetry(time, {name: _concatenate_signal(parts, name, len(time)) for name in names})


def _concatenate_signal(parts: Sequence[Telemetry], name: str, row_count: int) -> Floats:
    arrays = [part.signals[name] for part in parts if name in part.signals]
    row_shapes = {values.shape[1:] for values in arrays}
    if len(arrays) == len(parts) and len(row_shapes) == 1:
        return np.concatenate(arrays)

    joined = np.full((row_count, *max(row_shapes)), np.nan, arrays[0].dtype)
    first_row = 0
    for part in parts:
        if name in part.signals:
            values = part.signals[name]
            rows = slice(first_row, first_row + len(part))
            columns = [slice(width) for width in values.shape[1:]]
            joined[(rows, *columns)] = values
        first_row += len(part)
    return joined
