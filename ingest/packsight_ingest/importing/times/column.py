"""Read a table's time column as UTC, however it is written."""

from datetime import UTC, tzinfo

import numpy as np
import polars as pl

from packsight_ingest.formats import ColumnLayout, DateOrder
from packsight_ingest.formats.zones import parse_zone
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.times import numeric
from packsight_ingest.importing.times.instant import parse_instant
from packsight_ingest.importing.times.local_clock import LocalClock
from packsight_ingest.importing.times.numeric import NOT_A_TIME
from packsight_ingest.importing.times.written_dates import WrittenDates
from packsight_ingest.readers import RowBatch
from packsight_ingest.readers.numbers import NumberParser, clean_text
from packsight_ingest.readers.sheet import is_nested_or_binary
from packsight_models.numerics.arrays import Floats, Times
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import TIME_DTYPE
from packsight_models.protocol.time_parsing import EARLIEST_TIME, LATEST_TIME, UNIX_UNITS_US, unix_unit_of

_ELAPSED_UNITS_US = {"ms": 1e3, "s": 1e6, "min": 6e7, "h": 3.6e9}
"""The microseconds in each unit that a row of units may give to elapsed time."""

_ISO_PATTERNS = (
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y-%m-%dT%H:%M:%S%.3fZ",
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%S%.fZ",
    "%Y-%m-%d %H:%M:%S%.f",
    "%Y-%m-%dT%H:%M:%S%.f",
)
"""The forms with a fast path. Those of a fixed width come first, as polars reads them much more quickly."""

_SAMPLE_ROWS = 100
"""How many values decide whether a column of text holds numbers or dates."""
_NUMBER = r"^[+-]?[\d.,' ]+([eE][+-]?\d+)?$"
_DOTTED_DATE = r"^\d\d?\.\d\d?\.\d"


class TimeReader:
    """Reads the times of one file, batch by batch. What one batch settles holds for the rest of the file."""

    def __init__(self, layout: ColumnLayout, options: ImportOptions) -> None:
        self._layout = layout
        self._options = options
        self._path = layout.table.path
        self._column_name = layout.table.name(layout.time_column)
        self._zone_name = options.timezone or layout.format.time.zone
        self._zone = _zone_or_utc(self._zone_name)
        self._clock = LocalClock(self._zone)
        self._number_parser = NumberParser(self._path, options.table.decimal, file_mark=None)
        self._spelling = layout.time_spelling
        self._date_order: DateOrder | None = options.date_order or layout.format.time.date_order
        self._year_tracker: numeric.YearTracker | None = None
        self._saw_local_times = False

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
        times = self._parse(self._time_column(batch), vehicle_ids)
        return np.where((times >= EARLIEST_TIME) & (times < LATEST_TIME), times, NOT_A_TIME)

    def notes(self) -> list[str]:
        """Return sentences for the user about what was assumed."""
        if self._saw_local_times and not self._zone_name:
            return ["The times name no time zone, and were read as UTC; --timezone states another."]
        if self._clock.saw_repeated_hour and not self._clock.saw_clock_go_back:
            return [f"{self._path}: rows in the hour that the clock showed twice were put in its first pass."]
        return []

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
        if isinstance(column.dtype, pl.Datetime | pl.Date):
            times = column.to_numpy().astype(TIME_DTYPE)
            has_zone = isinstance(column.dtype, pl.Datetime) and column.dtype.time_zone
            return times if has_zone else self._local_to_utc(times, vehicle_ids)
        if "%" in self._spelling:
            return self._parse_with_pattern(column.cast(pl.String), vehicle_ids)
        numbers = self._as_numbers(column)
        if numbers is not None:
            return self._parse_numbers(numbers, vehicle_ids)
        iso_times = self._parse_iso(column, vehicle_ids)
        if iso_times is not None:
            return iso_times
        return self._parse_written_dates(column, vehicle_ids)

    def _parse_with_pattern(self, text: pl.Series, vehicle_ids: pl.Series | None) -> Times:
        # Python writes fractional seconds as ".%f", and polars as "%.f".
        pattern = self._spelling.replace(".%f", "%.f")
        try:
            times = clean_text(text).str.to_datetime(pattern, strict=False, time_unit="us").to_numpy()
        except pl.exceptions.PolarsError as error:
            raise InputError(
                f"{self._path}: the time pattern {self._spelling!r} cannot be used: {error}"
            ) from error
        has_offset = "z" in pattern
        return times if has_offset else self._local_to_utc(times, vehicle_ids)

    def _as_numbers(self, column: pl.Series) -> Floats | None:
        """Return the column as numbers, or None if it holds dates."""
        if column.dtype == pl.Duration:
            return np.asarray(column.dt.total_microseconds().to_numpy() / 1e6)
        if column.dtype.is_numeric():
            return column.cast(pl.Float64).to_numpy()
        sample = clean_text(column.drop_nulls().head(_SAMPLE_ROWS))
        is_mostly_numbers = sample.str.contains(_NUMBER).sum() > len(sample) / 2
        if not is_mostly_numbers or sample.str.contains(_DOTTED_DATE).any():
            return None
        numbers = column.cast(pl.Float64, strict=False)
        if numbers.null_count() > column.null_count():
            numbers = self._number_parser.parse(clean_text(column), self._column_name)
        return numbers.to_numpy()

    def _parse_numbers(self, numbers: Floats, vehicle_ids: pl.Series | None) -> Times:
        is_finite = np.isfinite(numbers)
        if not is_finite.any():
            return np.full(len(numbers), NOT_A_TIME)
        if self._spelling == "auto":
            self._spelling = self._infer_spelling(numbers[is_finite])

        if self._spelling in UNIX_UNITS_US:
            return numeric.from_unix(numbers, self._spelling)
        if self._spelling == "elapsed_s":
            return self._from_elapsed(numbers)
        if self._spelling == "spreadsheet":
            local = numeric.from_spreadsheet_days(numbers)
        elif self._spelling == "MDDhhmmss":
            local = numeric.from_packed_digits(self._add_years(numbers))
        else:
            local = numeric.from_packed_digits(numbers)
        return self._local_to_utc(local, vehicle_ids)

    def _infer_spelling(self, numbers: Floats) -> str:
        median = float(np.median(numbers))
        unix_unit = unix_unit_of(median)
        if unix_unit is not None:
            return unix_unit
        if numeric.looks_like_packed_digits(median):
            return "YYYYMMDDhhmmss"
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
        start = parse_instant(self._options.start, "--start", self._zone)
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

    def _parse_iso(self, text: pl.Series, vehicle_ids: pl.Series | None) -> Times | None:
        """Parse quickly if every row has the same one of the common ISO forms, and otherwise return None."""
        first_row = text.head(1)
        if not first_row.str.contains(r"^\d{4}-").all():
            return None
        for pattern in _ISO_PATTERNS:
            if not first_row.str.to_datetime(pattern, strict=False).count():
                continue
            parsed = text.str.to_datetime(pattern, strict=False, time_unit="us", cache=False)
            if not parsed.has_nulls():
                times = parsed.to_numpy()
                return times if pattern.endswith("Z") else self._local_to_utc(times, vehicle_ids)
        return None

    def _parse_written_dates(self, text: pl.Series, vehicle_ids: pl.Series | None) -> Times:
        dates = WrittenDates(clean_text(text))
        if not dates.has_any_date():
            return np.full(len(text), NOT_A_TIME)
        times = dates.to_times(self._choose_date_order(dates))
        local = times.local.to_numpy()
        has_offset = times.utc_offset_min.is_not_null().to_numpy()
        utc_by_offset = local - times.utc_offset_min.fill_null(0).to_numpy().astype("timedelta64[m]")
        utc_by_zone = self._local_to_utc(np.where(has_offset, NOT_A_TIME, local), vehicle_ids)
        return np.where(has_offset, utc_by_offset, utc_by_zone)

    def _choose_date_order(self, dates: WrittenDates) -> DateOrder:
        orders = dates.possible_orders()
        if orders == {"ymd"}:
            return "ymd"
        if self._date_order is None:
            self._date_order = orders.pop() if len(orders) == 1 else self._search_file_for_date_order()
        return self._date_order

    def _search_file_for_date_order(self) -> DateOrder:
        """Read the file again until a date, such as one with a day above 12, settles the order."""
        ambiguous_example = None
        columns = [self._layout.time_column]
        if self._layout.date_column is not None:
            columns.append(self._layout.date_column)
        for batch in self._layout.table.batches(raw_columns=columns):
            text = clean_text(self._time_column(batch).cast(pl.String))
            dates = WrittenDates(text)
            orders = dates.possible_orders()
            if len(orders) == 1:
                return orders.pop()
            if ambiguous_example is None and dates.depends_on_order():
                ambiguous_example = text.drop_nulls()[0]
        if ambiguous_example is None:
            # Both orders give the same dates.
            return "dmy"
        raise InputError(
            f"{self._path}: dates like {ambiguous_example!r} in column {self._column_name!r} may have the "
            "day or the month first. Say which with --date-order dmy or --date-order mdy."
        )

    def _local_to_utc(self, local: Times, vehicle_ids: pl.Series | None) -> Times:
        self._saw_local_times |= not np.isnat(local).all()
        return self._clock.to_utc(local, vehicle_ids)


def _zone_or_utc(name: str | None) -> tzinfo:
    try:
        return parse_zone(name) if name else UTC
    except ValueError as error:
        raise InputError(f"--timezone {error}.") from None


def _join_date_and_time(date_column: pl.Series, time_column: pl.Series) -> pl.Series:
    """Put the date before each time of day. A time that already has a date stays as it is."""
    # A spreadsheet gives a lone time a day in 1899, and a lone date a midnight.
    time = clean_text(time_column).str.replace(r"^1899-12-3\d ", "")
    date = clean_text(date_column.cast(pl.String)).str.replace(r"[ T]00:00:00\S*$", "")
    is_time_of_day = time.str.contains(r"^\d\d?:\d\d").fill_null(False)
    return (date + " " + time).zip_with(is_time_of_day, time)
