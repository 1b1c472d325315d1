"""The current that a simulated driver or charger asks of the pack.

"Eq." refers to docs/methods/simulator-physics.md. Currents are C-rates, positive when charging.
"""

import math

from packsight_models.numerics.compilation import kernel_helper
from packsight_models.simulator.layouts import PackRecord

_LOAD_CORRELATION_S = 25.0
# The pedal's position is in multiples of the trip's C-rate. Between the two thresholds the vehicle coasts.
_PEDAL_MEAN = 0.9
_PEDAL_STD = 1.5
_TRACTION_ABOVE_PEDAL = 0.1
_BRAKING_BELOW_PEDAL = -0.5
_AUXILIARY_C_RATE = 0.01
_MAX_REGENERATION_SOC = 0.95
"""Above this SoC the BMS refuses the charge from braking."""

_DERATING_ARRHENIUS = 2.0
"""The charger slows down once the cold has raised the resistance by this factor."""
_TAPER_FLOOR_SHARE = 0.35
"""Near full, the charger allows this share of its rate, plus the next constant's part."""
_TAPER_C_RATE_PER_SOC = 3.0
_COLD_BELOW_C = 4.0
_COLD_MAX_C_RATE = 0.2
_VOLTAGE_LOOP_GAIN = 0.4
"""The charger's constant-voltage loop takes this share of the remaining step at each sample."""
_VOLTAGE_LOOP_MARGIN_V = 0.1
"""What the loop adds to the ohmic drop at 1C, for the slower overpotentials."""


@kernel_helper
def next_drive_c_rate(pack: PackRecord, trip_c_rate: float, step_s: float, shock: float) -> float:
    """Advance the driver's demand by a standard normal `shock`, and return the current (eq. 2 and 3)."""
    decay = math.exp(-step_s / _LOAD_CORRELATION_S)
    pack["load"] = decay * pack["load"] + math.sqrt(1 - decay * decay) * shock
    pedal: float = _PEDAL_MEAN + _PEDAL_STD * pack["load"]
    traction = max(pedal - _TRACTION_ABOVE_PEDAL, 0.0)
    braking = 0.0
    if pack["bms_soc"] < _MAX_REGENERATION_SOC:
        braking = min(pedal - _BRAKING_BELOW_PEDAL, 0.0)
    return -_AUXILIARY_C_RATE - trip_c_rate * (traction + braking)


@kernel_helper
def next_charge_c_rate(
    pack: PackRecord, charger_c_rate: float, previous_c_rate: float, highest_cell_v: float, arrhenius: float
) -> float:
    """Return the charger's current: constant, then holding the highest cell's voltage (eq. 4 and 5)."""
    taper_share = _TAPER_FLOOR_SHARE + _TAPER_C_RATE_PER_SOC * max(0.0, 1 - pack["bms_soc"]) / charger_c_rate
    allowed_c_rate: float = charger_c_rate * min(1.0, _DERATING_ARRHENIUS / arrhenius, taper_share)
    if pack["temperature_c"] < _COLD_BELOW_C:
        allowed_c_rate = min(allowed_c_rate, _COLD_MAX_C_RATE)

    headroom_v = pack["charge_limit_v"] - highest_cell_v
    volts_per_c_rate = pack["ohmic_drop_v"] * arrhenius + _VOLTAGE_LOOP_MARGIN_V
    regulated_c_rate: float = previous_c_rate + _VOLTAGE_LOOP_GAIN * headroom_v / volts_per_c_rate
    return max(0.0, min(allowed_c_rate, regulated_c_rate))
