"""Time zones as users name them."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

_OFFSET = re.compile(r"(?:UTC|GMT|Z)?(?:([+-])(0?\d|1[0-4])(?::?([0-5]\d))?)?", re.IGNORECASE)


def parse_zone(name: str) -> tzinfo:
    """An IANA zone, or a fixed offset east of Greenwich. Raises ValueError for anything else."""
    if name and (offset := _OFFSET.fullmatch(name)):
        sign, hours, minutes = offset.groups()
        east = timedelta(hours=int(hours or 0), minutes=int(minutes or 0))
        return timezone(-east if sign == "-" else east)
    for known in available_timezones():
        if known.lower() == name.lower():
            return ZoneInfo(known)
    raise ValueError(f"{name!r} is not a time zone; give one such as Europe/Berlin, Asia/Shanghai or +08:00")
