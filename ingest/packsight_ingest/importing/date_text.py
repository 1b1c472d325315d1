"""Dates and times as people write them, taken apart into numbers."""

from typing import Any

import polars as pl
from numpy.typing import NDArray

from packsight_ingest.formats import DateOrder

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_PART = r"\d{1,4}|[a-z]{3,9}"
_DATE = (
    rf"(?<a>{_PART})(?:st|nd|rd|th)?[-/., 年]+(?<b>{_PART})(?:st|nd|rd|th)?[-/., 月]+(?<c>\d{{1,4}})[日.]?"
)
_CLOCK = r"(?<hour>\d{1,2})[:.h-](?<minute>\d\d)(?:[:.-](?<second>\d\d)(?:[.,](?<fraction>\d+))?)?"
_ZONE = r"(?<utc>z|utc|gmt)? ?(?:(?<east>[+-])(?<zone_h>\d\d?):?(?<zone_m>\d\d)?)?"
_PATTERN = rf"^{_WEEKDAY}{_DATE}(?:(?:t|,? +(?:at +)?|_){_CLOCK} ?(?:(?<half>[ap])\.?m\.?)? ?{_ZONE})?$"
_ISO = "%Y-%m-%dT%H:%M:%S%.fZ"
_SERIAL_OR_MILLISECONDS, _UNIX_SERIAL = r"^([3-6][0-9]{4}([.,][0-9]+)?|[1-3][0-9]{12})$", 25569
_COMPACT = r"^(\d{4})(\d\d)(\d\d)[t _-]?(\d\d):?(\d\d):?(\d\d)"


def take_apart(text: pl.Series) -> pl.DataFrame:
    """The date's three parts as written (a, b, c), and the rest; all null where the text is no date."""
    text = text.str.to_lowercase().str.replace_all(r"\s+", " ").str.replace(_COMPACT, "$1-$2-$3 $4:$5:$6")
    return text.str.extract_groups(_PATTERN).struct.unnest()


def possible_orders(parts: pl.DataFrame) -> set[DateOrder]:
    """The orders that read the most of the dates; only one if they all read them alike."""
    dates = parts.select("a", "b", "c").drop_nulls()
    if dates.is_empty():
        return {"dmy", "mdy", "ymd"}
    if 2 * (dates["a"].str.contains(r"^\d{4}$")).sum() > len(dates):
        return {"ymd"}
    orders: tuple[DateOrder, ...] = ("dmy", "mdy")
    read = {order: dates.select(_date(order)).to_series().count() for order in orders}
    return {order for order, count in read.items() if count == max(read.values())}


def reads_alike(parts: pl.DataFrame) -> bool:
    """Whether day first and month first give the same dates, as they do for 5/5/2024."""
    return bool(parts.select(_date("dmy").eq_missing(_date("mdy")).all()).item())


def put_together(parts: pl.DataFrame, order: DateOrder) -> tuple[pl.Series, pl.Series]:
    """Microseconds since 1970 on the clock as written, and the stated offset in minutes, if any."""

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64, strict=False).fill_null(0)

    hour, half = number("hour"), pl.col("half")
    valid = (
        (hour < pl.when(half.is_null()).then(24).otherwise(13))
        & (number("minute") < 60)
        & (number("second") < 61)
    )
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "p"))
    clock_s = hour * 3600 + number("minute") * 60 + number("second")
    fraction_us = (
        pl.col("fraction").str.slice(0, 6).str.pad_end(6, "0").cast(pl.Int64, strict=False).fill_null(0)
    )
    local_us = (_date(order).cast(pl.Int64) * 86400 + clock_s) * 1_000_000 + fraction_us
    east = (number("zone_h") * 60 + number("zone_m")) * pl.when(pl.col("east") == "-").then(-1).otherwise(1)
    stated = pl.col("utc").is_not_null() | pl.col("east").is_not_null()
    both = parts.select(local=pl.when(valid).then(local_us), offset=pl.when(stated).then(east))
    return both["local"], both["offset"]


def as_iso(texts: NDArray[Any]) -> NDArray[Any]:
    """Each in ISO 8601 and UTC. One that is no date, or whose day and month cannot be told apart, stays."""
    given = pl.Series(texts, dtype=pl.String)
    if given.str.contains(_SERIAL_OR_MILLISECONDS).all():
        number = given.str.replace(",", ".").cast(pl.Float64)
        epoch_ms = number.zip_with(number > 1e9, (number - _UNIX_SERIAL) * 864e5)
        return epoch_ms.round().cast(pl.Int64).cast(pl.Datetime("ms")).dt.strftime(_ISO).to_numpy()
    parts = take_apart(given)
    if len(orders := possible_orders(parts)) > 1 and not reads_alike(parts):
        return texts
    local_us, offset_min = put_together(parts, min(orders))
    utc = (local_us - 60_000_000 * offset_min.fill_null(0)).cast(pl.Datetime("us"))
    return utc.dt.strftime(_ISO).fill_null(given).to_numpy()


def _date(order: DateOrder) -> pl.Expr:
    part = {letter: pl.col(name) for letter, name in zip(order, "abc", strict=True)}
    named = part["m"].str.slice(0, 3).replace_strict(_MONTHS, [str(n) for n in range(1, 13)], default=None)
    year = pl.when(part["y"].str.len_bytes() == 2).then("20" + part["y"]).otherwise(part["y"])
    spelt = pl.concat_str(year, pl.coalesce(named, part["m"]), part["d"], separator="-")
    return spelt.str.to_date("%Y-%m-%d", strict=False)
