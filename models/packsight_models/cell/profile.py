"""The cell profile: an equivalent circuit as tables, and its JSON form."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from packsight_models.arrays import Floats
from packsight_models.specs import Chemistry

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
)


@dataclass(frozen=True, eq=False)
class CellProfile:
    """One cell, or one parallel group, as `v = ocv(s + lead) + hysteresis(s) h + sum_k R_k(s, T) i_k`.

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

    def __post_init__(self) -> None:
        shape = (1 + len(self.lag_s), max(1, len(self.temperature_knots_c)), len(self.soc_knots))
        numbers = (self.capacity_ah, self.hysteresis_soc, self.voltage_std_v, *self.lag_s)
        rising = (self.ocv_v, self.soc_knots, self.temperature_knots_c)
        if not all(np.isfinite(getattr(self, name)).all() for name in _TABLES):
            raise ValueError("a table holds a value that is not a number")
        if not all(0 < number < np.inf for number in numbers):
            raise ValueError("capacity_ah, hysteresis_soc, voltage_std_v and lag_s must be above 0")
        if self.ocv_v.shape != OCV_SOC.shape or self.hysteresis_v.shape != self.soc_knots.shape:
            raise ValueError(f"ocv_v needs {len(OCV_SOC)} values, and hysteresis_v one for each SoC knot")
        if self.lead_per_a.shape != self.lag_s.shape:
            raise ValueError("lead_per_a needs a value for each lag")
        if self.resistance_ohm.shape != shape or not len(self.soc_knots):
            raise ValueError(f"resistance_ohm must be shaped {shape}")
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
        by_soc = knot_weights(soc, self.soc_knots)
        by_temperature = knot_weights(temperature_c, self.temperature_knots_c)
        total = np.zeros(len(soc))
        for k, table in enumerate(self.resistance_ohm):
            total += np.einsum("ns,ns->n", by_temperature @ table, by_soc) * currents_a[:, k]
        return total

    def to_dict(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {"version": FORMAT_VERSION} | values | {name: values[name].tolist() for name in _TABLES}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "CellProfile":
        values = dict(stored)
        if (version := values.pop("version", None)) != FORMAT_VERSION:
            raise ValueError(f"its version is {version}, and this release reads version {FORMAT_VERSION}")
        values |= {name: np.array(values[name], dtype=float) for name in _TABLES}
        values["chemistry"] = Chemistry(values["chemistry"])
        return cls(**values)


def knot_weights(values: Floats, knots: Floats) -> Floats:
    """Linear interpolation as a (values, knots) matrix. A missing value takes the knots' mean."""
    if len(knots) < 2:
        return np.ones((len(values), 1))
    missing = np.isnan(values)
    position = np.interp(np.where(missing, knots.mean(), values), knots, np.arange(len(knots)))
    return np.maximum(0.0, 1.0 - np.abs(position[:, None] - np.arange(len(knots))))
