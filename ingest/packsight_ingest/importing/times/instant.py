"""Read one time that a user gives, as in `--start` or `--from`."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np
import polars as pl

from packsight_ingest.readers.sheet import DateOrder
from packsight_ingest.readers.times.written_dates import WrittenDates
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.time_parsing import is_decimal_text, with_zone
from packsight_models.protocol.timestamps import datetime_from_unix

_ISO_START = re.compile(r"\d{4}(-\d\d-\d\d|\d{4}|-?W)")
_COMPACT_DATE_LENGTH = len("20240531")
"""A number no longer than this is an ISO date without hyphens, and not Unix time."""


def parse_instant(text: str, option: str, zone: tzinfo = UTC) -> np.datetime64:
    """Parse a time in ISO 8601, in Unix seconds or as a common date, and return it in UTC.

    Args:
        text: The time as the user wrote it.
        option: Where the user wrote it, such as "--start", for the error message.
        zone: The zone of a time that states no offset.

    Raises:
        InputError: The text is not such a time.
    """
    return utc_instant(parse_moment(text, option), zone)


def parse_moment(text: str, option: str, date_order: DateOrder | None = None) -> datetime:
    """Parse a time as `parse_instant` does, but leave it naive unless it states an offset."""
    try:
        if len(text) > _COMPACT_DATE_LENGTH and is_decimal_text(text):
            return datetime_from_unix(float(text))
        return _parse_written_date(text, date_order) or datetime.fromisoformat(text)
    except (ValueError, OverflowError, OSError):
        raise InputError(f"{option} {text!r} is not a time. Write it as 2024-05-31T14:00:00Z.") from None


def utc_instant(moment: datetime, zone: tzinfo) -> np.datetime64:
    """Convert to UTC. A naive time is in `zone`."""
    offset = with_zone(moment, zone).utcoffset() or timedelta()
    return np.datetime64(moment.replace(tzinfo=None), "us") - np.timedelta64(offset)


def _parse_written_date(text: str, date_order: DateOrder | None) -> datetime | None:
    """Parse a date such as `31.05.2024 14:00`. Return None for ISO 8601, and if the day may be the month."""
    if _ISO_START.match(text):
        return None
    dates = WrittenDates(pl.Series([text.strip()]))
    order = date_order or dates.evident_order()
    if order is None:
        return None
    local, offset_min = (series[0] for series in dates.to_times(order))
    moment: datetime | None = local
    if moment is None or offset_min is None:
        return moment
    return moment.replace(tzinfo=timezone(timedelta(minutes=offset_min)))
