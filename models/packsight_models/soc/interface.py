"""What every SoC estimator offers, and the cleaning of samples that they all share."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats, Mask, forward_fill
from packsight_models.preprocessing.gaps import MAX_STEP_S
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.timestamps import HOUR_S
from packsight_models.soc.tabulated_model import tabulate

STATE_VERSION = 1

GUESS_STD = 0.3
"""How far off a first guess of the SoC is taken to be: about the spread of a uniform draw from 0 to 1."""

# The columns of the rows that kernels take. Only the voltage, the temperature and the strain may be NaN.
STEP_S = 0
"""The time since the previous row."""
COUNTED_S = 1
"""The time over which charge is counted: the step, or 0 over a gap."""
CURRENT_A = 2
"""The current at the moment of the voltage."""
MEAN_A = 3
"""The mean current over the step, or 0 over a gap."""
VOLTAGE_V = 4
TEMPERATURE_C = 5
JUMP = 6
"""The change of SoC over a gap, as far as it is known."""
JUMP_VARIANCE = 7
"""The variance of that change. It is 0 where there is no gap."""
STRAIN_UE = 8
COLUMNS = 9

_GAP_STD_C_RATE = 0.5
"""The standard deviation of the unknown current during a gap. Chosen by judgement."""

# A value beyond these limits is a logger's error code. They were chosen to be far from any real reading.
_MAX_TIME_S = 1e12
_MAX_C_RATE = 200.0
_MAX_VOLTAGE_V = 5.5
_MIN_TEMPERATURE_C = -80.0
_MAX_TEMPERATURE_C = 200.0


@dataclass
class SocState:
    """All that an estimator remembers. `Estimator.start` makes one, and each sample advances it in place."""

    method: str
    """The name of the estimator that this state belongs to."""
    capacity_ah: float
    """The capacity against which charge is counted."""
    values: Floats
    """The method's internal state, whose layout is the method's own."""
    soc: float
    """The latest estimate, as a fraction."""
    soc_std: float = math.nan
    """Its standard deviation. NaN before the first sample, and for a method that has no uncertainty."""
    time_s: float = math.nan
    """The time of the latest sample. NaN before the first."""
    temperature_c: float = math.nan
    """The latest valid temperature, which stands in for missing ones. NaN if there has been none."""

    def update_capacity(self, capacity_ah: float) -> None:
        """Count charge against another capacity from now on. The SoC does not jump.

        Args:
            capacity_ah: The cell's capacity, in ampere-hours.

        Raises:
            InputError: If the capacity is not a finite number above 0.
        """
        if not 0 < capacity_ah < math.inf:
            raise InputError(f"A capacity must be above 0 Ah, not {capacity_ah}.")
        self.capacity_ah = float(capacity_ah)

    def to_dict(self) -> dict[str, Any]:
        """Return the state as values that JSON can hold. NaN fields and trailing zeros are left out."""
        numbers = {
            "capacity_ah": self.capacity_ah,
            "soc": self.soc,
            "soc_std": self.soc_std,
            "time_s": self.time_s,
            "temperature_c": self.temperature_c,
        }
        return {
            "version": STATE_VERSION,
            "method": self.method,
            **{key: number for key, number in numbers.items() if not math.isnan(number)},
            "size": len(self.values),
            "values": np.trim_zeros(self.values, "b").tolist(),
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "SocState":
        """Rebuild a state.

        Args:
            stored: What `to_dict` returned.

        Returns:
            A state from which the same estimator, on the same profile, goes on as if it had not stopped.

        Raises:
            InputError: If `stored` is not a saved state, or is of another version.
        """
        try:
            fields = dict(stored)
            version = fields.pop("version")
            if version != STATE_VERSION:
                raise ValueError(f"its version is {version}, and this release reads {STATE_VERSION}")
            values = np.array(fields.pop("values"), float)
            trailing_zeros = fields.pop("size") - len(values)
            return cls(values=np.pad(values, (0, trailing_zeros)), **fields)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"This is no saved SoC state ({error}). Start the estimator afresh.") from error


@dataclass(frozen=True)
class SocTrace:
    """An estimate for each sample."""

    soc: Floats
    """Fractions from 0 to 1."""
    soc_std: Floats
    """The standard deviation of each. It is NaN for a method that has no uncertainty."""


class Estimator(ABC):
    """Estimate one cell's SoC from its current and its voltage.

    Current is positive when charging, and a sample's current is that of the interval which ends at it. A
    sample that has no time or no current, or is out of order, is skipped. The estimator itself remembers
    nothing, so one estimator can serve many cells, each with its own `SocState`.

    Args:
        profile: The cell's model.
        longest_step_s: An interval longer than this many seconds is a gap, over which no charge is counted.
    """

    name: ClassVar[str]
    """The name by which the method is chosen."""

    def __init__(self, profile: CellProfile, longest_step_s: float = MAX_STEP_S) -> None:
        self.profile = profile
        self.longest_step_s = longest_step_s
        self.model = tabulate(profile)
        self._state_length: int | None = None

    def start(self, soc: float = 0.5) -> SocState:
        """Make a fresh state.

        Args:
            soc: A guess of the SoC, as a fraction. It may be far off.

        Returns:
            The state to pass to `step` or `run`.

        Raises:
            InputError: If the guess is not from 0 to 1.
        """
        if not 0 <= soc <= 1:
            raise InputError(f"The initial SoC is a fraction from 0 to 1, not {soc}.")
        return SocState(
            method=self.name,
            capacity_ah=float(self.profile.capacity_ah),
            values=self.first_values(float(soc)),
            soc=float(soc),
        )

    def step(
        self,
        state: SocState,
        time_s: float,
        current_a: float,
        voltage_v: float,
        temperature_c: float = math.nan,
        strain_ue: float = math.nan,
    ) -> tuple[float, float]:
        """Take one sample.

        Args:
            state: The cell's state, which is advanced in place.
            time_s: The sample's time, in seconds from any origin.
            current_a: The current, in amperes, positive when charging.
            voltage_v: The cell's voltage, in volts. If it is NaN, the SoC is not corrected.
            temperature_c: The cell's temperature, in degC. If it is NaN, the last valid one is used.
            strain_ue: The casing's strain, in microstrain, for a model that was trained with it.

        Returns:
            The SoC as a fraction, and its standard deviation, which is NaN if the method has none.

        Raises:
            InputError: If the state is of another method or profile, or a value is not a number.
        """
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
        """Take many samples. Each signal is an array, or one number that holds for all the samples.

        Args:
            state: The cell's state, which is advanced in place.
            time_s: The samples' times, in seconds from any origin.
            current_a: The current, in amperes, positive when charging.
            voltage_v: The cell's voltage, in volts. Where it is NaN, the SoC is not corrected.
            temperature_c: The cell's temperature, in degC. Where it is NaN, the last valid one is used.
            strain_ue: The casing's strain, in microstrain, for a model that was trained with it.

        Returns:
            An estimate for each sample. A skipped sample repeats the estimate before it.

        Raises:
            InputError: If the state is of another method or profile, or the signals are not numbers or
                differ in length.
        """
        self._check_state(state)
        samples = _stack_samples(time_s, current_a, voltage_v, temperature_c, strain_ue)
        is_usable = _usable_samples(samples, state)
        rows = _take_as_rows(samples[:, is_usable], state, self.longest_step_s)

        soc_before = state.soc
        std_before = state.soc_std
        trace = self.run_rows(state, rows)
        rows_so_far = np.cumsum(is_usable)
        return SocTrace(
            soc=np.append(soc_before, trace.soc)[rows_so_far],
            soc_std=np.append(std_before, trace.soc_std)[rows_so_far],
        )

    def run_rows(self, state: SocState, rows: Floats) -> SocTrace:
        """Take rows that the caller has prepared, because it knows more of its gaps than their length.

        Args:
            state: The cell's state, which is advanced in place, except for its time and temperature.
            rows: Shaped (rows, `COLUMNS`), with the columns that this module names. They are not checked.

        Returns:
            An estimate for each row.
        """
        soc = np.empty(len(rows))
        std = np.full(len(rows), np.nan)
        if len(rows):
            self.advance(state, rows, soc, std)
            np.clip(soc, 0.0, 1.0, out=soc)
            state.soc = float(soc[-1])
            state.soc_std = float(std[-1])
        return SocTrace(soc, std)

    @abstractmethod
    def first_values(self, soc: float) -> Floats:
        """Make the method's internal state. Each estimator implements this.

        Args:
            soc: The first guess, as a fraction.

        Returns:
            The first `SocState.values`. Their length never changes.
        """

    @abstractmethod
    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        """Run the method over some rows. Each estimator implements this.

        Args:
            state: The cell's state, whose `values` are to be advanced in place.
            rows: One row or more, as `run_rows` takes them.
            soc: To be filled with the SoC after each row, as a fraction.
            std: To be filled with its standard deviation, or left as NaN if the method has none.
        """

    def _check_state(self, state: SocState) -> None:
        if self._state_length is None:
            self._state_length = len(self.first_values(0.5))
        if state.method != self.name or len(state.values) != self._state_length:
            raise InputError(f"This state is not of {self.name} with this profile. Make one with start().")


def _stack_samples(*signals: ArrayLike) -> Floats:
    """Return the signals as one matrix, with a row for each signal and a column for each sample."""
    try:
        samples = np.array(np.broadcast_arrays(*signals), float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "Time, current, voltage and temperature must be numbers, as many of each."
        ) from error
    return samples.reshape(len(signals), -1)


def _usable_samples(samples: Floats, state: SocState) -> Mask:
    """Mark the samples that have a valid time and current, and are not older than an earlier such sample."""
    time_s, current_a = samples[:2]
    is_valid = (np.abs(time_s) < _MAX_TIME_S) & (np.abs(current_a) < _MAX_C_RATE * state.capacity_ah)
    valid_time_s = np.where(is_valid, time_s, np.nan)
    latest_before_s = np.fmax.accumulate(np.append(state.time_s, valid_time_s))[:-1]
    is_out_of_order = time_s < latest_before_s
    return np.asarray(is_valid & ~is_out_of_order)


def _take_as_rows(samples: Floats, state: SocState, longest_step_s: float) -> Floats:
    """Turn usable samples into rows, and note their last time and temperature in `state`."""
    time_s, current_a, voltage_v, temperature_c, strain_ue = samples
    step_s = np.nan_to_num(np.diff(time_s, prepend=state.time_s))
    is_gap = step_s > longest_step_s
    gap_soc_std = np.minimum(_GAP_STD_C_RATE * step_s / HOUR_S, GUESS_STD)
    has_voltage = (voltage_v > 0) & (voltage_v < _MAX_VOLTAGE_V)
    has_temperature = (temperature_c > _MIN_TEMPERATURE_C) & (temperature_c < _MAX_TEMPERATURE_C)
    valid_temperature_c = np.where(has_temperature, temperature_c, np.nan)

    rows = np.zeros((len(time_s), COLUMNS))
    rows[:, STEP_S] = step_s
    rows[:, COUNTED_S] = np.where(is_gap, 0.0, step_s)
    rows[:, CURRENT_A] = current_a
    rows[:, MEAN_A] = np.where(is_gap, 0.0, current_a)
    rows[:, VOLTAGE_V] = np.where(has_voltage, voltage_v, np.nan)
    rows[:, TEMPERATURE_C] = forward_fill(np.append(state.temperature_c, valid_temperature_c))[1:]
    rows[:, JUMP_VARIANCE] = np.where(is_gap, gap_soc_std**2, 0.0)
    rows[:, STRAIN_UE] = strain_ue
    if len(rows):
        state.time_s = float(time_s[-1])
        state.temperature_c = float(rows[-1, TEMPERATURE_C])
    return rows
