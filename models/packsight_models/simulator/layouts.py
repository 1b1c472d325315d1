"""The arrays that the simulator's compiled physics shares with the Python code around it.

They are NumPy records, because a kernel can change a record's fields in place.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from packsight_models.numerics.arrays import Floats

Records: TypeAlias = NDArray[np.void]
PackRecord: TypeAlias = Any
"""One record of dtype `PACK`."""

# What a pack is doing.
IDLE = 0
DRIVE = 1
CHARGE = 2

_PACK_PARAMETERS = (
    "rated_ah",
    "ohmic_drop_v",  # This and the next four are as in `CellType`, after ageing.
    "transfer_drop_v",
    "diffusion_soc",
    "hysteresis_v",
    "hysteresis_soc",
    "charge_limit_v",  # The charger holds the highest cell at this.
    "balance_above_v",  # The balancer works while the highest cell is above this.
    "current_gain",  # The current sensor's reading over the truth.
    "current_offset_c_rate",
    "km_per_ah",
)
_PACK_STATE = (
    "time_s",
    "ambient_c",
    "temperature_c",
    "load",  # The driver's demand, as a standard normal variable.
    "transfer_v",  # The charge-transfer overpotential.
    "surface_offset_fast",  # How far the particles' surface is ahead of the SoC, in each diffusion mode.
    "surface_offset_slow",
    "hysteresis",  # From -1 after discharge to 1 after charge.
    "odometer_km",
    "bms_soc",
    "bms_capacity_ah",  # What the BMS counts with.
    "full_cycles",  # Equivalent full cycles of the rated capacity.
    "ageing_days",  # The days at 20 °C that would have aged the cells as much.
    "is_full",  # 1 from the charger's cut-off until current flows again.
)
PACK = np.dtype([(name, np.float64) for name in (*_PACK_PARAMETERS, *_PACK_STATE)])
"""What all the cells of one pack share."""

SAMPLE = np.dtype(
    [
        ("time_s", np.float64),
        ("current_a", np.float64),  # With the sensor's gain and offset, but no noise.
        ("temperature_c", np.float64),
        ("bms_soc", np.float64),
        ("odometer_km", np.float64),
        ("true_soc", np.float64),
        ("true_capacity_ah", np.float64),
    ]
)
"""The pack at the end of one step."""


class Cells(NamedTuple):
    """What differs between a pack's cells. Each array has a value for each cell."""

    soc: Floats
    capacity_ah: Floats
    resistance_factor: Floats
    """The cell's resistance over that of its type."""
    leak_per_day: Floats
    """Self-discharge, as SoC."""


class Log(NamedTuple):
    """Some steps of a pack, before the sensors have added their errors."""

    samples: Records
    """Of dtype `SAMPLE`."""
    cell_v: Floats
    """Shaped (steps, cells)."""
