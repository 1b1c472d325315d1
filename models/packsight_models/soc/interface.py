"""What every SoC estimator offers, and the cleaning of samples that they all share."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats, forward_fill
from packsight_models.preprocessing.gaps import MAX_STEP_S
from packsight_models.protocol.errors import InputError
from packsight_models.soc.tabulated_model import tabulate

STATE_VERSION = 1
GUESS_STD = 0.3
"""How far off a first guess of the SoC is taken to be."""

# The columns of the rows that kernels take. Only the voltage, the temperature and the strain may be NaN.
STEP_S, COUNTED_S, CURRENT_A, MEAN_A, VOLTAGE_V, TEMPERATURE_C, JUMP, JUMP_VARIANCE, STRAIN_UE = range(9)
COLUMNS = 9
_UNSEEN_C_RATE = 0.5
_HIGHEST_C_RATE, _HIGHEST_V, _TEMPERATURE_RANGE_C, _LATEST_S = 200.0, 5.5, (-80.0, 200.0), 1e12


@dataclass
class SocState:
    """All that an estimator remembers. It is advanced in place; `to_dict` gives it as JSON would hold it."""

    method: str
    capacity_ah: float
    values: Floats
    """The method's own."""
    soc: float
    soc_std: float = math.nan
    time_s: float = math.nan
    temperature_c: float = math.nan

    def update_capacity(self, capacity_ah: float) -> None:
        """Count with this capacity from now on. The SoC does not jump."""
        if not 0 < capacity_ah < math.inf:
            raise InputError(f"A capacity must be above 0 Ah, not {capacity_ah}.")
        self.capacity_ah = float(capacity_ah)

    def to_dict(self) -> dict[str, Any]:
        known = {name: value for name, value in vars(self).items() if name != "values" and value == value}
        values = np.trim_zeros(self.values, "b").tolist()
        return {"version": STATE_VERSION, **known, "size": len(self.values), "values": values}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "SocState":
        try:
            fields = dict(stored)
            if (version := fields.pop("version")) != STATE_VERSION:
                raise ValueError(f"its version is {version}, and this release reads {STATE_VERSION}")
            values = np.array(fields.pop("values"), float)
            return cls(values=np.pad(values, (0, fields.pop("size") - len(values))), **fields)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"This is no saved SoC state ({error}). Start the estimator afresh.") from error


@dataclass(frozen=True)
class SocTrace:
    """A value for each sample. `soc_std` is NaN for a method that has no uncertainty."""

    soc: Floats
    soc_std: Floats


class Estimator(ABC):
    """One cell's SoC from its current, which is positive when charging, and its voltage.

    A sample's current is that of the interval which ends at it. A sample without a time or a current, or
    out of order, is passed over. No charge is counted over an interval above `longest_step_s`.
    """

    name: ClassVar[str]

    def __init__(self, profile: CellProfile, longest_step_s: float = MAX_STEP_S) -> None:
        self.profile, self.longest_step_s = profile, longest_step_s
        self.model = tabulate(profile)
        self._size: int | None = None

    def start(self, soc: float = 0.5) -> SocState:
        """A fresh state, from a guess that may be far off."""
        if not 0 <= soc <= 1:
            raise InputError(f"The initial SoC is a fraction from 0 to 1, not {soc}.")
        return SocState(self.name, float(self.profile.capacity_ah), self.first_values(float(soc)), float(soc))

    def step(
        self,
        state: SocState,
        time_s: float,
        current_a: float,
        voltage_v: float,
        temperature_c: float = math.nan,
        strain_ue: float = math.nan,
    ) -> tuple[float, float]:
        """Take one sample, and give the SoC and its standard deviation."""
        self.run(state, [time_s], [current_a], [voltage_v], [temperature_c], [strain_ue])
        return state.soc, state.soc_std

    def run(
        self,
        state: SocState,
        time_s: ArrayLike,
        current_a: ArrayLike,
        voltage_v: ArrayLike,
        temperature_c: ArrayLike = math.nan,
        strain_ue: ArrayLike = math.nan,
    ) -> SocTrace:
        """Take whole arrays of samples."""
        self._size = self._size or len(self.first_values(0.5))
        if state.method != self.name or len(state.values) != self._size:
            raise InputError(f"This state is not of {self.name} with this profile. Make one with start().")
        try:
            samples = np.array(
                np.broadcast_arrays(time_s, current_a, voltage_v, temperature_c, strain_ue), float
            )
        except (TypeError, ValueError) as error:
            raise InputError(
                "Time, current, voltage and temperature must be numbers, as many of each."
            ) from error
        taken, rows = self._rows(state, samples.reshape(5, -1))
        before = state.soc, state.soc_std
        trace = self.run_rows(state, rows)
        return SocTrace(
            *(np.append(was, now)[taken] for was, now in zip(before, vars(trace).values(), strict=True))
        )

    def run_rows(self, state: SocState, rows: Floats) -> SocTrace:
        """For a caller that knows more of its gaps than their length, and so makes the rows itself."""
        soc, std = np.empty(len(rows)), np.full(len(rows), np.nan)
        if len(rows):
            self.advance(state, rows, soc, std)
            np.clip(soc, 0.0, 1.0, out=soc)
            state.soc, state.soc_std = float(soc[-1]), float(std[-1])
        return SocTrace(soc, std)

    @abstractmethod
    def first_values(self, soc: float) -> Floats:
        """The method's own state at the start. Its length never changes."""

    @abstractmethod
    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        """Advance `state.values` over the rows, filling in `soc`, and `std` if the method has one."""

    def _rows(self, state: SocState, samples: Floats) -> tuple[np.ndarray, Floats]:
        """How many samples were taken up to each one, and those samples as rows."""
        time_s, current_a = samples[:2]
        usable = (np.abs(time_s) < _LATEST_S) & (np.abs(current_a) < _HIGHEST_C_RATE * state.capacity_ah)
        latest_s = np.fmax.accumulate(np.append(state.time_s, np.where(usable, time_s, np.nan)))
        usable &= ~(time_s < latest_s[:-1])
        time_s, current_a, voltage_v, temperature_c, strain_ue = samples[:, usable]
        step_s = np.nan_to_num(np.diff(time_s, prepend=state.time_s))
        gap = step_s > self.longest_step_s
        readable = (temperature_c > _TEMPERATURE_RANGE_C[0]) & (temperature_c < _TEMPERATURE_RANGE_C[1])
        held_c = forward_fill(np.append(state.temperature_c, np.where(readable, temperature_c, np.nan)))
        state.time_s, state.temperature_c = float(latest_s[-1]), float(held_c[-1])

        rows = np.zeros((len(time_s), COLUMNS))
        rows[:, STEP_S], rows[:, COUNTED_S] = step_s, step_s * ~gap
        rows[:, CURRENT_A], rows[:, MEAN_A] = current_a, current_a * ~gap
        rows[:, VOLTAGE_V] = np.where((voltage_v > 0) & (voltage_v < _HIGHEST_V), voltage_v, np.nan)
        rows[:, TEMPERATURE_C], rows[:, STRAIN_UE] = held_c[1:], strain_ue
        rows[:, JUMP_VARIANCE] = gap * np.minimum(_UNSEEN_C_RATE * step_s / 3600, GUESS_STD) ** 2
        return np.cumsum(usable), rows
