"""Read a table's time column, however it is spelt, as UTC."""

from datetime import UTC, datetime, tzinfo

import numpy as np
import polars as pl

from packsight_ingest.formats import ColumnLayout, DateOrder
from packsight_ingest.formats.zones import parse_zone
from packsight_ingest.importing import date_text
from packsight_ingest.importing.local_time import LocalClock
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.readers import RowBatch
from packsight_ingest.readers.numbers import NumberReader, tidy
from packsight_models.numerics.arrays import Floats, Times
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.signals import TIME_DTYPE

# A clock outside these was never set.
EARLIEST, LATEST = np.datetime64("1990-01-01", "us"), np.datetime64("2100-01-01", "us")
_NAT = np.datetime64("NaT", "us")
_UNIX_EPOCH, _SPREADSHEET_EPOCH = np.datetime64(0, "us"), np.datetime64("1899-12-30", "us")
_UNIX_US = {"unix_s": 1e6, "unix_ms": 1e3, "unix_us": 1.0, "unix_ns": 1e-3}
_ELAPSED_US = {"ms": 1e3, "min": 6e7, "h": 3.6e9}
# polars reads those of a fixed width several times as quickly.
_ISO_SPELLINGS = (
    ("%Y-%m-%dT%H:%M:%SZ", True),
    ("%Y-%m-%dT%H:%M:%S%.3fZ", True),
    ("%Y-%m-%d %H:%M:%S", False),
    ("%Y-%m-%dT%H:%M:%S%.fZ", True),
    ("%Y-%m-%d %H:%M:%S%.f", False),
    ("%Y-%m-%dT%H:%M:%S%.f", False),
)


def parse_instant(text: str, option: str, zone: tzinfo = UTC) -> np.datetime64:
    """One time given by a user, in ISO 8601 or Unix seconds. Without an offset it is in `zone`."""
    try:
        is_number = len(text) > 8 and text.replace(".", "", 1).isdigit()
        moment = datetime.fromtimestamp(float(text), UTC) if is_number else datetime.fromisoformat(text)
        moment = moment.replace(tzinfo=moment.tzinfo or zone).astimezone(UTC)
    except (ValueError, OverflowError, OSError):
        raise InputError(f"{option} {text!r} is not a time. Write it as 2024-05-31T14:00:00Z.") from None
    return np.datetime64(moment.replace(tzinfo=None), "us")


class TimeReader:
    def __init__(self, layout: ColumnLayout, options: ImportOptions) -> None:
        self._layout, self._options, self._path = layout, options, layout.table.path
        self._name = layout.table.name(layout.time)
        self._zone_name = options.timezone or layout.format.time.zone
        try:
            self._zone = parse_zone(self._zone_name) if self._zone_name else UTC
        except ValueError as error:
            raise InputError(f"--timezone {error}.") from None
        self._clock = LocalClock(self._zone)
        self._numbers = NumberReader(self._path, options.table.decimal, None)
        self._order: DateOrder | None = options.date_order or layout.format.time.date_order
        self._year_and_month: tuple[int, int] | None = None
        self._read_local = False
        self.spelling = layout.spelling

    def read(self, batch: RowBatch, vehicles: pl.Series | None) -> Times:
        """NaT where the time cannot be read."""
        column = self._column(batch)
        if isinstance(column.dtype, pl.Datetime | pl.Date):
            has_zone = isinstance(column.dtype, pl.Datetime) and column.dtype.time_zone
            time = column.to_numpy().astype(TIME_DTYPE)
            time = time if has_zone else self._to_utc(time, vehicles)
        elif "%" in self.spelling:
            time = self._by_pattern(column.cast(pl.String), vehicles)
        elif (numbers := self._as_numbers(column)) is not None:
            time = self._from_numbers(numbers, vehicles)
        else:
            time = self._from_text(column, vehicles)
        return np.where((time >= EARLIEST) & (time < LATEST), time, _NAT)

    def notes(self) -> list[str]:
        if self._read_local and not self._zone_name:
            return ["The times name no time zone, and were read as UTC; --timezone states another."]
        if self._clock.saw_repeated_hour and not self._clock.saw_clock_go_back:
            return [f"{self._path}: rows in the hour that the clock showed twice were put in its first pass."]
        return []

    def _column(self, batch: RowBatch) -> pl.Series:
        column = batch.others[self._layout.time]
        if column.dtype.is_nested() or column.dtype == pl.Binary:
            raise InputError(f"{self._path}: column {self._name!r} holds {column.dtype}. Save it as times.")
        if column.dtype in (pl.Categorical, pl.Enum, pl.Time, pl.Null, pl.Boolean):
            column = column.cast(pl.String)
        if self._layout.date is not None and column.dtype == pl.String:
            # A spreadsheet gives a lone date a midnight, and a lone time a day in 1899.
            clock = tidy(column).str.replace(r"^1899-12-3\d ", "")
            date = tidy(batch.others[self._layout.date].cast(pl.String)).str.replace(r"[ T]00:00:00\S*$", "")
            return (date + " " + clock).zip_with(clock.str.contains(r"^\d\d?:\d\d").fill_null(False), clock)
        return column

    def _as_numbers(self, column: pl.Series) -> Floats | None:
        if column.dtype == pl.Duration:
            return np.asarray(column.dt.total_microseconds().to_numpy() / 1e6)
        if column.dtype.is_numeric():
            return column.cast(pl.Float64).to_numpy()
        sample = tidy(column.drop_nulls().head(100))
        if 2 * sample.str.contains(r"^[+-]?[\d.,' ]+([eE][+-]?\d+)?$").sum() <= len(sample):
            return None
        if sample.str.contains(r"^\d\d?\.\d\d?\.\d").any():
            return None
        plain = column.cast(pl.Float64, strict=False)
        whole = plain.null_count() == column.null_count()
        return (plain if whole else self._numbers.parse(tidy(column), self._name)).to_numpy()

    def _from_numbers(self, numbers: Floats, vehicles: pl.Series | None) -> Times:
        if not np.isfinite(numbers).any():
            return np.full(len(numbers), _NAT)
        if self.spelling == "auto":
            self.spelling = self._spelling_of(numbers[np.isfinite(numbers)])
        if self.spelling in _UNIX_US:
            return _after(_UNIX_EPOCH, numbers * _UNIX_US[self.spelling])
        if self.spelling == "elapsed_s":
            if self._options.start is None:
                raise InputError(
                    f"{self._path}: column {self._name!r} counts from a start that the file does not give. "
                    "Give it with --start, as in --start 2024-05-31T14:00:00Z."
                )
            unit_us = _ELAPSED_US.get(self._layout.table.unit(self._layout.time).lower(), 1e6)
            return _after(parse_instant(self._options.start, "--start", self._zone), numbers * unit_us)
        if self.spelling == "spreadsheet":
            # A double holds a day's fraction to about a microsecond, so only milliseconds are real.
            return self._to_utc(_after(_SPREADSHEET_EPOCH, np.round(numbers * 864e5) * 1e3), vehicles)
        if self.spelling == "MDDhhmmss":
            numbers = numbers + 1e10 * self._years(numbers // 1e8)
        packed = pl.Series(numbers, nan_to_null=True).cast(pl.Int64, strict=False).cast(pl.String)
        return self._to_utc(
            packed.str.to_datetime("%Y%m%d%H%M%S", strict=False, time_unit="us").to_numpy(), vehicles
        )

    def _spelling_of(self, numbers: Floats) -> str:
        typical = float(np.median(numbers))
        earliest_us, latest_us = (float(bound.astype(np.int64)) for bound in (EARLIEST, LATEST))
        for spelling, size_us in _UNIX_US.items():
            if earliest_us <= typical * size_us < latest_us:
                return spelling
        if 1990e10 <= typical < 2100e10:
            return "YYYYMMDDhhmmss"
        if self._options.start is not None:
            return "elapsed_s"
        days = [(bound - _SPREADSHEET_EPOCH) / np.timedelta64(1, "D") for bound in (EARLIEST, LATEST)]
        if (
            days[0] <= numbers.min()
            and typical < days[1]
            and np.median(np.abs(np.diff(numbers, prepend=typical))) < 0.05
        ):
            return "spreadsheet"
        raise InputError(
            f"{self._path}: values like {typical:g} in column {self._name!r} are not dates or Unix time. "
            "If they are seconds since a start, give it with --start; else state the spelling in a mapping."
        )

    def _years(self, months: Floats) -> Floats:
        """--year is that of the first row; a jump of half a year or more in the month crosses a new year."""
        if self._options.year is None:
            raise InputError(
                f"{self._path}: the times in column {self._name!r} have no year. Give it with --year."
            )
        if not 1990 <= self._options.year < 2100:
            raise InputError(f"--year {self._options.year} must be from 1990 to 2099.")
        known = (months >= 1) & (months <= 12)
        years = np.full(len(months), np.nan)
        if known.any():
            year, month = self._year_and_month or (self._options.year, int(months[known][0]))
            step = np.diff(months[known], prepend=month)
            years[known] = year + np.cumsum((step <= -6).astype(int) - (step >= 11))
            self._year_and_month = int(years[known][-1]), int(months[known][-1])
        return years

    def _by_pattern(self, text: pl.Series, vehicles: pl.Series | None) -> Times:
        try:
            parsed = tidy(text).str.to_datetime(
                self.spelling.replace(".%f", "%.f"), strict=False, time_unit="us"
            )
        except pl.exceptions.PolarsError as error:
            raise InputError(
                f"{self._path}: the time pattern {self.spelling!r} cannot be used: {error}"
            ) from error
        return parsed.to_numpy() if "z" in self.spelling else self._to_utc(parsed.to_numpy(), vehicles)

    def _from_text(self, text: pl.Series, vehicles: pl.Series | None) -> Times:
        if text.head(1).str.contains(r"^\d{4}-").all():
            for spelling, is_utc in _ISO_SPELLINGS:
                if text.head(1).str.to_datetime(spelling, strict=False).count():
                    parsed = text.str.to_datetime(spelling, strict=False, time_unit="us", cache=False)
                    if not parsed.has_nulls():
                        time = parsed.to_numpy()
                        return time if is_utc else self._to_utc(time, vehicles)
        parts = date_text.take_apart(tidy(text))
        if not parts["a"].count():
            return np.full(len(text), _NAT)
        orders = date_text.possible_orders(parts)
        if orders != {"ymd"} and self._order is None:
            self._order = orders.pop() if len(orders) == 1 else self._order_of_whole_file()
        local_us, offset_min = date_text.put_together(
            parts, "ymd" if orders == {"ymd"} else self._order or "dmy"
        )
        time = local_us.cast(pl.Datetime("us")).to_numpy()
        stated = offset_min.is_not_null().to_numpy()
        by_offset = time - offset_min.fill_null(0).to_numpy().astype("timedelta64[m]")
        return np.where(stated, by_offset, self._to_utc(np.where(stated, _NAT, time), vehicles))

    def _order_of_whole_file(self) -> DateOrder:
        example = None
        columns = [column for column in (self._layout.time, self._layout.date) if column is not None]
        for batch in self._layout.table.batches([], [], columns):
            text = tidy(self._column(batch).cast(pl.String))
            parts = date_text.take_apart(text)
            if len(orders := date_text.possible_orders(parts)) == 1:
                return orders.pop()
            if example is None and not date_text.reads_alike(parts):
                example = text.drop_nulls()[0]
        if example is None:
            return "dmy"
        raise InputError(
            f"{self._path}: dates like {example!r} in column {self._name!r} may have the day or the month "
            "first. Say which with --date-order dmy or --date-order mdy."
        )

    def _to_utc(self, local: Times, vehicles: pl.Series | None) -> Times:
        self._read_local |= not np.isnat(local).all()
        return self._clock.to_utc(local, vehicles)


def _after(origin: np.datetime64, microseconds: Floats) -> Times:
    usable = np.abs(microseconds) < 2.0**62
    return np.where(
        usable, origin + np.rint(np.where(usable, microseconds, 0)).astype("timedelta64[us]"), _NAT
    )
