"""Convert telemetry to an xarray dataset."""

import numpy as np
import xarray as xr

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.signals import SIGNALS, Telemetry


def as_dataset(vehicle_id: str, rows: Telemetry) -> xr.Dataset:
    """Copy rows into a dataset, with each variable's unit, and with cells and probes counted from 1.

    A variable that is no native signal, such as an estimated SoC, is taken to be a fraction.
    """
    arrays = [_as_data_array(name, values) for name, values in rows.signals.items()]
    if arrays:
        # Two signals may cover different numbers of cells. The narrower one is padded with NaN.
        arrays = list(xr.align(*arrays, join="outer", copy=False))
    variables = dict(zip(rows.signals, arrays, strict=True))
    return xr.Dataset(variables, coords={"time": rows.time}, attrs={"vehicle": vehicle_id})


def _as_data_array(name: str, values: Floats) -> xr.DataArray:
    signal = SIGNALS.get(name)
    coords = {}
    if signal and signal.dimension:
        coords[signal.dimension] = np.arange(1, values.shape[1] + 1)
    unit = signal.unit if signal else "1"
    return xr.DataArray(values.copy(), coords=coords, dims=["time", *coords], attrs={"units": unit})
