"""Parse dates and times as people write them, such as `31.05.2024 14:00` or `May 31, 2024 2:00 PM`.

Parsing takes two steps, because the order of day and month can be told only from many rows together.
"""

from typing import NamedTuple

import polars as pl

from packsight_ingest.formats import DateOrder
from packsight_models.protocol.timestamps import DAY_S, HOUR_S

_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NUMBERS = {name: str(number) for number, name in enumerate(_MONTH_NAMES, 1)}

# These patterns are matched against lower-case text with single spaces.
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_NUMBER_OR_MONTH = r"\d{1,4}|[a-z]{3,9}"
_ORDINAL_SUFFIX = r"(?:st|nd|rd|th)?"
_DATE = (
    rf"(?<date_1>{_NUMBER_OR_MONTH}){_ORDINAL_SUFFIX}[-/., 年]+"
    rf"(?<date_2>{_NUMBER_OR_MONTH}){_ORDINAL_SUFFIX}[-/., 月]+"
    r"(?<date_3>\d{1,4})[日.]?"
)
_DATE_PARTS = ("date_1", "date_2", "date_3")
_BEFORE_CLOCK = r"(?:t|,? +(?:at +)?|_)"
_CLOCK = r"(?<hour>\d{1,2})[:.h-](?<minute>\d\d)(?:[:.-](?<second>\d\d)(?:[.,](?<fraction>\d+))?)?"
_AM_OR_PM = r"(?:(?<am_or_pm>[ap])\.?m\.?)?"
_ZONE = r"(?<utc>z|utc|gmt)? ?(?:(?<offset_sign>[+-])(?<offset_hours>\d\d?):?(?<offset_minutes>\d\d)?)?"
_DATE_AND_TIME = rf"^{_WEEKDAY}{_DATE}(?:{_BEFORE_CLOCK}{_CLOCK} ?{_AM_OR_PM} ?{_ZONE})?$"
_WITHOUT_SEPARATORS = r"^(\d{4})(\d\d)(\d\d)[t _-]?(\d\d):?(\d\d):?(\d\d)"


class ClockTimes(NamedTuple):
    """Times as their clock showed them, with the offset from UTC where the text states one."""

    local: pl.Series
    """Naive times, null where the text is no valid time."""
    utc_offset_min: pl.Series
    """Minutes east of Greenwich, null where none is stated."""


class WrittenDates:
    """A column of text, split into its parts before the order of day, month and year is known."""

    def __init__(self, text: pl.Series) -> None:
        text = text.str.to_lowercase().str.replace_all(r"\s+", " ")
        text = text.str.replace(_WITHOUT_SEPARATORS, "$1-$2-$3 $4:$5:$6")
        self._parts = text.str.extract_groups(_DATE_AND_TIME).struct.unnest()

    def has_any_date(self) -> bool:
        return self._parts["date_1"].count() > 0

    def possible_orders(self) -> set[DateOrder]:
        """Return the orders that give the most valid dates. Several mean that the values do not settle it."""
        dates = self._parts.select(_DATE_PARTS).drop_nulls()
        if dates.is_empty():
            return {"dmy", "mdy", "ymd"}
        year_first_count = dates["date_1"].str.contains(r"^\d{4}$").sum()
        if year_first_count > len(dates) / 2:
            return {"ymd"}
        orders: tuple[DateOrder, ...] = ("dmy", "mdy")
        valid_counts = {order: dates.select(_date(order)).to_series().count() for order in orders}
        return {order for order, count in valid_counts.items() if count == max(valid_counts.values())}

    def depends_on_order(self) -> bool:
        """Tell whether day first and month first give different dates. For 5/5/2024 they do not."""
        return not self._parts.select(_date("dmy").eq_missing(_date("mdy")).all()).item()

    def to_times(self, order: DateOrder) -> ClockTimes:
        """Assemble the times, reading the dates in this order. A date alone is its midnight."""
        days = _date(order).cast(pl.Int64)
        local_us = (days * int(DAY_S) + _seconds_of_day()) * 1_000_000 + _microseconds()
        times = self._parts.select(local=local_us.cast(pl.Datetime("us")), offset=_utc_offset_min())
        return ClockTimes(times["local"], times["offset"])


def _integer(part: str) -> pl.Expr:
    return pl.col(part).cast(pl.Int64, strict=False).fill_null(0)


def _date(order: DateOrder) -> pl.Expr:
    """Read the three parts of the date in this order, giving null for an impossible date."""
    day = pl.col(_DATE_PARTS[order.index("d")])
    month = pl.col(_DATE_PARTS[order.index("m")])
    year = pl.col(_DATE_PARTS[order.index("y")])
    named_month = month.str.slice(0, 3).replace_strict(_MONTH_NUMBERS, default=None)
    full_year = pl.when(year.str.len_bytes() == 2).then("20" + year).otherwise(year)
    iso_date = pl.concat_str(full_year, pl.coalesce(named_month, month), day, separator="-")
    return iso_date.str.to_date("%Y-%m-%d", strict=False)


def _seconds_of_day() -> pl.Expr:
    """Convert the clock to whole seconds since midnight, giving null for an impossible one."""
    hour = _integer("hour")
    minute = _integer("minute")
    second = _integer("second")
    is_24_hour_clock = pl.col("am_or_pm").is_null()
    max_hour = pl.when(is_24_hour_clock).then(23).otherwise(12)
    # A leap second is written as second 60.
    is_valid = (hour <= max_hour) & (minute <= 59) & (second <= 60)

    afternoon_hours = pl.when(pl.col("am_or_pm") == "p").then(12).otherwise(0)
    hour_of_day = pl.when(is_24_hour_clock).then(hour).otherwise(hour % 12 + afternoon_hours)
    return pl.when(is_valid).then(hour_of_day * int(HOUR_S) + minute * 60 + second)


def _microseconds() -> pl.Expr:
    six_digits = pl.col("fraction").str.slice(0, 6).str.pad_end(6, "0")
    return six_digits.cast(pl.Int64, strict=False).fill_null(0)


def _utc_offset_min() -> pl.Expr:
    is_stated = pl.col("utc").is_not_null() | pl.col("offset_sign").is_not_null()
    sign = pl.when(pl.col("offset_sign") == "-").then(-1).otherwise(1)
    minutes = _integer("offset_hours") * 60 + _integer("offset_minutes")
    return pl.when(is_stated).then(sign * minutes)
