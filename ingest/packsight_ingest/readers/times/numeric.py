"""Convert times that are written as numbers: Unix time, spreadsheet dates and digits run together."""

import numpy as np
import polars as pl

from packsight_models.numerics.arrays import Floats, Times
from packsight_models.protocol.time_parsing import EARLIEST_TIME, LATEST_TIME, UNIX_UNITS_US, unix_unit_of
from packsight_models.protocol.timestamps import DAY_S

NOT_A_TIME = np.datetime64("NaT", "us")

FIRST_YEAR: int = EARLIEST_TIME.item().year
LAST_YEAR: int = LATEST_TIME.item().year - 1
LEAP_YEAR = 2024
"""A year in which every day of a time without a year exists."""

_UNIX_EPOCH = np.datetime64(0, "us")
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
"""Day 0 of the serial dates of Excel and LibreOffice."""
_FIRST_SPREADSHEET_DAY = (EARLIEST_TIME - _SPREADSHEET_EPOCH) / np.timedelta64(1, "D")
_LAST_SPREADSHEET_DAY = (LATEST_TIME - _SPREADSHEET_EPOCH) / np.timedelta64(1, "D")
_DAY_MS = 1000 * DAY_S
_MAX_OFFSET_US = 2.0**62
"""A larger offset from an epoch could overflow NumPy's 64-bit times."""
_MAX_TYPICAL_STEP_DAYS = 0.05
"""Serial dates in a log lie a small part of a day apart, unlike a count of seconds. Chosen by judgement."""

# The place values of the year and the month in YYYYMMDDhhmmss.
_YEAR_PLACE = 1e10
_MONTH_PLACE = 1e8


def add_microseconds(origin: np.datetime64, offsets_us: Floats) -> Times:
    """Add offsets to one time, with NaT for an offset that is NaN or out of range."""
    in_range = np.abs(offsets_us) < _MAX_OFFSET_US
    whole_us = np.rint(np.where(in_range, offsets_us, 0)).astype("timedelta64[us]")
    return np.where(in_range, origin + whole_us, NOT_A_TIME)


def from_unix(numbers: Floats, unit: str) -> Times:
    """Convert Unix time in `unit`, a key of `UNIX_UNITS_US`, to UTC."""
    return add_microseconds(_UNIX_EPOCH, numbers * UNIX_UNITS_US[unit])


def from_spreadsheet_days(days: Floats) -> Times:
    """Convert a spreadsheet's serial dates to times on the clock that wrote them."""
    # A double holds a day's fraction to about a microsecond, so only whole milliseconds are real.
    return add_microseconds(_SPREADSHEET_EPOCH, np.round(days * _DAY_MS) * 1e3)


def from_packed_digits(numbers: Floats) -> Times:
    """Convert numbers of the form YYYYMMDDhhmmss to times on the clock that wrote them."""
    digits = pl.Series(numbers, nan_to_null=True).cast(pl.Int64, strict=False).cast(pl.String)
    return digits.str.to_datetime("%Y%m%d%H%M%S", strict=False, time_unit="us").to_numpy()


def spelling_of(number: float) -> str | None:
    """Return the spelling in which a number is a plausible time, as a mapping names it, or None."""
    if FIRST_YEAR * _YEAR_PLACE <= number < (LAST_YEAR + 1) * _YEAR_PLACE:
        return "YYYYMMDDhhmmss"
    if _FIRST_SPREADSHEET_DAY <= number < _LAST_SPREADSHEET_DAY:
        return "spreadsheet"
    return unix_unit_of(number)


def looks_like_spreadsheet_days(numbers: Floats) -> bool:
    """Tell whether a column of finite numbers holds plausible serial dates that lie close together."""
    median = np.median(numbers)
    if numbers.min() < _FIRST_SPREADSHEET_DAY or median >= _LAST_SPREADSHEET_DAY:
        return False
    typical_step_days = np.median(np.abs(np.diff(numbers, prepend=median)))
    return bool(typical_step_days < _MAX_TYPICAL_STEP_DAYS)


class YearTracker:
    """Adds the year to times of the form MDDhhmmss, following a file across New Year from batch to batch."""

    def __init__(self, first_year: int) -> None:
        self._year = first_year
        self._month: int | None = None

    def add_years(self, numbers: Floats) -> Floats:
        """Return the numbers as YYYYMMDDhhmmss, with NaN where the month is impossible."""
        months = numbers // _MONTH_PLACE
        is_valid = (months >= 1) & (months <= 12)
        years = np.full(len(numbers), np.nan)
        if is_valid.any():
            years[is_valid] = self._follow_years(months[is_valid])
        return np.asarray(numbers + _YEAR_PLACE * years)

    def _follow_years(self, months: Floats) -> Floats:
        previous_month = months[0] if self._month is None else self._month
        month_steps = np.diff(months, prepend=previous_month)
        year_steps = np.zeros(len(months))
        # A fall of half a year or more is a new year. January followed by December is a row out of order.
        year_steps[month_steps <= -6] = 1
        year_steps[month_steps >= 11] = -1
        years = self._year + np.cumsum(year_steps)
        self._year = int(years[-1])
        self._month = int(months[-1])
        return years
