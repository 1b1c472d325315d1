"""The voltage equation of the equivalent circuit.

`CellProfile` calls these functions on arrays, and the compiled estimators call them on single numbers.
"""

from typing import TypeVar

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel_helper

Value = TypeVar("Value", float, Floats)

TRANSFER_C_RATE = 0.3
"""The C-rate at which charge transfer turns from linear in the current to logarithmic.

The form is Butler and Volmer's, and the value was chosen by judgement. Saved profiles depend on it.
"""


@kernel_helper
def terminal_voltage(
    surface_ocv_v: Value, ocv_shift_v: Value, hysteresis_v: Value, hysteresis: Value, drop_v: Value
) -> Value:
    """Return the cell's voltage (docs/methods/cell-model.md, eq. 1).

    Args:
        surface_ocv_v: The open-circuit voltage at the SoC of the particles' surface.
        ocv_shift_v: The change of the open-circuit voltage with temperature.
        hysteresis_v: Half the gap between the charge and discharge curves.
        hysteresis: The hysteresis state, from -1 after a discharge to 1 after a charge.
        drop_v: The result of `load_drop`.
    """
    return surface_ocv_v + ocv_shift_v + hysteresis_v * hysteresis + drop_v


@kernel_helper
def load_drop(resistive_v: Value, transfer_v: Value, current_a: Value, transfer_a: float) -> Value:
    """Return the voltage across the circuit's impedances (docs/methods/cell-model.md, eq. 2).

    Args:
        resistive_v: The sum of resistance times current over the series resistor and the RC branches.
        transfer_v: The size of the charge-transfer term.
        current_a: The cell's current. Like the result, it is positive when charging.
        transfer_a: `TRANSFER_C_RATE` times the cell's capacity.
    """
    drop_v: Value = resistive_v + transfer_v * np.arcsinh(current_a / transfer_a)
    return drop_v
