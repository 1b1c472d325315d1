"""Times, as the pages word them. All are UTC."""

from datetime import UTC, datetime

from packsight_models.protocol.timestamps import DAY_S, HOUR_S, YEAR_S

_UNIT_LENGTHS_S = {
    "years": YEAR_S,
    "months": 30.4 * DAY_S,
    "days": DAY_S,
    "hours": HOUR_S,
    "minutes": 60.0,
}

_CLOCK_TOLERANCE_S = 120.0
"""How far in the future a time may lie and still be "just now": as far as it may lie in the past."""


def time_ago(time: datetime) -> str:
    """Return a time's age, such as "3 days ago", in the largest unit of which at least two have passed."""
    age_s = (datetime.now(UTC) - time.replace(tzinfo=UTC)).total_seconds()
    for unit, length_s in _UNIT_LENGTHS_S.items():
        if age_s >= 2 * length_s:
            return f"{age_s / length_s:.0f} {unit} ago"
    return "just now" if age_s > -_CLOCK_TOLERANCE_S else "ahead of this clock"


def format_minute(time: datetime | str) -> str:
    """Return a datetime or an ISO 8601 string cut to the minute, such as "2026-05-01 10:30"."""
    return str(time)[: len("YYYY-MM-DD hh:mm")].replace("T", " ")
