"""Rows in the native columns: JSON Lines as they come, or a recorded file."""

import csv
import gzip
import json
import logging
import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import MAX_SERIES
from packsight_models.protocol.signals import SIGNALS, TIME_DTYPE, Telemetry, split_numbered_column
from packsight_models.protocol.time_parsing import is_decimal_text, parse_iso_time, with_zone

log = logging.getLogger("packsight.edge")

_MAX_REPLAY_WAIT_S = 60.0
"""A replay shortens any longer gap in its recording to this."""

_MAX_TIME_S = 9e9
"""A later Unix time is most likely in milliseconds."""

_PARQUET_ROWS_PER_READ = 1000

# Unreadable rows are logged at first, and then only now and again.
_FIRST_WARNINGS = 10
_BAD_ROWS_PER_WARNING = 1000


class Row(NamedTuple):
    """One instant's readings."""

    time_s: float
    values: dict[str, Any]
    """A number for each signal of the pack, and a list of numbers for each signal of its cells or probes."""


@dataclass
class SourceReport:
    """What a source's thread tells the agent's main thread about itself."""

    row_count: int = 0
    cause: str = "nothing comes"
    """The likely reason, should it give no rows."""
    warning: str | None = None
    """A doubt about the rows that it does give."""


def from_lines(lines: Iterable[str], report: SourceReport) -> Iterator[Row]:
    """Read JSON Lines as they come. A line with no time is given the present one."""
    records = (line for line in lines if line.strip())
    return _parse_records(records, "standard input", report, needs_time=False)


def replay(path: Path, after_s: float, report: SourceReport, speed: float = 1.0) -> Iterator[Row]:
    """Yield a recording's rows at the pace at which they were recorded.

    Args:
        path: CSV, JSON Lines or Parquet in the native columns.
        after_s: Rows up to this Unix time are skipped. NaN skips none.
        report: Is told why rows are passed over.
        speed: How many times faster than real time to go. 0 is as fast as possible.
    """
    previous_s = math.inf
    for row in _parse_records(_read_records(path), str(path), report, needs_time=True):
        if row.time_s <= after_s:
            report.cause = "the recording's rows have been read before"
            continue
        if speed and row.time_s > previous_s:
            time.sleep(min(row.time_s - previous_s, _MAX_REPLAY_WAIT_S) / speed)
        previous_s = row.time_s
        yield row


def as_telemetry(rows: Sequence[Row]) -> Telemetry:
    """Gather rows into arrays. A value that a row lacks is NaN."""
    names = dict.fromkeys(name for row in rows for name in row.values)
    time_us = np.round([1e6 * row.time_s for row in rows]).astype(np.int64)
    return Telemetry(time_us.astype(TIME_DTYPE), {name: _signal_array(rows, name) for name in names})


def _signal_array(rows: Sequence[Row], name: str) -> Floats:
    signal = SIGNALS[name]
    if not signal.dimension:
        return np.array([row.values.get(name, np.nan) for row in rows], signal.dtype)
    lists = [row.values.get(name, []) for row in rows]
    array = np.full((len(rows), max(len(values) for values in lists)), np.nan, signal.dtype)
    for number, values in enumerate(lists):
        array[number, : len(values)] = values
    return array


def _read_records(path: Path) -> Iterator[str | Mapping[str, Any]]:
    """Yield each row of a file: as a mapping, or as a line of JSON that is yet to be parsed."""
    try:
        if path.suffix == ".parquet":
            yield from _read_parquet(path)
            return
        open_file = gzip.open if path.suffix == ".gz" else open
        with open_file(path, "rt", encoding="utf-8-sig", newline="") as text:
            if ".csv" in path.suffixes:
                yield from csv.DictReader(text)
            else:
                yield from (line for line in text if line.strip())
    except (OSError, EOFError, ValueError, csv.Error) as error:
        raise InputError(f"{path} cannot be read ({error}). Give CSV, JSON Lines or Parquet.") from error


def _read_parquet(path: Path) -> Iterator[Mapping[str, Any]]:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(f"{path}: Parquet needs pyarrow. Install that, or give CSV.") from None
    for batch in parquet.ParquetFile(path).iter_batches(_PARQUET_ROWS_PER_READ):
        yield from batch.to_pylist()


def _parse_records(
    records: Iterable[str | Mapping[str, Any]], source: str, report: SourceReport, needs_time: bool
) -> Iterator[Row]:
    """Skip the records that cannot be read, and raise InputError at the end if none could."""
    good_rows = 0
    bad_rows = 0
    for number, record in enumerate(records, 1):
        try:
            row = _parse_row(json.loads(record) if isinstance(record, str) else record, needs_time)
        except (ValueError, TypeError, AttributeError, KeyError, OverflowError, RecursionError) as error:
            bad_rows += 1
            report.cause = f"what comes cannot be read ({str(error)[:100]})"
            if bad_rows <= _FIRST_WARNINGS or bad_rows % _BAD_ROWS_PER_WARNING == 0:
                log.warning("%s, row %d is passed over (%r); %d so far.", source, number, error, bad_rows)
        else:
            good_rows += 1
            report.cause = "nothing more comes"
            yield row
    if bad_rows and not good_rows:
        raise InputError(f"{source}: no row could be read. Give the native columns, with a time.")


def _parse_row(record: Mapping[str, Any], needs_time: bool) -> Row:
    values = _parse_values(record)
    time_s = _parse_time_s(record["time"]) if needs_time or "time" in record else time.time()
    if not (0 <= time_s < _MAX_TIME_S and values):
        raise ValueError("it needs a time in Unix seconds or ISO 8601, and a native signal")
    return Row(time_s, values)


def _parse_values(record: Mapping[str, Any]) -> dict[str, Any]:
    """Read a record's native signals. Cells and probes come as one list, or in numbered columns."""
    values: dict[str, Any] = {}
    for column, value in record.items():
        name, number = _signal_of_column(column)
        if name is None or value is None or value == "":
            continue
        if number:
            array = values.setdefault(name, [])
            array.extend([math.nan] * (number - len(array)))
            array[number - 1] = float(value)
        elif SIGNALS[name].dimension:
            values[name] = [math.nan if item is None else float(item) for item in value[:MAX_SERIES]]
        else:
            values[name] = float(value)
    return {name: value for name, value in values.items() if value != []}


@lru_cache(maxsize=4096)
def _signal_of_column(column: str | None) -> tuple[str | None, int | None]:
    """Return the signal that a column holds, if any, and the number of its cell or probe, if it has one."""
    name = (column or "").strip().lower()
    if name in SIGNALS:
        return name, None
    numbered = split_numbered_column(name)
    if numbered and numbered[1] <= MAX_SERIES:
        return numbered
    return None, None


def _parse_time_s(moment: Any) -> float:
    """Read Unix seconds, ISO 8601 or a datetime. A time with no offset is in UTC."""
    if isinstance(moment, datetime):
        return with_zone(moment, UTC).timestamp()
    if isinstance(moment, str) and not is_decimal_text(moment):
        return parse_iso_time(moment, UTC).timestamp()
    return float(moment)
