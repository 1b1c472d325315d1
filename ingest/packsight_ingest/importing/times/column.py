"""Read a table's time column as UTC, however it is written."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from packsight_ingest.formats import ColumnLayout
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.times.instant import parse_instant
from packsight_ingest.readers import RowBatch
from packsight_ingest.readers.numbers import clean_text
from packsight_ingest.readers.sheet import is_nested_or_binary
from packsight_ingest.readers.times import numeric
from packsight_ingest.readers.times.numeric import NOT_A_TIME
from packsight_ingest.readers.times.parser import TimeParser, without_unset_clocks
from packsight_models.numerics.arrays import Floats, Times
from packsight_models.protocol.errors import InputError

_ELAPSED_UNITS_US = {"ms": 1e3, "s": 1e6, "min": 6e7, "h": 3.6e9}
"""The microseconds in each unit that a row of units may give to elapsed time."""


class TimeReader:
    """Reads the times of one file, batch by batch. What one batch settles holds for the rest of the file."""

    def __init__(self, layout: ColumnLayout, options: ImportOptions) -> None:
        self._layout = layout
        self._options = options
        self._path = layout.table.path
        self._column_name = layout.table.name(layout.time_column)
        table_options = replace(
            options.table,
            timezone=options.table.timezone or layout.format.time.zone,
            date_order=options.table.date_order or layout.format.time.date_order,
        )
        self._parser = TimeParser(self._path, self._column_name, table_options, self._whole_column)
        self._spelling = layout.time_spelling
        self._year_tracker: numeric.YearTracker | None = None

    @property
    def is_elapsed_time(self) -> bool:
        """Whether the times count from the user's `--start`."""
        return self._spelling == "elapsed_s"

    def read(self, batch: RowBatch, vehicle_ids: pl.Series | None) -> Times:
        """Return a batch's times in UTC, with NaT for one that is unreadable or implausible.

        Args:
            batch: The next rows of the file.
            vehicle_ids: Each row's vehicle, or None if all rows are of one.

        Raises:
            InputError: The times need an option that was not given, such as `--year` or `--date-order`.
        """
        return without_unset_clocks(self._parse(self._time_column(batch), vehicle_ids))

    def notes(self) -> list[str]:
        """Return sentences for the user about what was assumed."""
        return self._parser.notes()

    def _whole_column(self) -> Iterator[pl.Series]:
        columns = [self._layout.time_column]
        if self._layout.date_column is not None:
            columns.append(self._layout.date_column)
        return map(self._time_column, self._layout.table.batches(raw_columns=columns))

    def _time_column(self, batch: RowBatch) -> pl.Series:
        """Return the column of times, joined with that of dates if the file has one."""
        column = batch.raw[self._layout.time_column]
        if is_nested_or_binary(column):
            raise InputError(
                f"{self._path}: column {self._column_name!r} holds {column.dtype}. Save it as times."
            )
        if column.dtype in (pl.Categorical, pl.Enum, pl.Time, pl.Null, pl.Boolean):
            column = column.cast(pl.String)
        if self._layout.date_column is not None and column.dtype == pl.String:
            return _join_date_and_time(batch.raw[self._layout.date_column], column)
        return column

    def _parse(self, column: pl.Series, vehicle_ids: pl.Series | None) -> Times:
        if "%" in self._spelling and not isinstance(column.dtype, pl.Datetime | pl.Date):
            return self._parser.from_pattern(column.cast(pl.String), self._spelling, vehicle_ids)
        numbers = self._parser.as_numbers(column)
        if numbers is None:
            return self._parser.from_dates(column, vehicle_ids)
        return self._parse_numbers(numbers, vehicle_ids)

    def _parse_numbers(self, numbers: Floats, vehicle_ids: pl.Series | None) -> Times:
        is_finite = np.isfinite(numbers)
        if not is_finite.any():
            return np.full(len(numbers), NOT_A_TIME)
        if self._spelling == "auto":
            self._spelling = self._infer_spelling(numbers[is_finite])

        if self._spelling == "elapsed_s":
            return self._from_elapsed(numbers)
        if self._spelling == "MDDhhmmss":
            numbers = self._add_years(numbers)
        return self._parser.from_numbers(numbers, self._spelling, vehicle_ids)

    def _infer_spelling(self, numbers: Floats) -> str:
        median = float(np.median(numbers))
        spelling = numeric.spelling_of(median)
        if spelling is not None and spelling != "spreadsheet":
            return spelling
        if self._options.start is not None:
            return "elapsed_s"
        if numeric.looks_like_spreadsheet_days(numbers):
            return "spreadsheet"
        raise InputError(
            f"{self._path}: values like {median:g} in column {self._column_name!r} are not dates or Unix "
            "time. If they are seconds since a start, give it with --start; else state the spelling in a "
            "mapping."
        )

    def _from_elapsed(self, elapsed: Floats) -> Times:
        if self._options.start is None:
            raise InputError(
                f"{self._path}: column {self._column_name!r} counts from a start that the file does not "
                "give. Give it with --start, as in --start 2024-05-31T14:00:00Z."
            )
        start = parse_instant(self._options.start, "--start", self._parser.zone)
        unit = self._layout.table.unit(self._layout.time_column).lower()
        unit_us = _ELAPSED_UNITS_US.get(unit, _ELAPSED_UNITS_US["s"])
        return numeric.add_microseconds(start, elapsed * unit_us)

    def _add_years(self, numbers: Floats) -> Floats:
        if self._year_tracker is None:
            year = self._options.year
            if year is None:
                raise InputError(
                    f"{self._path}: the times in column {self._column_name!r} have no year. "
                    "Give it with --year."
                )
            if not numeric.FIRST_YEAR <= year <= numeric.LAST_YEAR:
                raise InputError(f"--year {year} must be from {numeric.FIRST_YEAR} to {numeric.LAST_YEAR}.")
            self._year_tracker = numeric.YearTracker(year)
        return self._year_tracker.add_years(numbers)


def _join_date_and_time(date_column: pl.Series, time_column: pl.Series) -> pl.Series:
    """Put the date before each time of day. A time that already has a date stays as it is."""
    # A spreadsheet gives a lone time a day in 1899, and a lone date a midnight.
    time = clean_text(time_column).str.replace(r"^1899-12-3\d ", "")
    date = clean_text(date_column.cast(pl.String)).str.replace(r"[ T]00:00:00\S*$", "")
    is_time_of_day = time.str.contains(r"^\d\d?:\d\d").fill_null(False)
    return (date + " " + time).zip_with(is_time_of_day, time)
