"""Read a time that is given as text or as a number, in the same way for files, batches and the agent."""

from datetime import datetime, tzinfo

import numpy as np

EARLIEST_TIME = np.datetime64("1990-01-01", "us")
"""A clock that shows an earlier time was never set."""

LATEST_TIME = np.datetime64("2100-01-01", "us")
"""A clock that shows this time or a later one was never set."""

UNIX_UNITS_US = {"unix_s": 1e6, "unix_ms": 1e3, "unix_us": 1.0, "unix_ns": 1e-3}
"""The microseconds in each unit of Unix time, by the name that mapping files use for it."""


def parse_iso_time(text: str, default_zone: tzinfo | None) -> datetime:
    """Read one time in ISO 8601.

    Args:
        text: A time such as `2024-05-31T14:00:00Z`.
        default_zone: The zone of a time that states no offset. With None, such a time is refused.

    Raises:
        ValueError: The text is not such a time.
    """
    return with_zone(datetime.fromisoformat(text), default_zone)


def with_zone(moment: datetime, default_zone: tzinfo | None) -> datetime:
    """Put a naive time into `default_zone`, or raise ValueError if that is None."""
    if moment.tzinfo is not None:
        return moment
    if default_zone is None:
        raise ValueError(f"{moment.isoformat()} names no offset")
    return moment.replace(tzinfo=default_zone)


def is_decimal_text(text: str) -> bool:
    """Tell whether the text is a number with no sign or exponent, as Unix time is written."""
    return text.replace(".", "", 1).isdigit()


def unix_unit_of(number: float) -> str | None:
    """Return the key of `UNIX_UNITS_US` in which a number is a plausible time, or None if there is none."""
    earliest_us = float(EARLIEST_TIME.astype(np.int64))
    latest_us = float(LATEST_TIME.astype(np.int64))
    for unit, unit_us in UNIX_UNITS_US.items():
        if earliest_us <= number * unit_us < latest_us:
            return unit
    return None
