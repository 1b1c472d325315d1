"""Turn a table's numbers into native signals: convert the units and the sign, and mask invalid values."""

from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np

from packsight_ingest.formats import ColumnLayout, CurrentSign, SignalColumns
from packsight_ingest.formats.unit_names import unit_name
from packsight_ingest.readers import RowBatch
from packsight_ingest.readers.numbers import widen_to_float64
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.invalid_codes import invalid_values
from packsight_models.protocol.signals import SIGNALS
from packsight_models.protocol.unit_inference import UnitCheck, infer_unit
from packsight_models.protocol.units import convert, native_unit, units_of

_DOUBTFUL_CODE_TOLERANCE = 5.0
"""A `doubtful` code is a real reading if a neighbour is this close, in raw units. Chosen by judgement."""
_TRANSPOSE_ROWS = 2000
"""Cells' columns are stacked this many rows at a time, so that the work stays within the CPU's cache."""


class ValueReader:
    """Reads the signals of one file, batch by batch.

    Attributes:
        units: The unit of each signal, once it is settled. It then holds for the rest of the file.
        sign: The sign convention that the file's current is read with.
        masked: The number of invalid values so far, by signal.
    """

    def __init__(
        self, layout: ColumnLayout, stated_sign: CurrentSign | None, stated_units: Mapping[str, str]
    ) -> None:
        self._layout = layout
        self._stated_units = stated_units
        self._unit_checks: dict[str, UnitCheck] = defaultdict(UnitCheck)
        self.units: dict[str, str] = {}
        self.sign = stated_sign or layout.signals["current_a"].source.sign
        self.masked: Counter[str] = Counter()

    def read(self, batch: RowBatch, has_time: Mask) -> dict[str, Floats]:
        """Return the result of `convert`, with NaN also for each value that no sensor could measure."""
        return self._mask_beyond_sensor_limits(self.convert(batch, has_time))

    def convert(self, batch: RowBatch, has_time: Mask) -> dict[str, Floats]:
        """Return a batch's signals in the native units and sign, with NaN for the mapping's invalid codes.

        Args:
            batch: The next rows of the file.
            has_time: Marks the rows with a readable time. Only they have a say in the units, so that a row
                of totals has none.
        """
        signals: dict[str, Floats] = {}
        for name, columns in self._layout.signals.items():
            raw = _raw_values(name, columns, batch)
            if not raw.size:
                continue
            if columns.source.minus_means_balancing:
                signals["balancing"] = np.where(np.isnan(raw), np.float32(np.nan), raw < 0)
                raw = np.abs(raw)
            raw = self._mask(name, raw, _declared_invalid(columns, raw, batch))
            if columns.discharge_column is not None:
                raw = np.abs(raw) - np.abs(batch.numbers[columns.discharge_column])
            self._take_unit_from_values(name, batch)
            signals[name] = self._to_native_unit(name, raw, has_time)
        if self.sign == "discharge-positive" and "current_a" in signals:
            # Subtracting, unlike negating, leaves a zero as +0.0.
            signals["current_a"] = 0.0 - signals["current_a"]
        return signals

    def unit_problem(self) -> str | None:
        """Explain why a signal seems to be in another unit than it was read in, or in two, if one does."""
        for name, check in self._unit_checks.items():
            choices = units_of(name)
            if check.unit_seems_wrong and len(choices) > 1 and name not in self._stated_units:
                return (
                    f"{check.implausible_count:,} of the {check.value_count:,} values of {name} make no "
                    f"sense in {self.units.get(name)}. Say which unit they are in with "
                    f"--unit {name}={'|'.join(choices)}, or split the file if it mixes two."
                )
        return None

    def notes(self) -> list[str]:
        """Return a sentence for each unit that was not the mapping's first choice."""
        notes = []
        for name, unit in self.units.items():
            declared_units = self._layout.signals[name].source.unit
            if declared_units and unit != declared_units[0]:
                notes.append(f"{name} was read in {unit}.")
        return notes

    def _take_unit_from_values(self, name: str, batch: RowBatch) -> None:
        """Use the unit that is written after each value, as in `52.3 V`, whatever else names one."""
        column = self._layout.signals[name].first_column
        if column not in batch.units:
            return
        unit = unit_name(name, batch.units[column])
        if unit is None:
            table = self._layout.table
            raise InputError(
                f"{table.path}: the values in column {table.name(column)!r} are in {batch.units[column]}, "
                f"which is no unit of {name}. Name another column with --column {name}=HEADER."
            )
        self.units[name] = unit

    def _to_native_unit(self, name: str, raw: Floats, has_time: Mask) -> Floats:
        source = self._layout.signals[name].source
        if name not in self.units:
            settled_unit = self._settle_unit(name, raw if has_time.all() else raw[has_time])
            if settled_unit is not None:
                self.units[name] = settled_unit
        # While no value is above zero, the mapping's first choice serves.
        unit = self.units.get(name) or source.unit[0]
        values = convert(raw, units_of(name)[unit], source.scale, source.offset)
        with np.errstate(over="ignore"):
            return values.astype(SIGNALS[name].dtype, copy=False)

    def _settle_unit(self, name: str, raw: Floats) -> str | None:
        """Take the unit from the user, the row of units, the mapping or the values, in that order."""
        columns = self._layout.signals[name]
        stated_spelling = self._stated_units.get(name) or self._layout.table.unit(columns.first_column)
        stated_unit = unit_name(name, stated_spelling)
        if stated_unit:
            return stated_unit
        declared_units = columns.source.unit or (native_unit(name),)
        if len(declared_units) == 1:
            return declared_units[0]
        source = columns.source
        positive = raw[raw > 0]
        for unit, upper_bound in source.unit_at_most.items():
            if len(positive) and positive.max() <= upper_bound:
                return unit
        return infer_unit(name, source.unit, positive, source.scale, source.offset)

    def _mask_beyond_sensor_limits(self, signals: dict[str, Floats]) -> dict[str, Floats]:
        invalid = invalid_values(signals)
        for name, values in signals.items():
            self._unit_checks[name].add(values, invalid.get(name), self.units.get(name))
        masked = {name: self._mask(name, signals[name], is_invalid) for name, is_invalid in invalid.items()}
        return signals | masked

    def _mask(self, name: str, values: Floats, is_invalid: Mask | None) -> Floats:
        """Replace invalid values by NaN, and count them."""
        if is_invalid is None or not is_invalid.any():
            return values
        self.masked[name] += int(np.count_nonzero(is_invalid & ~np.isnan(values)))
        return np.where(is_invalid, np.nan, values)


def _raw_values(name: str, columns: SignalColumns, batch: RowBatch) -> Floats:
    """Collect a signal's values as the file has them, with a column for each cell or probe if it has many."""
    if columns.is_list:
        return batch.numbers[columns.first_column]
    if SIGNALS[name].dimension is None:
        return widen_to_float64(batch.numbers[columns.first_column])

    row_count = len(batch.row_numbers)
    absent = np.full(row_count, np.nan, np.float32)
    cells = [absent if column is None else batch.numbers[column] for column in columns.columns]
    grid = np.empty((row_count, len(cells)), np.float32)
    for start in range(0, row_count, _TRANSPOSE_ROWS):
        rows = slice(start, start + _TRANSPOSE_ROWS)
        with np.errstate(over="ignore"):
            grid[rows] = np.array([cell[rows] for cell in cells], np.float32).T
    return grid


def _declared_invalid(columns: SignalColumns, raw: Floats, batch: RowBatch) -> Mask | None:
    """Mark the values that the mapping's codes and validity flag rule out, or return None if it has none."""
    source = columns.source
    if not source.invalid and not source.doubtful and columns.validity_column is None:
        return None
    is_invalid = np.isin(raw, np.array(source.invalid, raw.dtype))
    if columns.validity_column is not None:
        flag = batch.numbers[columns.validity_column]
        is_invalid[(flag != source.valid_value) & ~np.isnan(flag)] = True
    for code in source.doubtful:
        is_invalid |= np.apply_along_axis(_is_isolated_code, 0, raw, code)
    return is_invalid


def _is_isolated_code(raw: Floats, code: float) -> Mask:
    """Mark the values equal to `code` whose nearest other readings on both sides are far from it."""
    is_isolated = np.zeros(len(raw), bool)
    is_code = raw == code
    reading_rows = np.flatnonzero(~is_code & ~np.isnan(raw))
    if not len(reading_rows):
        return is_isolated
    next_reading = np.searchsorted(reading_rows, np.flatnonzero(is_code))
    # At either end of the batch, the one neighbour stands for both.
    before = raw[reading_rows[np.maximum(next_reading - 1, 0)]]
    after = raw[reading_rows[np.minimum(next_reading, len(reading_rows) - 1)]]
    distance = np.minimum(np.abs(before - code), np.abs(after - code))
    is_isolated[is_code] = distance > _DOUBTFUL_CODE_TOLERANCE
    return is_isolated
