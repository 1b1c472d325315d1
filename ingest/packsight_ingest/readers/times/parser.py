"""Convert a column of dates and times to UTC, however they are written."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import polars as pl

from packsight_ingest.readers.numbers import NumberParser, clean_text
from packsight_ingest.readers.sheet import DateOrder, TableOptions
from packsight_ingest.readers.times import numeric
from packsight_ingest.readers.times.local_clock import LocalClock
from packsight_ingest.readers.times.numeric import NOT_A_TIME
from packsight_ingest.readers.times.written_dates import WrittenDates
from packsight_ingest.readers.times.zones import zone_or_utc
from packsight_models.numerics.arrays import Floats, Times
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import TIME_DTYPE
from packsight_models.protocol.time_parsing import EARLIEST_TIME, LATEST_TIME, UNIX_UNITS_US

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
_MAX_NUMBER = 1e20
"""Above any time in nanoseconds. Arithmetic on a larger number could overflow."""
_NUMBER = r"^[+-]?[\d.,' ]+([eE][+-]?\d+)?$"
_PLAIN_NUMBER = r"^\d+([.,]\d+)?$"
_DOTTED_DATE = r"^(\d\d?|\d{4})\. ?\d\d?\. ?\d"


class TimeParser:
    """Parses one column of a file, batch by batch. What one batch settles holds for the rest.

    Args:
        path: The file, for messages.
        column_name: The column, for messages.
        options: What the user stated about the file.
        whole_column: Gives the column from its start, in batches, in case a later date shows whether the
            day or the month comes first.
    """

    def __init__(
        self,
        path: Path,
        column_name: str,
        options: TableOptions,
        whole_column: Callable[[], Iterable[pl.Series]],
    ) -> None:
        self.zone = zone_or_utc(options.timezone)
        self._path = path
        self._column_name = column_name
        self._whole_column = whole_column
        self._zone_is_stated = bool(options.timezone)
        self._date_order = options.date_order
        self._clock = LocalClock(self.zone)
        self._number_parser = NumberParser(path, options.decimal, file_mark=None)
        self._saw_local_times = False

    def notes(self) -> list[str]:
        """Return sentences for the user about what was assumed."""
        if self._saw_local_times and not self._zone_is_stated:
            return ["The times name no time zone, and were read as UTC; --timezone states another."]
        if self._clock.saw_repeated_hour and not self._clock.saw_clock_go_back:
            return [f"{self._path}: rows in the hour that the clock showed twice were put in its first pass."]
        return []

    def as_numbers(self, column: pl.Series) -> Floats | None:
        """Return the column as numbers, or None if it holds dates."""
        if column.dtype == pl.Duration:
            return np.asarray(column.dt.total_microseconds().to_numpy() / 1e6)
        if column.dtype.is_numeric():
            return column.cast(pl.Float64).to_numpy()
        if column.dtype != pl.String:
            return None
        sample = clean_text(column.drop_nulls().head(_SAMPLE_ROWS)).drop_nulls()
        is_mostly_numbers = sample.str.contains(_NUMBER).sum() > len(sample) / 2
        if not is_mostly_numbers or sample.str.contains(_DOTTED_DATE).any():
            return None
        numbers = column.cast(pl.Float64, strict=False)
        if numbers.null_count() > column.null_count():
            numbers = self._number_parser.parse(clean_text(column), self._column_name)
        return numbers.set(numbers.abs() > _MAX_NUMBER, None).to_numpy()

    def from_numbers(self, numbers: Floats, spelling: str, vehicle_ids: pl.Series | None = None) -> Times:
        """Convert Unix times, serial dates or packed digits. `spelling` is as in a mapping."""
        if spelling in UNIX_UNITS_US:
            return numeric.from_unix(numbers, spelling)
        if spelling == "spreadsheet":
            return self.local_to_utc(numeric.from_spreadsheet_days(numbers), vehicle_ids)
        return self.local_to_utc(numeric.from_packed_digits(numbers), vehicle_ids)

    def from_dates(self, column: pl.Series, vehicle_ids: pl.Series | None = None) -> Times:
        """Convert typed or written dates, with NaT for one that is unreadable.

        Raises:
            InputError: Nothing tells whether the day or the month comes first.
        """
        if isinstance(column.dtype, pl.Datetime | pl.Date):
            times = column.to_numpy().astype(TIME_DTYPE)
            has_zone = isinstance(column.dtype, pl.Datetime) and column.dtype.time_zone
            return times if has_zone else self.local_to_utc(times, vehicle_ids)
        iso_times = self._from_iso(column, vehicle_ids)
        return self._from_written_dates(column, vehicle_ids) if iso_times is None else iso_times

    def from_pattern(self, text: pl.Series, pattern: str, vehicle_ids: pl.Series | None = None) -> Times:
        """Convert text that follows a strftime pattern."""
        # Python writes fractional seconds as ".%f", and polars as "%.f".
        polars_pattern = pattern.replace(".%f", "%.f")
        try:
            times = clean_text(text).str.to_datetime(polars_pattern, strict=False, time_unit="us").to_numpy()
        except pl.exceptions.PolarsError as error:
            raise InputError(f"{self._path}: the time pattern {pattern!r} cannot be used: {error}") from error
        has_offset = "z" in pattern
        return times if has_offset else self.local_to_utc(times, vehicle_ids)

    def from_any_spelling(self, text: pl.Series) -> Times:
        """Convert a short column that people keep, in which each row may be spelt in its own way."""
        text = clean_text(text)
        times = self.from_dates(text).copy()
        is_number = text.str.contains(_PLAIN_NUMBER).fill_null(False).to_numpy()
        for row in np.flatnonzero(np.isnat(times) & is_number):
            number = float(text[int(row)].replace(",", "."))
            spelling = numeric.spelling_of(number)
            if spelling:
                times[row] = self.from_numbers(np.array([number]), spelling)[0]
        return without_unset_clocks(times)

    def local_to_utc(self, local: Times, vehicle_ids: pl.Series | None = None) -> Times:
        """Convert times as the file's clock showed them. `vehicle_ids` is each row's vehicle, if several."""
        self._saw_local_times |= not np.isnat(local).all()
        return self._clock.to_utc(without_unset_clocks(local), vehicle_ids)

    def _from_iso(self, text: pl.Series, vehicle_ids: pl.Series | None) -> Times | None:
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
                return times if pattern.endswith("Z") else self.local_to_utc(times, vehicle_ids)
        return None

    def _from_written_dates(self, text: pl.Series, vehicle_ids: pl.Series | None) -> Times:
        dates = WrittenDates(clean_text(text))
        if not dates.has_any_date():
            return np.full(len(text), NOT_A_TIME)
        times = dates.to_times(self._choose_date_order(dates))
        local = times.local.to_numpy()
        has_offset = times.utc_offset_min.is_not_null().to_numpy()
        utc_by_offset = local - times.utc_offset_min.fill_null(0).to_numpy().astype("timedelta64[m]")
        utc_by_zone = self.local_to_utc(np.where(has_offset, NOT_A_TIME, local), vehicle_ids)
        return np.where(has_offset, utc_by_offset, utc_by_zone)

    def _choose_date_order(self, dates: WrittenDates) -> DateOrder:
        if not dates.needs_order():
            return "ymd"
        if self._date_order is None:
            orders = dates.possible_orders()
            self._date_order = orders.pop() if len(orders) == 1 else self._search_file_for_date_order()
        return self._date_order

    def _search_file_for_date_order(self) -> DateOrder:
        """Read the column again until a date, such as one with a day above 12, settles the order."""
        ambiguous_example = None
        for column in self._whole_column():
            dates = WrittenDates(clean_text(column.cast(pl.String)))
            orders = dates.possible_orders()
            if len(orders) == 1:
                return orders.pop()
            ambiguous_example = ambiguous_example or dates.first_ambiguous()
        if ambiguous_example is None:
            # Both orders give the same dates.
            return "dmy"
        raise InputError(
            f"{self._path}: dates like {ambiguous_example!r} in column {self._column_name!r} may have the "
            "day or the month first. Say which with --date-order dmy or --date-order mdy."
        )


def without_unset_clocks(times: Times) -> Times:
    """Put NaT in place of each time that only a clock that was never set would show."""
    return np.where((times >= EARLIEST_TIME) & (times < LATEST_TIME), times, NOT_A_TIME)
