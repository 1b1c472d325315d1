"""Find the gaps in a log, and count charge between them (docs/methods/preprocessing.md)."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints, Mask, backward_fill, forward_fill
from packsight_models.protocol.timestamps import DAY_S, HOUR_S

# These thresholds were chosen by judgement.
MAX_STEP_S = 400.0
"""The longest time between two rows over which a log still counts as continuous."""

_MIN_GAP_S = 120.0
"""A step of up to this long is never a gap, however often the vehicle logs."""

_GAP_IN_INTERVALS = 4
"""Between those two bounds, a step is a gap if it is longer than this many usual logging intervals."""

_MAX_SLEEP_S = DAY_S
"""The count of charge is not carried across a longer gap."""

_MAX_PARKED_KM = 0.15
"""How far the odometer may move across a gap in which the vehicle stayed parked."""

_MAX_SLEEP_SOC_CHANGE = 0.015
"""How far the BMS's SoC may move across a gap in which nothing happened."""

_MAX_SOC_CORRECTION = 0.12
"""How far it may move if the BMS has evidently corrected itself from the rested voltage."""

_MAX_SLEEP_VOLTAGE_CHANGE = 0.005
"""Without an SoC, the voltage may move by this share of itself. On a sloped curve that is about 2 points."""

_LFP_PLATEAU_V = (3.15, 3.45)
"""Between these cell voltages, an LFP pack may be driven or charged with hardly a change in its voltage."""

LOW_C_RATE = 0.05
"""Below this current, in C, a voltage is close to that at rest."""

MAX_CHARGING_STEP_S = 1200.0
"""A steady charge is counted across steps up to this long, since many loggers send a row in 15 minutes."""

MIN_CHARGING_C_RATE = 0.003
"""The slowest current that may be a charge. A sensor's offset is usually a third of this."""

_STEADY_CURRENT_RATIO = 1.25
"""A charge is steady across a step if neither row's current is more than this many times the other's."""

_UNEXPLAINED_SOC = 0.02
_UNEXPLAINED_SOC_SHARE = 0.5
"""The SoC may gain this much more or less than the count of such a step, plus this share of the count."""


class Continuity(IntEnum):
    """How a row follows from the one before it."""

    LOGGED = 0
    """No gap lies between them, or only a short one within a steady charge."""
    ASLEEP = 1
    """After a gap in which, by odometer, SoC and voltage, the vehicle neither drove nor charged."""
    BROKEN = 2
    """After a gap in which an unknown charge may have flowed. The first row is also marked so."""


def gap_threshold_s(time_s: Floats) -> float:
    """Return the longest step between these rows that is not a gap (docs/methods/preprocessing.md, eq. 1)."""
    usual_interval_s = float(np.median(np.diff(time_s))) if len(time_s) > 1 else 0.0
    return float(np.clip(_GAP_IN_INTERVALS * usual_interval_s, _MIN_GAP_S, MAX_STEP_S))


def counted_charge_ah(time_s: Floats, current_a: Floats, logged: Mask) -> Floats:
    """Integrate the current by the trapezoid rule (docs/methods/preprocessing.md, eq. 2).

    The step up to a row adds nothing unless that row is marked in `logged`.
    """
    step_ah = np.zeros(len(time_s))
    step_ah[1:] = np.diff(time_s) * (current_a[1:] + current_a[:-1]) / (2 * HOUR_S)
    return np.cumsum(np.where(logged, step_ah, 0.0))


def count_variance_ah2(time_s: Floats, current_a: Floats, logged: Mask) -> Floats:
    """Return the running variance of `counted_charge_ah` (docs/methods/preprocessing.md, eq. 3).

    The variance comes from what the current did between rows. Take the square of the interval times the
    change of current. One jump somewhere in the interval gives a twelfth of that, and white noise gives a
    half. Driving lies between the two, and is given a quarter.
    """
    unseen_ah = np.zeros(len(time_s))
    unseen_ah[1:] = np.diff(time_s) * np.diff(current_a) / HOUR_S
    return np.cumsum(np.where(logged, unseen_ah**2 / 4, 0.0))


def classify_continuity(
    time_s: Floats, c_rate: Floats, bms_soc: Floats, odometer_km: Floats, pack_v: Floats, series: int | None
) -> Ints:
    """Give each row a `Continuity`.

    Args:
        time_s: The time of each row.
        c_rate: The current over the pack's rough capacity.
        bms_soc: The BMS's SoC as a fraction. Like the signals below, it is NaN where it is missing.
        odometer_km: The odometer.
        pack_v: The pack's voltage.
        series: The number of cells in series, if it is known.
    """
    step_s = np.diff(time_s, prepend=-np.inf)
    logged = step_s <= gap_threshold_s(time_s)
    continuity = np.where(logged, Continuity.LOGGED, Continuity.BROKEN).astype(np.int8)

    after_gap = np.flatnonzero(~logged & (step_s <= _MAX_SLEEP_S))
    gaps = _Gaps(
        duration_s=step_s[after_gap],
        c_rate_before=c_rate[after_gap - 1],
        c_rate_after=c_rate[after_gap],
        soc_change=_change_across_gaps(bms_soc, after_gap),
        distance_km=np.abs(_change_across_gaps(odometer_km, after_gap)),
        voltage_change=_change_across_gaps(pack_v, after_gap) / np.fmax(pack_v[after_gap], 1.0),
        cell_v=pack_v[after_gap] / (series or np.nan),
    )
    continuity[after_gap[gaps.is_sleep_by_soc() | gaps.is_sleep_by_voltage()]] = Continuity.ASLEEP
    continuity[after_gap[gaps.is_steady_charge()]] = Continuity.LOGGED
    return continuity


@dataclass(frozen=True)
class _Gaps:
    """What the rows on either side show of each gap."""

    duration_s: Floats
    c_rate_before: Floats
    c_rate_after: Floats
    soc_change: Floats
    distance_km: Floats
    """NaN without an odometer, so that the vehicle counts as neither moved nor parked."""
    voltage_change: Floats
    """As a share of the voltage."""
    cell_v: Floats

    @property
    def moved(self) -> Mask:
        return self.distance_km > _MAX_PARKED_KM

    @property
    def parked(self) -> Mask:
        return self.distance_km <= _MAX_PARKED_KM

    def is_sleep_by_soc(self) -> Mask:
        soc_step = np.abs(self.soc_change)
        unchanged = (soc_step <= _MAX_SLEEP_SOC_CHANGE) & ~self.moved
        # A BMS that raises its SoC while the voltage falls is correcting itself; a charge would raise both.
        not_charged = (self.soc_change < 0) | (self.voltage_change <= 0)
        was_resting = np.abs(self.c_rate_before) < LOW_C_RATE
        corrected = self.parked & was_resting & (soc_step <= _MAX_SOC_CORRECTION) & not_charged
        return np.asarray(unchanged | corrected)

    def is_sleep_by_voltage(self) -> Mask:
        """Judge the gaps that have no SoC, by whether the pack rests at one voltage on both sides."""
        is_resting = np.maximum(np.abs(self.c_rate_before), np.abs(self.c_rate_after)) < LOW_C_RATE
        unchanged = is_resting & (np.abs(self.voltage_change) <= _MAX_SLEEP_VOLTAGE_CHANGE)
        is_sloped = (self.cell_v < _LFP_PLATEAU_V[0]) | (self.cell_v > _LFP_PLATEAU_V[1])
        return np.asarray(np.isnan(self.soc_change) & unchanged & is_sloped & ~self.moved)

    def is_steady_charge(self) -> Mask:
        lower = np.minimum(self.c_rate_before, self.c_rate_after)
        higher = np.maximum(self.c_rate_before, self.c_rate_after)
        is_steady = (lower > MIN_CHARGING_C_RATE) & (higher <= _STEADY_CURRENT_RATIO * lower)
        counted_soc = (lower + higher) / 2 * self.duration_s / HOUR_S
        tolerance = _UNEXPLAINED_SOC + _UNEXPLAINED_SOC_SHARE * counted_soc
        soc_agrees = np.abs(self.soc_change - counted_soc) <= tolerance
        has_gained = np.where(np.isnan(self.soc_change), self.voltage_change >= 0, soc_agrees)
        return np.asarray(is_steady & has_gained & ~self.moved & (self.duration_s <= MAX_CHARGING_STEP_S))


def _change_across_gaps(values: Floats, after_gap: Ints) -> Floats:
    """Return the first reading after each gap less the last reading before it."""
    return np.asarray(backward_fill(values)[after_gap] - forward_fill(values)[after_gap - 1])
