"""Read a table's time column as UTC, however it is written."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from packsight_ingest.formats import ColumnLayout
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.times.days import DayTracker
from packsight_ingest.importing.times.instant import utc_instant
from packsight_ingest.importing.times.origin import STATED_START, Origin, find_origin
from packsight_ingest.readers import RowBatch
from packsight_ingest.readers.numbers import clean_text
from packsight_ingest.readers.sheet import is_nested_or_binary
from packsight_ingest.readers.times import numeric
from packsight_ingest.readers.times.clock import ELAPSED_UNITS_US, clock_seconds, elapsed_unit_name
from packsight_ingest.readers.times.numeric import NOT_A_TIME
from packsight_ingest.readers.times.parser import TimeParser, without_unset_clocks
from packsight_models.numerics.arrays import Floats, Times
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.timestamps import DAY_S

_CLOCK_SAMPLE_ROWS = 100
"""How many values decide whether a column of text holds times without a date."""


class TimeReader:
    """Reads the times of one file, batch by batch. What one batch settles holds for the rest of the file."""

    def __init__(self, layout: ColumnLayout, options: ImportOptions) -> None:
        self._layout = layout
        self._options = options
        self._path = layout.table.path
        self._column_name = layout.table.name(layout.time_column)
        self._table_options = replace(
            options.table,
            timezone=options.table.timezone or layout.format.time.zone,
            date_order=options.table.date_order or layout.format.time.date_order,
        )
        self._parser = TimeParser(self._path, self._column_name, self._table_options, self._whole_column)
        self._spelling = layout.time_spelling
        self._origin: Origin | None = None
        self._year_tracker: numeric.YearTracker | None = None
        self._day_tracker: DayTracker | None = None

    @property
    def counts_from_stated_start(self) -> bool:
        """Whether the user's `--start` alone places the times."""
        is_stated = self._origin is not None and self._origin.source == STATED_START
        return is_stated and self._layout.day_column is None

    def read(self, batch: RowBatch, vehicle_ids: pl.Series | None) -> Times:
        """Return a batch's times in UTC, with NaT for one that is unreadable or implausible.

        Args:
            batch: The next rows of the file.
            vehicle_ids: Each row's vehicle, or None if all rows are of one.

        Raises:
            InputError: The times need an option that was not given, such as `--year` or `--date-order`.
        """
        return without_unset_clocks(self._parse(batch, vehicle_ids))

    def notes(self) -> list[str]:
        """Return sentences for the user about what was assumed."""
        notes = self._parser.notes()
        if self._origin is not None and self._origin.source != STATED_START:
            what = "date" if self._spelling == "time_of_day" else "start"
            notes.append(f"The {what} was taken from {self._origin.source}; --start states another.")
        return notes

    def _whole_column(self) -> Iterator[pl.Series]:
        columns = [self._layout.time_column]
        if self._layout.date_column is not None:
            columns.append(self._layout.date_column)
        return map(self._time_column, self._layout.table.batches(raw_columns=columns))

    def _time_column(self, batch: RowBatch) -> pl.Series:
        """Return the column of times, joined with that of dates if the file has one."""
        column = self._plain_column(batch, self._layout.time_column)
        if self._layout.date_column is not None and column.dtype == pl.String:
            return _join_date_and_time(self._plain_column(batch, self._layout.date_column), column)
        return column

    def _plain_column(self, batch: RowBatch, index: int) -> pl.Series:
        column = batch.raw[index]
        if is_nested_or_binary(column):
            name = self._layout.table.name(index)
            raise InputError(f"{self._path}: column {name!r} holds {column.dtype}. Save it as times.")
        if column.dtype in (pl.Categorical, pl.Enum, pl.Time, pl.Null, pl.Boolean):
            return column.cast(pl.String)
        return column

    def _parse(self, batch: RowBatch, vehicle_ids: pl.Series | None) -> Times:
        column = self._time_column(batch)
        if "%" in self._spelling and not isinstance(column.dtype, pl.Datetime | pl.Date):
            return self._parser.from_pattern(column.cast(pl.String), self._spelling, vehicle_ids)
        is_clock = _holds_clock_times(column)
        numbers = clock_seconds(column) if is_clock else self._parser.as_numbers(column)
        if numbers is None:
            return self._parser.from_dates(column, vehicle_ids)

        finite = numbers[np.isfinite(numbers)]
        if not len(finite):
            return np.full(len(numbers), NOT_A_TIME)
        if self._spelling == "auto":
            self._spelling = (
                self._spelling_of_clock(finite) if is_clock else self._spelling_of_numbers(finite)
            )

        if self._spelling == "time_of_day":
            return self._from_time_of_day(numbers, vehicle_ids)
        if self._spelling.startswith("elapsed_"):
            elapsed_us = numbers * ELAPSED_UNITS_US["s" if is_clock else self._elapsed_unit()]
            return numeric.add_microseconds(self._start(), elapsed_us + self._day_offsets_us(batch))
        if self._spelling == "MDDhhmmss":
            numbers = self._add_years(numbers)
        return self._parser.from_numbers(numbers, self._spelling, vehicle_ids)

    def _spelling_of_clock(self, seconds: Floats) -> str:
        origin = find_origin(self._layout.table, self._options)
        is_time_of_day = origin is None or origin.is_time_of_day(seconds[0], is_clock=True)
        return "time_of_day" if is_time_of_day else "elapsed_s"

    def _spelling_of_numbers(self, numbers: Floats) -> str:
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

    def _from_time_of_day(self, seconds: Floats, vehicle_ids: pl.Series | None) -> Times:
        if self._origin is None or self._day_tracker is None:
            self._origin = find_origin(self._layout.table, self._options)
            if self._origin is None:
                raise InputError(
                    f"{self._path}: column {self._column_name!r} has the time of day, and nothing gives the "
                    "date. Give it with --start, as in --start 2024-05-31."
                )
            is_in_order = vehicle_ids is None and self._layout.format.long is None
            self._day_tracker = DayTracker(self._origin, is_in_order)
        local = self._day_tracker.local_times(seconds)
        stated_offset = self._origin.moment.utcoffset()
        if stated_offset is not None and not self._table_options.timezone:
            return local - np.timedelta64(stated_offset)
        return self._parser.local_to_utc(local, vehicle_ids)

    def _elapsed_unit(self) -> str:
        """Take the unit from the user, the row of units or the mapping, in that order."""
        stated = self._options.units.get("time") or self._layout.table.unit(self._layout.time_column)
        return elapsed_unit_name(stated) or self._spelling.removeprefix("elapsed_")

    def _start(self) -> np.datetime64:
        origin = self._origin or find_origin(self._layout.table, self._options)
        # The date in a file's name is neither the time at which its log began, nor the first of its days.
        is_usable = origin is not None and origin.has_clock and self._layout.day_column is None
        if origin is None or not (is_usable or origin.source == STATED_START):
            raise InputError(
                f"{self._path}: column {self._column_name!r} counts from a start that the file does not "
                "give. Give it with --start, as in --start 2024-05-31T14:00:00Z."
            )
        self._origin = origin
        if origin.source == STATED_START or origin.moment.tzinfo is not None:
            return utc_instant(origin.moment, self._parser.zone)
        return np.datetime64(self._parser.local_to_utc(np.array([origin.moment], "datetime64[us]"))[0])

    def _day_offsets_us(self, batch: RowBatch) -> Floats | float:
        """Return the time from the start to each row's day number, in which 1 is the start itself."""
        if self._layout.day_column is None:
            return 0.0
        days = self._parser.as_numbers(self._plain_column(batch, self._layout.day_column))
        return np.nan if days is None else np.round((days - 1) * DAY_S * 1e3) * 1e3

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


def _holds_clock_times(column: pl.Series) -> bool:
    if column.dtype != pl.String:
        return False
    sample = column.drop_nulls().head(_CLOCK_SAMPLE_ROWS)
    return bool(np.isfinite(clock_seconds(sample)).sum() > len(sample) / 2)


def _join_date_and_time(date_column: pl.Series, time_column: pl.Series) -> pl.Series:
    """Put the date before each time of day. A time that already has a date stays as it is."""
    # A spreadsheet gives a lone time a day in 1899, and a lone date a midnight.
    time = clean_text(time_column).str.replace(r"^1899-12-3\d ", "")
    date = clean_text(date_column.cast(pl.String)).str.replace(r"[ T]0?0:00(:00\S*)?$", "")
    is_time_of_day = time.str.contains(r"^\d\d?:\d\d?").fill_null(False)
    return (date + " " + time).zip_with(is_time_of_day, time)
