"""Read one time that a user gives, as in `--start` or `--from`."""

from datetime import UTC, tzinfo

import numpy as np

from packsight_models.protocol.errors import InputError
from packsight_models.protocol.time_parsing import is_decimal_text, parse_iso_time
from packsight_models.protocol.timestamps import datetime_from_unix

_COMPACT_DATE_LENGTH = len("20240531")
"""A number no longer than this is an ISO date without hyphens, and not Unix time."""


def parse_instant(text: str, option: str, zone: tzinfo = UTC) -> np.datetime64:
    """Parse a time in ISO 8601 or in Unix seconds, and return it in UTC.

    Args:
        text: The time as the user wrote it.
        option: Where the user wrote it, such as "--start", for the error message.
        zone: The zone of a time that states no offset.

    Raises:
        InputError: The text is not such a time.
    """
    try:
        if len(text) > _COMPACT_DATE_LENGTH and is_decimal_text(text):
            moment = datetime_from_unix(float(text))
        else:
            moment = parse_iso_time(text, zone).astimezone(UTC)
    except (ValueError, OverflowError, OSError):
        raise InputError(f"{option} {text!r} is not a time. Write it as 2024-05-31T14:00:00Z.") from None
    return np.datetime64(moment.replace(tzinfo=None), "us")
