"""Convert between the forms that a time takes. All of them are in UTC."""

import time
from datetime import UTC, datetime
from typing import cast

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints, Times

HOUR_S = 3600.0
DAY_S = 86400.0
WEEK_S = 7 * DAY_S
YEAR_S = 365.25 * DAY_S


def now_us() -> int:
    """Return the present time in microseconds since 1970, which is how the catalog stores times."""
    return time.time_ns() // 1000


def unix_seconds(times: Times) -> Floats:
    """Convert an array of times to seconds since 1970."""
    return times.astype("datetime64[us]").astype(np.int64) / 1e6


def unix_time_s(moment: np.datetime64) -> float:
    """Convert one time to seconds since 1970."""
    return float(unix_seconds(np.array([moment]))[0])


def datetime64_from_unix(time_s: float) -> np.datetime64:
    """Convert seconds since 1970 to a NumPy time, to the nearest microsecond."""
    return np.datetime64(round(time_s * 1e6), "us")


def datetime_from_unix(time_s: float) -> datetime:
    """Convert seconds since 1970 to an aware datetime."""
    return datetime.fromtimestamp(time_s, UTC)


def as_datetime(moment: np.datetime64) -> datetime:
    """Convert a NumPy time to an aware datetime."""
    naive = moment.item()
    # NumPy gives a date for a time in days, and an integer for one in nanoseconds.
    if not isinstance(naive, datetime):
        naive = cast(datetime, moment.astype("datetime64[us]").item())
    return naive.replace(tzinfo=UTC)


def iso_time(moment: np.datetime64) -> str:
    """Write a NumPy time in ISO 8601, such as 2024-05-31T14:00:00Z."""
    return as_datetime(moment).isoformat().replace("+00:00", "Z")


def rows_by_day(time_s: Floats) -> list[Ints]:
    """Split the row numbers of rising times into one array for each UTC day."""
    first_rows = np.flatnonzero(np.diff(time_s // DAY_S)) + 1
    return np.split(np.arange(len(time_s)), first_rows)
