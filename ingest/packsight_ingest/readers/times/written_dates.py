"""Parse dates and times as people write them, such as `31.05.2024 14:00` or `May 31, 2024 2:00 PM`.

Parsing takes two steps, because the order of day and month can be told only from many rows together.
"""

from datetime import UTC, datetime
from typing import NamedTuple

import polars as pl

from packsight_ingest.readers.sheet import DateOrder
from packsight_models.protocol.timestamps import DAY_S, HOUR_S

_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NUMBERS = {name: str(number) for number, name in enumerate(_MONTH_NAMES, 1)}
_MONTH_NUMBERS |= {"mär": "3", "mrz": "3", "mai": "5", "okt": "10", "dez": "12"}

_UTC_OFFSET_MIN_BY_ABBREVIATION = {
    abbreviation: round(60 * hours)
    for hours, abbreviations in {
        -10: "hst",
        -9: "akst",
        -8: "pst akdt",
        -7: "pdt mst",
        -6: "mdt",
        -5: "est",
        -4: "edt",
        0: "z utc gmt wet",
        1: "cet mez west",
        2: "cest mesz eet sast",
        3: "eest msk",
        8: "awst hkt sgt",
        9: "jst kst",
        9.5: "acst",
        10: "aest",
        10.5: "acdt",
        11: "aedt",
        12: "nzst",
        13: "nzdt",
    }.items()
    for abbreviation in abbreviations.split()
}
_AMBIGUOUS_ABBREVIATIONS = ("adt", "ast", "bst", "cdt", "cst", "ist")
"""Each of these names several zones, such as Chicago's and China's, so `--timezone` decides."""
_ABBREVIATION = "|".join([*_UTC_OFFSET_MIN_BY_ABBREVIATION, *_AMBIGUOUS_ABBREVIATIONS])

# These patterns are matched against lower-case text with single spaces.
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_NUMBER_OR_MONTH = r"\d{1,4}|[a-zä]{3,9}"
_ORDINAL_SUFFIX = r"(?:st|nd|rd|th)?"
_DATE = (
    rf"(?<date_1>{_NUMBER_OR_MONTH}){_ORDINAL_SUFFIX}[-/., 年년]+"
    rf"(?<date_2>{_NUMBER_OR_MONTH}){_ORDINAL_SUFFIX}[-/., 月월]+"
    r"(?<date_3>\d{1,4})[日일.]?"
)
_DATE_PARTS = ("date_1", "date_2", "date_3")
_BEFORE_CLOCK = r"(?:t|,? +(?:at +)?|_)"
_CLOCK = (
    r"(?<hour>\d{1,2})[:.h时-](?<minute>\d\d?)"
    r"(?:[:.分-](?<second>\d\d?)(?:[.,:](?<fraction>\d+))?)?[分秒]?"
)
_AM_OR_PM = r"(?:(?<am_or_pm>[ap])\.?m\.?)?"
_OFFSET = r"(?<offset_sign>[+-])(?<offset_hours>\d\d?):?(?<offset_minutes>\d\d)?"
_ZONE = rf"(?<abbreviation>{_ABBREVIATION})? ?(?:{_OFFSET})?(?: \(.*\))?"
_DATE_AND_TIME = rf"^{_WEEKDAY}{_DATE}(?:{_BEFORE_CLOCK}{_CLOCK} ?{_AM_OR_PM} ?{_ZONE})?$"
_WITHOUT_SEPARATORS = r"^(\d{4})(\d\d)(\d\d)[t _-]?(\d\d):?(\d\d):?(\d\d)"
_DATE_WITHOUT_SEPARATORS = r"^((?:19|20)\d\d)(\d\d)(\d\d)( \d\d?:|$)"
_YEAR_LAST = r"^(?:[a-z]{3} )?([a-z]{3} \d\d?) (\d\d:\d\d:[\d.]+(?: \S+)?) (\d{4})$"
"""As C and Java print a time: `Sat Jan 04 11:35:47 PST 2025`."""


class ClockTimes(NamedTuple):
    """Times as their clock showed them, with the offset from UTC where the text states one."""

    local: pl.Series
    """Naive times, null where the text is no valid time."""
    utc_offset_min: pl.Series
    """Minutes east of Greenwich, null where none is stated."""


class WrittenDates:
    """A column of text, split into its parts before the order of day, month and year is known."""

    def __init__(self, text: pl.Series) -> None:
        self._text = text
        text = text.str.to_lowercase().str.replace_all(r"\s+", " ")
        text = text.str.replace(_WITHOUT_SEPARATORS, "$1-$2-$3 $4:$5:$6")
        text = text.str.replace(_DATE_WITHOUT_SEPARATORS, "$1-$2-$3$4")
        text = text.str.replace(_YEAR_LAST, "$1 $3 $2")
        self._parts = text.str.extract_groups(_DATE_AND_TIME).struct.unnest()

    def has_any_date(self) -> bool:
        return self.date_count() > 0

    def date_count(self) -> int:
        """Count the texts that have the form of a date."""
        return self._parts["date_1"].count()

    def needs_order(self) -> bool:
        """Tell whether any date shows its order neither by a leading year nor by a leading month's name."""
        return bool(self._parts.select((~_starts_with_year() & ~_starts_with_month_name()).any()).item())

    def possible_orders(self) -> set[DateOrder]:
        """Return the orders that give the most valid dates. Several mean that the values do not settle it."""
        dates = self._parts.select(_DATE_PARTS).unique()
        if _has_short_year_first(dates):
            return {"ymd"}
        orders: tuple[DateOrder, ...] = ("dmy", "mdy")
        valid_counts = {order: dates.select(_date(order)).to_series().count() for order in orders}
        return {order for order, count in valid_counts.items() if count == max(valid_counts.values())}

    def evident_order(self) -> DateOrder | None:
        """Return an order that reads these dates rightly, or None if their day and month could be swapped."""
        orders = self.possible_orders()
        return min(orders) if len(orders) == 1 or self.first_ambiguous() is None else None

    def first_ambiguous(self) -> str | None:
        """Return a text that is another date with the day first than with the month first, if one is."""
        differs = self._parts.select(_date("dmy").ne_missing(_date("mdy"))).to_series()
        return next(iter(self._text.filter(differs)), None)

    def to_times(self, order: DateOrder) -> ClockTimes:
        """Assemble the times, reading the dates in this order. A date alone is its midnight."""
        days = _date(order).cast(pl.Int64)
        local_us = (days * int(DAY_S) + _seconds_of_day()) * 1_000_000 + _microseconds()
        times = self._parts.select(local=local_us.cast(pl.Datetime("us")), offset=_utc_offset_min())
        return ClockTimes(times["local"], times["offset"])


def _has_short_year_first(dates: pl.DataFrame) -> bool:
    """Tell whether dates such as 24-05-31 would lie in a year that has not come, unless the year is first."""
    dates = dates.drop_nulls()
    is_short = dates.select(pl.all_horizontal(pl.all().str.contains(r"^\d\d$")).all()).item()
    if dates.is_empty() or not is_short or dates.select(_date_in_order("ymd")).to_series().has_nulls():
        return False
    this_year = datetime.now(UTC).year % 100
    # A first part of up to 12 is far likelier to be a month than so early a year.
    first_parts, last_parts = (
        dates[part].cast(pl.Int64, strict=False).fill_null(0) for part in ("date_1", "date_3")
    )
    return first_parts.is_between(13, this_year).all() and (last_parts > this_year).any()


def _integer(part: str) -> pl.Expr:
    return pl.col(part).cast(pl.Int64, strict=False).fill_null(0)


def _starts_with_year() -> pl.Expr:
    return pl.col("date_1").str.contains(r"^\d{4}$")


def _starts_with_month_name() -> pl.Expr:
    return pl.col("date_1").str.contains(r"^\D")


def _date(order: DateOrder) -> pl.Expr:
    """Read each date in the order that it shows itself, or else in this one."""
    return (
        pl.when(_starts_with_year())
        .then(_date_in_order("ymd"))
        .when(_starts_with_month_name())
        .then(_date_in_order("mdy"))
        .otherwise(_date_in_order(order))
    )


def _date_in_order(order: DateOrder) -> pl.Expr:
    """Read the three parts of the date in this order, giving null for an impossible date."""
    day = pl.col(_DATE_PARTS[order.index("d")])
    month = pl.col(_DATE_PARTS[order.index("m")])
    year = pl.col(_DATE_PARTS[order.index("y")])
    named_month = month.str.slice(0, 3).replace_strict(_MONTH_NUMBERS, default=None)
    full_year = pl.when(year.str.len_bytes() == 2).then("20" + year).otherwise(year)
    iso_date = pl.concat_str(full_year, pl.coalesce(named_month, month), day, separator="-")
    has_whole_year = year.str.contains(r"^(\d\d|[12]\d{3})$")
    return pl.when(has_whole_year).then(iso_date.str.to_date("%Y-%m-%d", strict=False))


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
    named_offset = pl.col("abbreviation").replace_strict(_UTC_OFFSET_MIN_BY_ABBREVIATION, default=None)
    sign = pl.when(pl.col("offset_sign") == "-").then(-1).otherwise(1)
    minutes = _integer("offset_hours") * 60 + _integer("offset_minutes")
    return pl.when(pl.col("offset_sign").is_not_null()).then(sign * minutes).otherwise(named_offset)
