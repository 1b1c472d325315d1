"""Choose the column of times, and work out how it is written."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl

from packsight_ingest.importing.inference import vocabulary
from packsight_ingest.importing.inference.findings import Findings
from packsight_ingest.importing.inference.sample import Column
from packsight_ingest.importing.inference.structure import Structure
from packsight_ingest.importing.options import ImportOptions
from packsight_ingest.importing.times.origin import find_origin
from packsight_ingest.readers.times import numeric
from packsight_ingest.readers.times.clock import clock_seconds, elapsed_unit_name
from packsight_ingest.readers.times.parser import TimeParser
from packsight_ingest.readers.times.written_dates import WrittenDates
from packsight_ingest.readers.times.zones import zone_in_text
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.time_parsing import UNIX_UNITS_US

_Kind = Literal["instant", "date", "clock", "count"]
"""A date with its time; a date alone; h:mm:ss; or a number that counts from some start."""

_UNIT_WORDS = {"us": "microseconds", "ms": "milliseconds", "s": "seconds", "min": "minutes", "h": "hours"}
_DATE_ALONE = r"^[^:]{6,20}$|[ T]0?0:00(:00(\.0+)?)?$"
_CLOCK_WITHOUT_COLONS = r"\d{6}[T _-]\d{6}|\d[ _T]\d\d[-.h时]\d\d"
_STATES_OFFSET = r"(?i)(\dZ|:\d\d(\.\d+)? ?[+-]\d\d(:?\d\d)?)$| (utc|gmt|[pme][sd]t|ces?t)\b"

# These were chosen by judgement.
_SAMPLE_ROWS = 2000
_MIN_FRACTION = 0.7
"""A column is of a kind if this fraction of its values are."""
_MIN_DISTINCT_FRACTION = 0.9
"""A column of times with fewer different values than this fraction of another's is the coarser one."""
_MIN_PACKED_TIMES = 30
"""So many Unix times would not all have minutes and seconds below 60 by chance."""


@dataclass(frozen=True)
class _Candidate:
    column: Column
    kind: _Kind
    spelling: str = "auto"
    numbers: Floats | None = None
    """For a clock, its seconds; for a count, its values."""
    is_utc: bool = False
    is_unix: bool = False

    @property
    def distinct_count(self) -> int:
        return self.column.fields.head(_SAMPLE_ROWS).n_unique()


@dataclass(frozen=True)
class TimeChoice:
    """How a file gives its times."""

    entry: dict[str, Any]
    """The mapping's `[time]` table."""
    step_of_unknown_unit: float | None = None
    """For elapsed times whose unit nothing states, their usual step. The spelling is then provisional."""


def choose_time(
    columns: list[Column], structure: Structure, options: ImportOptions, findings: Findings
) -> TimeChoice | None:
    """Choose among the columns that may hold times, or return None if none does."""
    candidates = [found for column in columns if (found := _classify(column, structure, options))]
    dates = [candidate for candidate in candidates if candidate.kind == "date"]
    stated = options.columns.get("time")
    if stated is not None:
        candidates = [candidate for candidate in candidates if candidate.column.is_named(stated)]
    if not candidates:
        return None
    chosen = _best(candidates, options, has_date=bool(dates))
    findings.columns["time"] = chosen.column.name.text
    entry = {"column": chosen.column.name.text, "spelling": chosen.spelling}

    header_text = " ".join(
        row[chosen.column.index] for row in structure.header_rows if chosen.column.index < len(row)
    )
    zone = zone_in_text(header_text)
    if zone and not chosen.is_utc:
        entry["zone"] = zone
        if not options.table.timezone:
            findings.remarks["time"].append(f"in the header's zone {zone}")
    if chosen.kind == "clock" and dates:
        entry["date_column"] = dates[0].column.name.text
        findings.remarks["time"].append(f"with the date in {entry['date_column']!r}")
    elif chosen.numbers is not None:
        day_columns = [column for column in columns if column.name.says(vocabulary.DAY_NUMBER)]
        return _relative_time(chosen, entry, day_columns, structure, options, findings)
    return TimeChoice(entry)


def describe_elapsed(unit: str) -> str:
    return f"{_UNIT_WORDS[unit]} since the start"


def _classify(column: Column, structure: Structure, options: ImportOptions) -> _Candidate | None:
    fields = column.fields.head(_SAMPLE_ROWS)
    if isinstance(fields.dtype, pl.Datetime) and fields.dtype.time_zone:
        return _Candidate(column, "instant", is_utc=True)
    if fields.dtype in (pl.Datetime, pl.Date, pl.Time):
        fields = fields.cast(pl.String)
    parser = TimeParser(structure.table.path, column.name.text, options.table, whole_column=list)
    numbers = parser.as_numbers(fields)
    if numbers is not None:
        finite = numbers[np.isfinite(numbers)]
        return _classify_numbers(column, finite, options) if len(finite) else None
    if fields.dtype != pl.String:
        return None

    seconds = clock_seconds(fields)
    if np.isfinite(seconds).mean() >= _MIN_FRACTION:
        return _Candidate(column, "clock", numbers=seconds[np.isfinite(seconds)])
    if WrittenDates(fields).date_count() < _MIN_FRACTION * len(fields):
        return None
    has_time = ~fields.str.contains(_DATE_ALONE) | fields.str.contains(_CLOCK_WITHOUT_COLONS)
    if not has_time.any():
        return _Candidate(column, "date")
    return _Candidate(column, "instant", is_utc=bool(fields.str.contains(_STATES_OFFSET).any()))


def _classify_numbers(column: Column, numbers: Floats, options: ImportOptions) -> _Candidate | None:
    name = column.name
    is_named_time = name.says(vocabulary.TIME) or column.is_named(options.columns.get("time"))
    median = float(np.median(numbers))
    spelling = numeric.spelling_of(median)
    if is_named_time and _is_packed_without_year(numbers, options):
        return _Candidate(column, "instant", "MDDhhmmss")
    if spelling not in (None, "spreadsheet"):
        is_unix = spelling in UNIX_UNITS_US
        return _Candidate(column, "instant", is_utc=is_unix, is_unix=is_unix)
    if not is_named_time or name.says(vocabulary.DAY_NUMBER):
        return None
    if WrittenDates(pl.Series([f"{median:.0f}"])).has_any_date():
        return _Candidate(column, "date")
    has_unit = _stated_unit(column, options) is not None
    if not has_unit and options.start is None and numeric.looks_like_spreadsheet_days(numbers):
        return _Candidate(column, "instant", "spreadsheet")
    return _Candidate(column, "count", numbers=numbers)


def _is_packed_without_year(numbers: Floats, options: ImportOptions) -> bool:
    distinct = np.unique(numbers)
    if options.year is None and len(np.unique(distinct // 100)) < _MIN_PACKED_TIMES:
        return False
    with_year = numeric.YearTracker(numeric.LEAP_YEAR).add_years(distinct)
    return not np.isnat(numeric.from_packed_digits(with_year)).any()


def _best(candidates: list[_Candidate], options: ImportOptions, has_date: bool) -> _Candidate:
    """Prefer times that place themselves, then the finer ones, then those that need no time zone."""
    most_distinct = max(candidate.distinct_count for candidate in candidates)

    def rank(candidate: _Candidate) -> tuple[bool, ...]:
        name = candidate.column.name
        is_complete = candidate.kind == "instant" or (candidate.kind == "clock" and has_date)
        return (
            candidate.distinct_count > 1,
            is_complete,
            candidate.kind != "date",
            not name.says(vocabulary.DURATION),
            candidate.distinct_count >= _MIN_DISTINCT_FRACTION * most_distinct,
            name.says(vocabulary.TIME),
            not name.says(vocabulary.ARRIVAL_TIME),
            candidate.is_unix or (candidate.is_utc and not options.table.timezone),
            not name.says(vocabulary.SATELLITE_TIME),
            candidate.kind == "clock",
        )

    return max(candidates, key=rank)


def _stated_unit(column: Column, options: ImportOptions) -> str | None:
    spellings = (options.units.get("time", ""), *column.name.unit_spellings, *column.name.words.split())
    return next(
        filter(None, map(elapsed_unit_name, spellings)), "s" if column.fields.dtype == pl.Duration else None
    )


def _relative_time(
    chosen: _Candidate,
    entry: dict[str, Any],
    day_columns: list[Column],
    structure: Structure,
    options: ImportOptions,
    findings: Findings,
) -> TimeChoice:
    """Tell a time of day from the time since a start."""
    assert chosen.numbers is not None
    remarks = findings.remarks["time"]
    unit = "s" if chosen.kind == "clock" else _stated_unit(chosen.column, options)
    origin = find_origin(structure.table, options)
    first = float(chosen.numbers[0])
    if day_columns and chosen.kind == "count":
        entry["day_column"] = day_columns[0].name.text
        remarks.append(f"added to the day in {entry['day_column']!r} (day 1 is the start's)")
    elif unit in ("s", None):
        is_clock = chosen.kind == "clock"
        is_time_of_day = origin.is_time_of_day(first, is_clock) if origin else is_clock
        if is_time_of_day:
            remarks.append("the time of day")
            return TimeChoice(entry | {"spelling": "time_of_day"})

    if (
        "day_column" not in entry
        and "long" not in structure.mapping_keys
        and "vehicle" not in findings.columns
    ):
        _ask_if_restarting(chosen, findings)
    if unit is not None:
        remarks.insert(0, describe_elapsed(unit))
        return TimeChoice(entry | {"spelling": f"elapsed_{unit}"})
    steps = np.abs(np.diff(chosen.numbers))
    step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
    return TimeChoice(entry | {"spelling": "elapsed_ms"}, step_of_unknown_unit=step)


def _ask_if_restarting(elapsed: _Candidate, findings: Findings) -> None:
    """Refuse elapsed times that fall back to their beginning, since one start would mix the trips."""
    assert elapsed.numbers is not None
    since_first = elapsed.numbers - elapsed.numbers[0]
    # Two rows on each side must agree, since one row out of place is no new trip.
    before = np.minimum(since_first[:-3], since_first[1:-2])
    after = np.maximum(since_first[2:-1], since_first[3:])
    if ((before > 0) & (after < before / 2)).any():
        findings.questions.append(
            f"the time in {elapsed.column.name.text!r} starts again, so its trips would be mixed. "
            "Split the file there, and import each part with its own --start."
        )
