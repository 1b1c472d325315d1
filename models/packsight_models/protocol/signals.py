"""The native signals, and a batch of them on one time axis."""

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
        """Cell and probe arrays are most of the data, and seven digits hold all that their sensors give."""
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
        return Telemetry(self.time[which], {name: values[which] for name, values in self.signals.items()})

    def column(self, name: str) -> Floats:
        """A signal with one value a row; all NaN if it is not reported."""
        values = self.signals.get(name)
        return np.full(len(self), np.nan) if values is None else values


def concatenate(parts: Sequence[Telemetry]) -> Telemetry:
    """The parts' rows, one after another. Signals and cells that a part lacks are NaN there."""
    if len(parts) == 1:
        return parts[0]
    time = np.concatenate([np.empty(0, TIME_DTYPE), *(part.time for part in parts)])
    signals: dict[str, Floats] = {}
    for name in dict.fromkeys(name for part in parts for name in part.signals):
        held = [part.signals[name] for part in parts if name in part.signals]
        shapes = {values.shape[1:] for values in held}
        if len(held) == len(parts) and len(shapes) == 1:
            signals[name] = np.concatenate(held)
            continue
        signals[name] = joined = np.full((len(time), *max(shapes)), np.nan, held[0].dtype)
        row = 0
        for part in parts:
            if (values := part.signals.get(name)) is not None:
                joined[row : row + len(part)][tuple(map(slice, values.shape))] = values
            row += len(part)
    return Telemetry(time, signals)
