"""Turn a table's numbers into native signals: units, sign, and invalid codes masked."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from packsight_ingest.formats import ColumnLayout, CurrentSign, SignalColumns
from packsight_ingest.formats.units import convert, unit_name, units_of
from packsight_ingest.readers import RowBatch
from packsight_ingest.readers.columns import widened
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.protocol.invalid_codes import invalid_values
from packsight_models.protocol.signals import SIGNALS

# Where a mapping allows several units, the values' unit is the one that puts them in this range.
_USUAL = {
    "cell_voltage": (1.0, 5.0),
    "voltage": (2.0, 1500.0),
    "bms_soc": (0.0, 1.05),
    "insulation": (0.0, np.inf),
}
_DOUBTFUL_WITHIN = 5.0
# Much that is below these would be fractions among percentages, or volts among millivolts.
_LEAST_IN = {"percent": 0.0105, "mV": 0.0055}
_MOST_CODES, _MOST_ODD_SHARE = 4, 0.1
_ROWS_IN_CACHE = 2000


@dataclass
class _Doubt:
    """A sensor's invalid codes are few. Many different invalid values are readings in another unit."""

    count: int = 0
    odd: int = 0
    kinds: set[float] = field(default_factory=set)

    def add(self, values: Floats, odd: Mask | None) -> None:
        self.count += values.size
        if odd is not None and len(found := values[odd & (values != 0)]):
            self.odd += len(found)
            self.kinds.update(np.unique(found)[: _MOST_CODES + 1].tolist())

    @property
    def is_strong(self) -> bool:
        return len(self.kinds) > _MOST_CODES and self.odd > _MOST_ODD_SHARE * self.count


class ValueReader:
    def __init__(
        self, layout: ColumnLayout, current_sign: CurrentSign | None, stated: Mapping[str, str]
    ) -> None:
        self._layout, self._stated = layout, stated
        self._doubts: dict[str, _Doubt] = defaultdict(_Doubt)
        self.units: dict[str, str] = {}
        self.sign = current_sign or layout.signals["current_a"].source.sign
        self.masked: Counter[str] = Counter()

    def read(self, batch: RowBatch, timed: Mask) -> dict[str, Floats]:
        """Only the rows that are `timed` have a say in the units: a row of totals has none."""
        signals: dict[str, Floats] = {}
        for name, found in self._layout.signals.items():
            raw = _gather(name, found, batch)
            if not raw.size:
                continue
            if found.source.minus_means_balancing:
                signals["balancing"] = np.where(np.isnan(raw), np.float32(np.nan), raw < 0)
                raw = np.abs(raw)
            raw = self._masked(name, raw, _declared_invalid(found, raw, batch))
            values = convert(
                raw,
                units_of(name)[self._unit(name, raw if timed.all() else raw[timed])],
                found.source.scale,
                found.source.offset,
            )
            with np.errstate(over="ignore"):
                signals[name] = values.astype(SIGNALS[name].dtype, copy=False)
        if self.sign == "discharge-positive" and "current_a" in signals:
            signals["current_a"] = 0.0 - signals["current_a"]
        invalids = invalid_values(signals)
        for name, values in signals.items():
            odd, least = invalids.get(name), _LEAST_IN.get(self.units.get(name, ""))
            if least:
                odd = values <= least if odd is None else odd | (values <= least)
            self._doubts[name].add(values, odd)
        for name, invalid in invalids.items():
            signals[name] = self._masked(name, signals[name], invalid)
        return signals

    def doubt(self) -> str | None:
        """Why a signal seems to be in another unit than it was read in, or in two."""
        for name, doubt in self._doubts.items():
            unit, choices = self.units.get(name), units_of(name)
            if doubt.is_strong and len(choices) > 1 and name not in self._stated:
                return (
                    f"{doubt.odd:,} of the {doubt.count:,} values of {name} make no sense in {unit}. "
                    f"Say which unit they are in with --unit {name}={'|'.join(choices)}, "
                    "or split the file if it mixes two."
                )
        return None

    def notes(self) -> list[str]:
        """Units that were not the mapping's first choice."""
        return [
            f"{name} was read in {unit}."
            for name, unit in self.units.items()
            if self._layout.signals[name].source.unit[:1] not in ((), (unit,))
        ]

    def _masked(self, name: str, values: Floats, invalid: Mask | None) -> Floats:
        if invalid is None or not invalid.any():
            return values
        self.masked[name] += int(np.count_nonzero(invalid & ~np.isnan(values)))
        return np.where(invalid, np.nan, values)

    def _unit(self, name: str, raw: Floats) -> str:
        if name not in self.units:
            found = self._layout.signals[name]
            choices = found.source.unit or tuple(units_of(name))[:1]
            if stated := unit_name(name, self._stated.get(name) or self._layout.table.unit(found.present[0])):
                self.units[name] = stated
            elif len(choices) == 1:
                self.units[name] = choices[0]
            elif len(sample := raw[raw > 0]):
                self.units[name] = _likeliest_unit(name, found, sample[:: 1 + len(sample) // 10_000])
            else:
                return choices[0]
        return self.units[name]


def _gather(name: str, found: SignalColumns, batch: RowBatch) -> Floats:
    if found.is_list:
        return batch.numbers[found.present[0]]
    if SIGNALS[name].dimension is None:
        return widened(batch.numbers[found.present[0]])
    absent = np.full(len(batch.rows), np.nan, np.float32)
    columns = [absent if column is None else batch.numbers[column] for column in found.columns]
    grid = np.empty((len(absent), len(columns)), np.float32)
    for first in range(0, len(grid), _ROWS_IN_CACHE):
        rows = slice(first, first + _ROWS_IN_CACHE)
        with np.errstate(over="ignore"):
            grid[rows] = np.array([column[rows] for column in columns], np.float32).T
    return grid


def _declared_invalid(found: SignalColumns, raw: Floats, batch: RowBatch) -> Mask | None:
    source = found.source
    if not (source.invalid or source.doubtful or found.validity is not None):
        return None
    invalid = np.isin(raw, np.array(source.invalid, raw.dtype))
    if found.validity is not None:
        flag = batch.numbers[found.validity]
        invalid[(flag != source.valid_value) & ~np.isnan(flag)] = True
    for code in source.doubtful:
        invalid |= np.apply_along_axis(_out_of_place, 0, raw, code)
    return invalid


def _out_of_place(raw: Floats, code: float) -> Mask:
    """The values equal to `code` whose nearest other readings, before and after, are both far from it."""
    doubtful = raw == code
    others = np.flatnonzero(~doubtful & ~np.isnan(raw))
    if not len(others):
        return np.zeros(len(raw), bool)
    after = np.searchsorted(others, np.flatnonzero(doubtful))
    neighbours = raw[others[np.clip([after - 1, after], 0, len(others) - 1)]]
    doubtful[doubtful] = (np.abs(neighbours - code) > _DOUBTFUL_WITHIN).all(axis=0)
    return np.asarray(doubtful)


def _likeliest_unit(name: str, found: SignalColumns, sample: Floats) -> str:
    source = found.source
    for unit, most in source.unit_at_most.items():
        if sample.max() <= most:
            return unit
    low, high = next(bounds for prefix, bounds in _USUAL.items() if name.startswith(prefix))
    usual = {}
    for unit in source.unit:
        values = convert(sample, units_of(name)[unit], source.scale, source.offset)
        usual[unit] = np.count_nonzero((values >= low) & (values <= high))
    return next(unit for unit, count in usual.items() if count >= 0.9 * max(usual.values()))
