"""Sum up a pack's use and the growth of its resistance, a block at a time."""

from typing import NamedTuple

import numpy as np

from packsight_compute.results.schema import Cycles, Estimate, Resistance
from packsight_models.numerics.arrays import forward_fill
from packsight_models.numerics.statistics import Z_90
from packsight_models.preprocessing.episodes import Activity, Episode
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.preprocessing.gaps import Continuity
from packsight_models.protocol.timestamps import YEAR_S, datetime_from_unix

_FEWEST_BLOCKS, _FEWEST_KM, _FEWEST_DAYS = 3, 50.0, 14
# What the seasons leave in a month's resistance, after the profile has allowed for temperature.
_SEASONS_STD = 0.02
_FASTEST_KM_S = 0.08


class _Block(NamedTuple):
    first_s: float
    last_s: float
    first_km: float
    last_km: float
    logged_km: float
    drawn_ah: float
    resistance: float
    """0 if it is unknown."""


class WearAccumulator:
    def __init__(self) -> None:
        self._rows = np.empty((0, len(_Block._fields)))

    @property
    def _blocks(self) -> list[_Block]:
        return [_Block(*row) for row in self._rows]

    def add(
        self, cell_series: EquivalentCellSeries, own: slice, episodes: list[Episode], resistance: float | None
    ) -> None:
        """`resistance` is the pack's over its type's profile."""
        time_s, odometer_km = cell_series.time_s[own], forward_fill(cell_series.odometer_km[own])
        moved_km, logged = np.diff(odometer_km), cell_series.continuity[own][1:] == Continuity.LOGGED
        logged &= (moved_km >= 0) & (moved_km <= 2 + _FASTEST_KM_S * np.diff(time_s))
        drives = [e for e in episodes if e.activity is Activity.DRIVE and own.start < e.stop <= own.stop]
        drawn_ah = sum(cell_series.charge_ah[e.start] - cell_series.charge_ah[e.stop - 1] for e in drives)
        first_km = forward_fill(odometer_km[::-1])[-1]
        ends = time_s[0], time_s[-1], first_km, odometer_km[-1]
        block = _Block(*ends, moved_km[logged].sum(), max(drawn_ah, 0), resistance or 0.0)
        self._rows = np.vstack([self._rows, block])

    @property
    def odometer_km(self) -> float | None:
        return next((float(b.last_km) for b in self._blocks[::-1] if np.isfinite(b.last_km)), None)

    @property
    def km_a_year(self) -> float | None:
        """Over about the last year."""
        blocks = [b for b in self._blocks if np.isfinite(b.last_km)]
        blocks = [b for b in blocks if b.last_s > blocks[-1].last_s - YEAR_S]
        if not blocks or (span_s := blocks[-1].last_s - blocks[0].first_s) < _FEWEST_DAYS * 86400:
            return None
        return round(max(float(blocks[-1].last_km - blocks[0].first_km), 0.0) * YEAR_S / span_s)

    def cycles(self, rated_ah: float, changed_s: float | None) -> Cycles | None:
        """What was not logged is filled in by the odometer, at the charge that logged driving took."""
        blocks = self._since(changed_s)
        if not blocks:
            return None
        logged = sum(b.drawn_ah for b in blocks) / rated_ah
        measured = [b for b in blocks if b.logged_km]
        logged_km, whole, lifetime = sum(b.logged_km for b in measured), None, None
        if logged_km >= _FEWEST_KM:
            per_km = sum(b.drawn_ah for b in measured) / rated_ah / logged_km
            whole = round(max(logged, per_km * (measured[-1].last_km - measured[0].first_km)), 1)
            lifetime = None if changed_s else round(max(whole, per_km * measured[-1].last_km))
        return Cycles(
            since=datetime_from_unix(blocks[0].first_s),
            logged=round(logged, 1),
            estimated=whole,
            lifetime=lifetime,
        )

    def resistance(self, changed_s: float | None) -> Resistance | None:
        """By a straight line through the months."""
        months = [
            ((b.first_s + b.last_s) / 2, np.log(b.resistance)) for b in self._since(changed_s) if b.resistance
        ]
        if len(months) < _FEWEST_BLOCKS:
            return None
        time_s, level = np.array(months).T
        along = (time_s - time_s[0]) / np.ptp(time_s)
        slope, first = np.polyfit(along, level, 1)
        scatter = np.sum((level - first - slope * along) ** 2) / (len(level) - 2)
        half = Z_90 * np.sqrt(scatter / np.sum((along - along.mean()) ** 2) + _SEASONS_STD**2)
        value, low, high = np.expm1(slope + np.array([0, -half, half])).round(4)
        growth = Estimate(value=value, low=low, high=high)
        return Resistance(
            since=datetime_from_unix(time_s[0]), growth=growth, over_type=round(np.exp(first + slope), 3)
        )

    def _since(self, changed_s: float | None) -> list[_Block]:
        return [b for b in self._blocks if changed_s is None or b.first_s >= changed_s]
