"""The cell profile: an equivalent circuit as tables, and its JSON form."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from packsight_models.cell.voltage import TRANSFER_C_RATE, Value, load_drop, terminal_voltage
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.numerics.interpolation import bracket, lerp
from packsight_models.protocol.nameplate import Chemistry

FORMAT_VERSION = 1

OCV_SOC = np.linspace(0.0, 1.0, 101)
"""The SoC at which every profile tabulates its open-circuit voltage (OCV)."""

MIN_RISE_V = 2e-5
"""The least rise of a fitted OCV from one point to the next, so that the curve can be inverted."""

ERROR_DOUBLES_AT_V = 0.25
"""The overpotential at which the model's error is taken to be twice that near rest. Chosen by judgement."""

_ARRAY_FIELDS = (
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
_OPTIONAL_TABLES = ("transfer_v", "ocv_shift_v", "error_v")


def _empty_table() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class CellProfile:
    """The equivalent circuit of one cell, or of one group of cells in parallel.

    docs/methods/cell-model.md gives its equations. Tables are linear between their knots and flat beyond
    them. SoC is a fraction, and current is positive when charging. The fields' names are the keys of the
    saved JSON.

    Several methods take `currents_a`, in amperes and shaped (rows, 1 + RC branches). Its first column is the
    cell's current, and the others are that current low-pass filtered with each time constant of `lag_s`.

    Raises:
        ValueError: If a table has the wrong shape or a value that is not finite, if the OCV or the knots do
            not rise, or if the capacity, a time constant or an error is not above 0.
    """

    chemistry: Chemistry
    capacity_ah: float
    """The charge between SoC 0 and SoC 1."""
    ocv_v: Floats
    """The open-circuit voltage at SoC 0, 0.01, ..., 1. It rises strictly."""
    soc_knots: Floats
    """The SoC at which the other tables are given."""
    temperature_knots_c: Floats
    """The temperatures at which the tables are given. Empty if they do not vary with temperature."""
    lag_s: Floats
    """The time constant of each RC branch."""
    resistance_ohm: Floats
    """The series resistance, then each branch's. Shaped (1 + branches, temperature knots or 1, SoC knots)."""
    lead_per_a: Floats
    """Diffusion: the SoC of the particles' surface less the mean SoC, per ampere of each branch's current."""
    hysteresis_v: Floats
    """Half the gap between the charge and discharge curves, at each SoC knot."""
    hysteresis_soc: float
    """The change of SoC that moves the hysteresis state 63% of the way to -1 or 1."""
    voltage_std_v: float
    """The standard deviation of the model's error near rest."""
    transfer_v: Floats = field(default_factory=_empty_table)
    """The size of the charge-transfer term. Shaped (temperature knots or 1, SoC knots), or empty."""
    ocv_shift_v: Floats = field(default_factory=_empty_table)
    """What temperature adds to the OCV. Shaped as `transfer_v`, or empty."""
    error_v: Floats = field(default_factory=_empty_table)
    """`voltage_std_v` as a table, large where the fit had no data. Shaped as `transfer_v`, or empty."""
    resistance_std_share: float = 0.3
    """The standard deviation of one run's resistances about the tables, as a share of them."""
    capacity_polynomial: Floats = field(default_factory=_empty_table)
    """Ampere-hours from full to the cut-off under load, by degC (Shu et al., eq. 16), lowest power first."""
    coefficients: dict[str, float] = field(default_factory=dict)
    """The coefficient of each term of the formula that the tables were sampled from, if there was one."""

    def __post_init__(self) -> None:
        self._check_values()
        self._check_shapes()
        for table in (self.ocv_v, self.soc_knots, self.temperature_knots_c):
            if table.ndim != 1 or not (np.diff(table) > 0).all():
                raise ValueError("ocv_v and the knots must rise")

    def ocv(self, soc: Floats) -> Floats:
        """Look up the open-circuit voltage.

        Args:
            soc: Fractions. A value beyond 0 or 1 counts as 0 or 1.

        Returns:
            Volts, shaped as `soc`.
        """
        return np.interp(soc, OCV_SOC, self.ocv_v)

    def soc_at(self, ocv_v: Floats) -> Floats:
        """Look up the SoC of a rested cell.

        Args:
            ocv_v: Open-circuit voltages, in volts.

        Returns:
            Fractions from 0 to 1, shaped as `ocv_v`.
        """
        return np.interp(ocv_v, self.ocv_v, OCV_SOC)

    def hysteresis(self, soc: Floats) -> Floats:
        """Look up half the gap between the charge and discharge curves.

        Args:
            soc: Fractions.

        Returns:
            Volts, shaped as `soc`.
        """
        return np.interp(soc, self.soc_knots, self.hysteresis_v)

    def voltage(self, soc: Floats, temperature_c: Floats, currents_a: Floats, hysteresis: Floats) -> Floats:
        """Model the terminal voltage (docs/methods/cell-model.md, eq. 1 to 3).

        Args:
            soc: Each row's SoC, as a fraction.
            temperature_c: Each row's temperature, in degC. NaN counts as the mean of the knots.
            currents_a: The current and the RC branches' currents, in amperes, shaped (rows, 1 + branches).
            hysteresis: Each row's hysteresis state, from -1 after a discharge to 1 after a charge.

        Returns:
            Volts at each row.
        """
        drop_v = load_drop(
            resistive_v=self.resistive_drop(soc, temperature_c, currents_a),
            transfer_v=self.look_up(self.transfer_v, soc, temperature_c),
            current_a=currents_a[:, 0],
            transfer_a=TRANSFER_C_RATE * self.capacity_ah,
        )
        return terminal_voltage(
            surface_ocv_v=self.ocv(soc + self.lead(currents_a)),
            ocv_shift_v=self.look_up(self.ocv_shift_v, soc, temperature_c),
            hysteresis_v=self.hysteresis(soc),
            hysteresis=hysteresis,
            drop_v=drop_v,
        )

    def overpotential(self, soc: Floats, temperature_c: Floats, currents_a: Floats) -> Floats:
        """Return what diffusion and the resistances add to the OCV. Charge transfer is not included.

        Args:
            soc: Each row's SoC, as a fraction.
            temperature_c: Each row's temperature, in degC. NaN counts as the mean of the knots.
            currents_a: The current and the RC branches' currents, in amperes, shaped (rows, 1 + branches).

        Returns:
            Volts at each row, positive when charging.
        """
        diffusion_v = self.ocv(soc + self.lead(currents_a)) - self.ocv(soc)
        return diffusion_v + self.resistive_drop(soc, temperature_c, currents_a)

    def lead(self, currents_a: Floats) -> Floats:
        """Return the SoC of the particles' surface less the mean SoC (docs/methods/cell-model.md, eq. 3).

        Args:
            currents_a: The current and the RC branches' currents, in amperes, shaped (rows, 1 + branches).

        Returns:
            A fraction at each row, positive when charging.
        """
        return currents_a[:, 1:] @ self.lead_per_a

    def resistive_drop(self, soc: Floats, temperature_c: Floats, currents_a: Floats) -> Floats:
        """Return the voltage across the series resistance and the RC branches.

        Args:
            soc: Each row's SoC, as a fraction.
            temperature_c: Each row's temperature, in degC. NaN counts as the mean of the knots.
            currents_a: The current and the RC branches' currents, in amperes, shaped (rows, 1 + branches).

        Returns:
            Volts at each row, positive when charging.
        """
        return self._weighted_look_up(self.resistance_ohm, soc, temperature_c, weights=currents_a)

    def look_up(self, table: Floats, soc: Floats, temperature_c: Floats) -> Floats:
        """Interpolate a table over temperature and SoC (docs/methods/cell-model.md, eq. 7 and 8).

        Args:
            table: Shaped (temperature knots or 1, SoC knots), as `error_v` is. An empty table gives zeros.
            soc: Each row's SoC, as a fraction.
            temperature_c: Each row's temperature, in degC. NaN counts as the mean of the knots.

        Returns:
            A value at each row, in the table's unit.
        """
        if not table.size:
            return np.zeros(len(soc))
        return self._weighted_look_up(table[None], soc, temperature_c, weights=np.ones((len(soc), 1)))

    def usable_ah(self, temperature_c: float) -> float | None:
        """Return the charge that a full cell gives under load before it reaches the cut-off voltage.

        Args:
            temperature_c: The temperature at the start, in degC. It is limited to the range of the knots.

        Returns:
            Ampere-hours, or None if no run of the fit reached the cut-off.
        """
        if not self.capacity_polynomial.size:
            return None
        knots = self.temperature_knots_c
        clipped_c = np.clip(temperature_c, knots[0], knots[-1]) if len(knots) else 0.0
        return float(np.polynomial.polynomial.polyval(clipped_c, self.capacity_polynomial))

    def to_dict(self) -> dict[str, Any]:
        """Return the profile as values that JSON can hold, with its format's version."""
        stored: dict[str, Any] = {"version": FORMAT_VERSION}
        for item in fields(self):
            value = getattr(self, item.name)
            stored[item.name] = value.tolist() if item.name in _ARRAY_FIELDS else value
        return stored

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "CellProfile":
        """Rebuild a profile.

        Args:
            stored: What `to_dict` returned.

        Returns:
            The profile.

        Raises:
            ValueError: If it is of another version, or its values make no valid profile.
            KeyError: If a table or the chemistry is missing.
            TypeError: If another field is missing, or one is unknown.
        """
        values = dict(stored)
        version = values.pop("version", None)
        if version != FORMAT_VERSION:
            raise ValueError(f"its version is {version}, and this release reads version {FORMAT_VERSION}")
        for name in _ARRAY_FIELDS:
            values[name] = np.array(values[name], dtype=float)
        values["chemistry"] = Chemistry(values["chemistry"])
        return cls(**values)

    def _check_values(self) -> None:
        if not all(np.isfinite(getattr(self, name)).all() for name in _ARRAY_FIELDS):
            raise ValueError("a table holds a value that is not a number")
        must_be_positive = [
            self.capacity_ah,
            self.hysteresis_soc,
            self.voltage_std_v,
            self.resistance_std_share,
            *self.lag_s,
            *self.error_v.ravel(),
        ]
        if not all(0 < number < np.inf for number in must_be_positive):
            raise ValueError("the capacity, hysteresis_soc, the lags and the errors must be above 0")

    def _check_shapes(self) -> None:
        table_shape = (max(1, len(self.temperature_knots_c)), len(self.soc_knots))
        resistance_shape = (1 + len(self.lag_s), *table_shape)
        if self.ocv_v.shape != OCV_SOC.shape or self.hysteresis_v.shape != self.soc_knots.shape:
            raise ValueError(f"ocv_v needs {len(OCV_SOC)} values, and hysteresis_v one for each SoC knot")
        if self.lead_per_a.shape != self.lag_s.shape:
            raise ValueError("lead_per_a needs a value for each lag")
        if self.resistance_ohm.shape != resistance_shape or not len(self.soc_knots):
            raise ValueError(f"resistance_ohm must be shaped {resistance_shape}")
        if any(getattr(self, name).shape not in (table_shape, (0,)) for name in _OPTIONAL_TABLES):
            raise ValueError(f"{', '.join(_OPTIONAL_TABLES)} must be shaped {table_shape}, or be empty")

    def _weighted_look_up(
        self, tables: Floats, soc: Floats, temperature_c: Floats, weights: Floats
    ) -> Floats:
        total = np.empty(len(soc))
        inputs = (tables, self.soc_knots, self.temperature_knots_c, soc, temperature_c, weights)
        # numba compiles again for each kind of array, so all are made contiguous, writable and float64.
        _sum_tables(*(np.require(values, float, ["C", "W"]) for values in (*inputs, total)))
        return total


@kernel_helper
def error_variance_growth(overpotential_v: Value) -> Value:
    """Return the error's variance under load over that near rest (docs/methods/cell-model.md, eq. 6)."""
    growth: Value = 1 + 3 * (overpotential_v / ERROR_DOUBLES_AT_V) ** 2
    return growth


@kernel
def _sum_tables(
    tables: Floats,
    soc_knots: Floats,
    temperature_knots_c: Floats,
    soc: Floats,
    temperature_c: Floats,
    weights: Floats,
    total: Floats,
) -> None:
    """Fill `total` with a weighted sum of interpolated tables (docs/methods/cell-model.md, eq. 7 to 8)."""
    for row in range(len(total)):
        emptier, fuller, soc_weight = bracket(soc_knots, soc[row])
        cooler, warmer, temperature_weight = bracket(temperature_knots_c, temperature_c[row])
        total[row] = 0.0
        for k in range(len(tables)):
            at_cooler = lerp(tables[k, cooler, emptier], tables[k, cooler, fuller], soc_weight)
            at_warmer = lerp(tables[k, warmer, emptier], tables[k, warmer, fuller], soc_weight)
            total[row] += weights[row, k] * lerp(at_cooler, at_warmer, temperature_weight)
