"""Sum up a pack's distance, its full cycles and the growth of its resistance."""

import math
from dataclasses import dataclass, field

import numpy as np

from packsight_compute.analysis.blocks import BlockSeries
from packsight_compute.results.schema import Cycles, Estimate, Resistance
from packsight_models.numerics.arrays import backward_fill, forward_fill
from packsight_models.numerics.statistics import Z_90
from packsight_models.preprocessing.episodes import Activity
from packsight_models.preprocessing.gaps import Continuity
from packsight_models.protocol.timestamps import DAY_S, YEAR_S, datetime_from_unix, unix_time_s

_MIN_RESISTANCE_BLOCKS = 3
"""The fewest points that give both a line and the scatter about it."""

# The values below were chosen by judgement.
_MIN_LOGGED_KM = 50.0
"""The logged distance that is needed to tell the charge that a kilometre takes."""
_MIN_DISTANCE_SPAN_S = 14 * DAY_S
"""The shortest history from which a yearly distance is worked out."""
_SEASONAL_RESISTANCE_STD = 0.02
"""The share by which the seasons still move the resistance after the profile has allowed for temperature."""
_MAX_SPEED_KM_PER_S = 0.08
"""An odometer that moves faster than this, 288 km/h, has jumped."""
_ODOMETER_STEP_KM = 2.0
"""How far a coarse odometer may move between two rows, however close they are."""


@dataclass(frozen=True)
class BlockWear:
    """The use and the resistance of a pack in one block."""

    first_s: float
    """The time of the block's first row, in seconds since 1970."""
    last_s: float
    """The time of its last row."""
    first_km: float
    """Its first odometer reading; NaN if it has none."""
    last_km: float
    """Its last odometer reading; NaN if it has none."""
    logged_km: float
    """The distance over which the log was continuous."""
    drawn_ah: float
    """The net charge that its logged drives took."""
    resistance_scale: float | None
    """The pack's resistance over that of its type's profile; None if it is unknown."""


@dataclass(slots=True)
class WearState:
    """The use and the resistance of a pack so far."""

    blocks: list[BlockWear] = field(default_factory=list)
    """A record of each block that had a current, oldest first."""


class WearAccumulator:
    """Keeps one record a block, and works out the figures of wear from them."""

    def __init__(self, pack_fitted: np.datetime64 | None = None) -> None:
        """`pack_fitted` is when the pack went into this vehicle, if the vehicle was not built with it."""
        self.state = WearState()
        self._fitted_s = None if pack_fitted is None else unix_time_s(pack_fitted)

    def add(self, series: BlockSeries, resistance_scale: float | None) -> None:
        """Take in one block, with the pack's resistance over its profile's if that is known."""
        cell_series = series.cell_series
        time_s = cell_series.time_s[series.inner_rows]
        odometer_km = forward_fill(cell_series.odometer_km[series.inner_rows])
        step_km = np.diff(odometer_km)
        logged = cell_series.continuity[series.inner_rows][1:] == Continuity.LOGGED
        plausible = (step_km >= 0) & (step_km <= _ODOMETER_STEP_KM + _MAX_SPEED_KM_PER_S * np.diff(time_s))
        record = BlockWear(
            first_s=float(time_s[0]),
            last_s=float(time_s[-1]),
            first_km=float(backward_fill(odometer_km)[0]),
            last_km=float(odometer_km[-1]),
            logged_km=float(step_km[logged & plausible].sum()),
            drawn_ah=_charge_drawn_in_drives_ah(series),
            resistance_scale=float(resistance_scale) if resistance_scale else None,
        )
        self.state.blocks.append(record)

    @property
    def odometer_km(self) -> float | None:
        """The last odometer reading."""
        blocks = self._blocks_with_odometer()
        return blocks[-1].last_km if blocks else None

    @property
    def km_a_year(self) -> float | None:
        """The yearly distance, at the rate of about the last year."""
        blocks = self._blocks_with_odometer()
        if not blocks:
            return None
        last = blocks[-1]
        first = next(block for block in blocks if block.last_s > last.last_s - YEAR_S)
        span_s = last.last_s - first.first_s
        if span_s < _MIN_DISTANCE_SPAN_S:
            return None
        return round(max(last.last_km - first.first_km, 0.0) * YEAR_S / span_s)

    def cycles(self, rated_ah: float, pack_swap_s: float | None) -> Cycles | None:
        """Count the present pack's equivalent full cycles.

        Distance that was not logged is filled in from the odometer, at the charge that logged driving took.

        Args:
            rated_ah: The charge of one full cycle.
            pack_swap_s: When the pack was last replaced, in seconds since 1970; None if it never was.
        """
        blocks = self._blocks_since(pack_swap_s)
        if not blocks:
            return None
        logged_cycles = sum(block.drawn_ah for block in blocks) / rated_ah
        driven = [block for block in blocks if block.logged_km]
        logged_km = sum(block.logged_km for block in driven)
        estimated_cycles = None
        lifetime_cycles = None
        has_one_odometer = self._fitted_s is None or blocks[0].first_s >= self._fitted_s
        if logged_km >= _MIN_LOGGED_KM and has_one_odometer:
            cycles_per_km = sum(block.drawn_ah for block in driven) / rated_ah / logged_km
            distance_km = driven[-1].last_km - driven[0].first_km
            estimated_cycles = round(max(logged_cycles, cycles_per_km * distance_km), 1)
            # After a swap, the odometer also holds the distance of the pack before.
            if not (pack_swap_s or self._fitted_s):
                lifetime_cycles = round(max(estimated_cycles, cycles_per_km * driven[-1].last_km))
        return Cycles(
            since=datetime_from_unix(blocks[0].first_s),
            logged=round(logged_cycles, 1),
            estimated=estimated_cycles,
            lifetime=lifetime_cycles,
        )

    def resistance(self, pack_swap_s: float | None) -> Resistance | None:
        """Estimate the present pack's resistance growth by a line through each block's log resistance."""
        points = [
            ((block.first_s + block.last_s) / 2, np.log(block.resistance_scale))
            for block in self._blocks_since(pack_swap_s)
            if block.resistance_scale
        ]
        if len(points) < _MIN_RESISTANCE_BLOCKS:
            return None
        time_s, log_resistance = np.array(points).T
        # Time runs from 0 to 1, so the slope is the growth over the whole history.
        elapsed = (time_s - time_s[0]) / np.ptp(time_s)
        slope, intercept = np.polyfit(elapsed, log_resistance, 1)
        residual_variance = np.sum((log_resistance - intercept - slope * elapsed) ** 2) / (len(points) - 2)
        slope_variance = residual_variance / np.sum((elapsed - elapsed.mean()) ** 2)
        half_width = Z_90 * np.sqrt(slope_variance + _SEASONAL_RESISTANCE_STD**2)
        value, low, high = np.expm1([slope, slope - half_width, slope + half_width]).round(4)
        return Resistance(
            since=datetime_from_unix(time_s[0]),
            growth=Estimate(value=value, low=low, high=high),
            over_type=round(np.exp(intercept + slope), 3),
        )

    def _blocks_with_odometer(self) -> list[BlockWear]:
        """Leave out the blocks that hold the odometer of a vehicle that the pack was in before."""
        return [block for block in self._blocks_since(self._fitted_s) if math.isfinite(block.last_km)]

    def _blocks_since(self, time_s: float | None) -> list[BlockWear]:
        return [block for block in self.state.blocks if time_s is None or block.first_s >= time_s]


def _charge_drawn_in_drives_ah(series: BlockSeries) -> float:
    """Sum the net charge that was drawn in the drives that end in the block."""
    counted_ah = series.cell_series.charge_ah
    drives = [episode for episode in series.inner_episodes if episode.activity is Activity.DRIVE]
    drawn_ah = sum(counted_ah[drive.start] - counted_ah[drive.stop - 1] for drive in drives)
    return max(float(drawn_ah), 0.0)
