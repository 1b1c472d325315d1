"""Rows as an xarray dataset."""

import numpy as np
import xarray as xr

from packsight_models.protocol.signals import SIGNALS, Telemetry


def as_dataset(vehicle_id: str, rows: Telemetry) -> xr.Dataset:
    """A copy, with units, and with cells and probes counted from 1. Other names are taken as fractions."""
    arrays = {}
    for name, values in rows.signals.items():
        signal = SIGNALS.get(name)
        numbered = (
            {signal.dimension: np.arange(1, values.shape[1] + 1)} if signal and signal.dimension else {}
        )
        arrays[name] = xr.DataArray(
            values.copy(), numbered, ["time", *numbered], attrs={"units": signal.unit if signal else "1"}
        )
    aligned = xr.align(*arrays.values(), join="outer", copy=False) if arrays else ()
    return xr.Dataset(dict(zip(arrays, aligned, strict=True)), {"time": rows.time}, {"vehicle": vehicle_id})
