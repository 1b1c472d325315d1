"""Parse time zones as users name them."""

import re
from contextlib import suppress
from datetime import UTC, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

from packsight_models.protocol.errors import InputError

_FIXED_OFFSET = re.compile(r"(?:UTC|GMT|Z)?(?:([+-])(0?\d|1[0-4])(?::?([0-5]\d))?)?", re.IGNORECASE)
"""Such as `UTC`, `+08:00`, `GMT-5` or `+0530`."""
_ZONE_IN_TEXT = re.compile(
    r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific)(?:/[A-Za-z_]+)+"
    r"|(?<![a-zA-Z])(?i:UTC|GMT)(?:[+-]\d\d?(?::?\d\d)?)?(?![a-zA-Z])"
)


@lru_cache(maxsize=64)
def parse_zone(name: str) -> tzinfo:
    """Parse an IANA zone in any letter case, or a fixed offset east of Greenwich.

    Raises:
        ValueError: The name is neither.
    """
    match = _FIXED_OFFSET.fullmatch(name)
    if name and match:
        sign, hours, minutes = match.groups()
        offset = timedelta(hours=int(hours or 0), minutes=int(minutes or 0))
        return timezone(-offset if sign == "-" else offset)
    for iana_name in available_timezones():
        if iana_name.lower() == name.lower():
            return ZoneInfo(iana_name)
    raise ValueError(f"{name!r} is not a time zone; give one such as Europe/Berlin, Asia/Shanghai or +08:00")


def zone_or_utc(name: str | None) -> tzinfo:
    """Parse the value of `--timezone`, or raise InputError."""
    try:
        return parse_zone(name) if name else UTC
    except ValueError as error:
        raise InputError(f"--timezone {error}.") from None


def zone_in_text(text: str) -> str | None:
    """Find the zone in a header such as `Time (UTC+8)` or `Europe/Berlin (+02:00)`."""
    for name in _ZONE_IN_TEXT.findall(text):
        with suppress(ValueError):
            parse_zone(name)
            return str(name)
    return None
