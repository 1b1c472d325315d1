"""Find the date or the start of a log whose rows do not give it."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import polars as pl

from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.times.instant import parse_moment
from packsight_ingest.readers import Table
from packsight_ingest.readers.sheet import DateOrder
from packsight_ingest.readers.times.written_dates import WrittenDates
from packsight_models.protocol.time_parsing import EARLIEST_TIME, LATEST_TIME
from packsight_models.protocol.timestamps import DAY_S, HOUR_S

STATED_START = "--start"

_YEAR = r"(?:19|20)\d\d"
_CLOCK = (
    r"(?:[ _T,-]{0,3}(?P<hour>\d\d?)[-_.:h时 ]?(?P<minute>\d\d)"
    r"(?:[-_.:m分 ]?(?P<second>\d\d))?(?: ?(?P<half>[AP]M))?)?(?!\d)"
)
_YEAR_FIRST = re.compile(
    rf"(?<!\d)(?P<a>{_YEAR})[-_./ 年]?(?P<b>\d\d|\d(?=\D)|[A-Za-z]{{3}})[-_./ 月]?"
    rf"(?P<c>\d\d|(?<=\D)\d)日?{_CLOCK}"
)
_YEAR_LAST = re.compile(rf"(?<!\d)(?P<a>\d\d?)[-_./](?P<b>\d\d?|[A-Za-z]{{3}})[-_./](?P<c>{_YEAR}){_CLOCK}")
DATE_PATTERNS = (_YEAR_FIRST, _YEAR_LAST)
"""A date, perhaps with a time, as it is written in a file's name."""

_SAYS_START = re.compile(r"start|begin|^\W*(date|datum)|开始|日期", re.IGNORECASE)
_MAX_LINE_CHARACTERS = 200

# These were chosen by judgement.
_MAX_START_DELAY_S = 1800.0
"""A log's first row lies within this time of the start that its name gives."""
_MAX_FIRST_ELAPSED_S = 60.0
"""Times that begin below this count from the start, unless the start is itself about midnight."""


@dataclass(frozen=True)
class Origin:
    """When a log began."""

    moment: datetime
    """As it was written. It is naive unless it stated an offset."""
    has_clock: bool
    """Whether it gave a time of day as well as a date."""
    source: str
    """Where it was found, for messages."""

    def seconds_after(self, time_of_day_s: float) -> float | None:
        """Return how long after the start the clock shows this time, or None unless that is near."""
        start_s = self.moment.hour * HOUR_S + self.moment.minute * 60 + self.moment.second
        delay_s = (time_of_day_s - start_s + DAY_S / 2) % DAY_S - DAY_S / 2
        return delay_s if self.has_clock and abs(delay_s) <= _MAX_START_DELAY_S else None

    def is_time_of_day(self, first_s: float, is_clock: bool) -> bool:
        """Tell whether a log's times count from midnight, and not from its start.

        Args:
            first_s: The first row's time in seconds.
            is_clock: Whether the times are written as h:mm:ss, and not as plain numbers.
        """
        if first_s < _MAX_FIRST_ELAPSED_S:
            delay_s = self.seconds_after(first_s)
            starts_at_midnight = delay_s is not None and abs(delay_s) < _MAX_FIRST_ELAPSED_S
            return is_clock and (starts_at_midnight or not self.has_clock)
        return first_s < DAY_S and (is_clock or self.seconds_after(first_s) is not None)


def find_origin(table: Table, options: ImportOptions) -> Origin | None:
    """Take the start from `--start`, else from the file's name, its title rows or its folder's name."""
    date_order = options.table.date_order
    if options.start is not None:
        moment = parse_moment(options.start, STATED_START, date_order)
        has_clock = moment.tzinfo is not None or len(options.start.strip()) > len("2024-05-31")
        return Origin(moment, has_clock, STATED_START)

    title_lines = [" ".join(row)[:_MAX_LINE_CHARACTERS] for row in table.title_rows]
    places = [
        (table.path.name, "the file's name"),
        *((line, "the lines above the header") for line in title_lines if _SAYS_START.search(line)),
        (table.path.parent.name, "the folder's name"),
    ]
    origins = [origin for text, source in places if (origin := _origin_in(text, source, date_order))]
    if not origins:
        return None
    same_day = [origin for origin in origins if origin.moment.date() == origins[0].moment.date()]
    return max(same_day, key=lambda origin: origin.has_clock)


def _origin_in(text: str, source: str, date_order: DateOrder | None) -> Origin | None:
    """Read the first date in a text. One whose day and month could be swapped is passed over."""
    for match in (match for pattern in DATE_PATTERNS for match in pattern.finditer(text)):
        written = f"{match['a']}-{match['b']}-{match['c']}"
        if match["hour"]:
            written += f" {match['hour']}:{match['minute']}:{match['second'] or '00'} {match['half'] or ''}"
        dates = WrittenDates(pl.Series([written.strip()]))
        order = date_order or dates.evident_order()
        local = dates.to_times(order).local[0] if order else None
        if local is not None and EARLIEST_TIME <= np.datetime64(local) < LATEST_TIME:
            moment = local.replace(tzinfo=UTC) if text[match.end() :].startswith("Z") else local
            return Origin(moment, has_clock=bool(match["hour"]), source=source)
    return None
