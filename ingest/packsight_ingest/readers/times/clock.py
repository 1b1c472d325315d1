"""Parse times that have no date: h:mm:ss, and the units of elapsed time."""

import polars as pl

from packsight_ingest.readers.numbers import clean_text
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.timestamps import HOUR_S

ELAPSED_UNITS_US = {"us": 1.0, "ms": 1e3, "s": 1e6, "min": 6e7, "h": 3.6e9}
"""The microseconds in each unit of elapsed time."""

_UNIT_BY_SPELLING = {
    spelling: unit
    for unit, spellings in {
        "us": "us µs μs micros microsecond microseconds",
        "ms": "ms msec millis millisecond milliseconds 毫秒",
        "s": "s sec secs second seconds sekunden 秒",
        "min": "min mins minute minutes minuten 分钟",
        "h": "h hr hrs hour hours stunden 小时",
    }.items()
    for spelling in spellings.split()
}
_CLOCK = (
    r"(?i)^(?:1899-12-3\d )?(?<hour>\d{1,5}):(?<minute>[0-5]?\d)"
    r"(?::(?<second>[0-5]?\d)(?:[.,:](?<fraction>\d+))?)? ?(?:(?<half>[ap])\.?m\.?)?$"
)
"""A spreadsheet gives a lone time a day in 1899."""


def elapsed_unit_name(spelling: str) -> str | None:
    """Return the key of `ELAPSED_UNITS_US` for a unit as people write it, or None."""
    return _UNIT_BY_SPELLING.get(spelling.lower())


def clock_seconds(text: pl.Series) -> Floats:
    """Convert times such as `14:05`, `14:05:09.250` or `2:05 PM` to seconds, with NaN for any other text."""
    parts = clean_text(text).str.extract_groups(_CLOCK).struct.unnest()
    hour = pl.col("hour").cast(pl.Float64, strict=False)
    afternoon_hours = pl.when(pl.col("half").str.to_lowercase() == "p").then(12).otherwise(0)
    hour_of_day = pl.when(pl.col("half").is_null()).then(hour).otherwise(hour % 12 + afternoon_hours)
    second = pl.col("second").fill_null("0") + "." + pl.col("fraction").fill_null("0")
    minute = pl.col("minute").cast(pl.Float64, strict=False)
    seconds = hour_of_day * HOUR_S + minute * 60 + second.cast(pl.Float64, strict=False)
    return parts.select(seconds).to_series().to_numpy()
