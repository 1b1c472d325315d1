"""The cell profile: an equivalent circuit as tables, and its JSON form."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.protocol.nameplate import Chemistry

FORMAT_VERSION = 1
OCV_SOC = np.linspace(0.0, 1.0, 101)
# The least rise from one point of SoC to the next, so that the curve can be inverted.
MIN_RISE_V = 2e-5
_TABLES = (
    "lead_per_a",
    "ocv_v",
    "soc_knots",
    "temperature_knots_c",
    "lag_s",
    "resistance_ohm",
    "hysteresis_v",
    "transfer_v",
    "ocv_shift_v",
    "error_v",
    "capacity_polynomial",
)
_SURFACES = ("transfer_v", "ocv_shift_v", "error_v")
TRANSFER_C_RATE = 0.3
"""Charge transfer is linear in the current below this, and logarithmic above (Butler and Volmer)."""
ERROR_DOUBLES_AT_V = 0.25
"""The overpotential at which the model's error is twice that near rest."""


def _no_table() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class CellProfile:
    """One cell, or one parallel group, whose voltage is

        ocv(s + lead) + shift(s, T) + hysteresis(s) h + transfer(s, T) asinh(i_0 / 0.3C) + sum_k R_k(s, T) i_k

    `i_0` is the current and `i_k` is the current low-passed over `lag_s[k - 1]`: an RC pair.
    `h` runs from -1 after discharge to 1 after charge. Tables are linear between knots, flat beyond.
    """

    chemistry: Chemistry
    capacity_ah: float
    ocv_v: Floats
    """At each of `OCV_SOC`; strictly rising."""
    soc_knots: Floats
    temperature_knots_c: Floats
    """Empty if the cell was measured without a temperature."""
    lag_s: Floats
    resistance_ohm: Floats
    """Shaped (1 + lags, temperature knots or 1, SoC knots)."""
    lead_per_a: Floats
    """Diffusion: how far the particles' surface leads the SoC, for an ampere of each lagged current."""
    hysteresis_v: Floats
    """Half the gap between the charge and discharge branches, at each SoC knot."""
    hysteresis_soc: float
    """The change of SoC that moves `h` 63% of the way to the other branch."""
    voltage_std_v: float
    """The model's error near rest."""
    transfer_v: Floats = field(default_factory=_no_table)
    """This and the next two are shaped (temperature knots or 1, SoC knots), or empty if not fitted."""
    ocv_shift_v: Floats = field(default_factory=_no_table)
    error_v: Floats = field(default_factory=_no_table)
    """`voltage_std_v` by temperature and SoC. It is large where the fit had no data."""
    resistance_std_share: float = 0.3
    """How far one run's resistances stray from the tables."""
    capacity_polynomial: Floats = field(default_factory=_no_table)
    """Ampere-hours from full to the cut-off under load, by degC (Shu et al., eq. 16), lowest power first."""
    coefficients: dict[str, float] = field(default_factory=dict)
    """Of the formula that the tables were sampled from, if any, by term."""

    def __post_init__(self) -> None:
        shape = (1 + len(self.lag_s), max(1, len(self.temperature_knots_c)), len(self.soc_knots))
        numbers = [self.capacity_ah, self.hysteresis_soc, self.voltage_std_v, self.resistance_std_share]
        numbers += [*self.lag_s, *self.error_v.ravel()]
        rising = (self.ocv_v, self.soc_knots, self.temperature_knots_c)
        if not all(np.isfinite(getattr(self, name)).all() for name in _TABLES):
            raise ValueError("a table holds a value that is not a number")
        if not all(0 < number < np.inf for number in numbers):
            raise ValueError("the capacity, hysteresis_soc, the lags and the errors must be above 0")
        if self.ocv_v.shape != OCV_SOC.shape or self.hysteresis_v.shape != self.soc_knots.shape:
            raise ValueError(f"ocv_v needs {len(OCV_SOC)} values, and hysteresis_v one for each SoC knot")
        if self.lead_per_a.shape != self.lag_s.shape:
            raise ValueError("lead_per_a needs a value for each lag")
        if self.resistance_ohm.shape != shape or not len(self.soc_knots):
            raise ValueError(f"resistance_ohm must be shaped {shape}")
        if any(getattr(self, name).shape not in (shape[1:], (0,)) for name in _SURFACES):
            raise ValueError(f"{', '.join(_SURFACES)} must be shaped {shape[1:]}, or be empty")
        if not all(table.ndim == 1 and (np.diff(table) > 0).all() for table in rising):
            raise ValueError("ocv_v and the knots must rise")

    def ocv(self, soc: Floats) -> Floats:
        return np.interp(soc, OCV_SOC, self.ocv_v)

    def soc_at(self, ocv_v: Floats) -> Floats:
        return np.interp(ocv_v, self.ocv_v, OCV_SOC)

    def hysteresis(self, soc: Floats) -> Floats:
        return np.interp(soc, self.soc_knots, self.hysteresis_v)

    def overpotential(self, soc: Floats, temperature_c: Floats, currents_a: Floats) -> Floats:
        """What the current adds to the voltage, given `currents_a` shaped (rows, 1 + lags)."""
        diffusion_v = self.ocv(soc + self.lead(currents_a)) - self.ocv(soc)
        return diffusion_v + self.resistive_drop(soc, temperature_c, currents_a)

    def lead(self, currents_a: Floats) -> Floats:
        return currents_a[:, 1:] @ self.lead_per_a

    def resistive_drop(self, soc: Floats, temperature_c: Floats, currents_a: Floats) -> Floats:
        return self._weighted(self.resistance_ohm, soc, temperature_c, currents_a)

    def voltage(self, soc: Floats, temperature_c: Floats, currents_a: Floats, hysteresis: Floats) -> Floats:
        transfer = np.arcsinh(currents_a[:, 0] / (TRANSFER_C_RATE * self.capacity_ah))
        return np.asarray(
            self.ocv(soc)
            + self.look_up(self.ocv_shift_v, soc, temperature_c)
            + self.hysteresis(soc) * hysteresis
            + self.look_up(self.transfer_v, soc, temperature_c) * transfer
            + self.overpotential(soc, temperature_c, currents_a)
        )

    def look_up(self, table: Floats, soc: Floats, temperature_c: Floats) -> Floats:
        """A table by temperature and SoC, at each row. An empty one is 0."""
        if not table.size:
            return np.zeros(len(soc))
        return self._weighted(table[None], soc, temperature_c, np.ones((len(soc), 1)))

    def _weighted(self, tables: Floats, soc: Floats, temperature_c: Floats, weights: Floats) -> Floats:
        arrays = tables, self.soc_knots, self.temperature_knots_c, soc, temperature_c, weights
        total = np.empty(len(soc))
        # One kind of array, so that it is compiled once.
        given = [np.require(values, float, ["C", "W"]) for values in (*arrays, total)]
        _sum_tables(*given)
        return total

    def usable_ah(self, temperature_c: float) -> float | None:
        """The charge that a full cell gives under load at this temperature; None if that was not measured."""
        if not self.capacity_polynomial.size:
            return None
        knots = self.temperature_knots_c
        held_c = np.clip(temperature_c, knots[0], knots[-1]) if len(knots) else 0.0
        return float(np.polynomial.polynomial.polyval(held_c, self.capacity_polynomial))

    def to_dict(self) -> dict[str, Any]:
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return {"version": FORMAT_VERSION} | values | {name: values[name].tolist() for name in _TABLES}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "CellProfile":
        values = dict(stored)
        if (version := values.pop("version", None)) != FORMAT_VERSION:
            raise ValueError(f"its version is {version}, and this release reads version {FORMAT_VERSION}")
        values |= {name: np.array(values[name], dtype=float) for name in _TABLES}
        values["chemistry"] = Chemistry(values["chemistry"])
        return cls(**values)


@kernel
def _sum_tables(
    tables: Floats, socs: Floats, heats: Floats, soc: Floats, heat_c: Floats, weights: Floats, total: Floats
) -> None:
    for row in range(len(total)):
        low, high, up = _bracket(socs, soc[row])
        cool, warm, warmth = _bracket(heats, heat_c[row])
        total[row] = 0.0
        for k in range(len(tables)):
            cooler = (1 - up) * tables[k, cool, low] + up * tables[k, cool, high]
            warmer = (1 - up) * tables[k, warm, low] + up * tables[k, warm, high]
            total[row] += weights[row, k] * (cooler + warmth * (warmer - cooler))


@kernel_helper
def _bracket(knots: Floats, value: float) -> tuple[int, int, float]:
    """The knots either side and the second's weight, as `knot_weights` has them."""
    if len(knots) < 2:
        return 0, 0, 0.0
    if value != value:
        value = 0.0
        for knot in knots:
            value += knot / len(knots)
    below = 0
    for k in range(1, len(knots) - 1):
        below += value > knots[k]
    return below, below + 1, min(max((value - knots[below]) / (knots[below + 1] - knots[below]), 0.0), 1.0)
