"""Rows in the native columns: JSON Lines as they come, or a recorded file."""

import csv
import gzip
import json
import logging
import math
import re
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import MAX_SERIES
from packsight_models.protocol.signals import SIGNALS, TIME_DTYPE, Telemetry

log = logging.getLogger("packsight.edge")

Row: TypeAlias = tuple[float, dict[str, Any]]
"""Unix seconds, and each signal's number or list of numbers."""
_LONGEST_WAIT_S = 60.0
_LATEST_S = 9e9


def from_lines(lines: Iterable[str]) -> Iterator[Row]:
    return _rows((line for line in lines if line.strip()), "standard input", timed=False)


def replay(path: Path, after_s: float, speed: float = 1.0) -> Iterator[Row]:
    """`speed` 0 is as fast as can be. A gap is cut to a minute."""
    last_s = math.inf
    for row in _rows(_records(path), str(path), timed=True):
        if not row[0] <= after_s:
            if speed and row[0] > last_s:
                time.sleep(min(row[0] - last_s, _LONGEST_WAIT_S) / speed)
            last_s = row[0]
            yield row


def as_telemetry(rows: Sequence[Row]) -> Telemetry:
    signals: dict[str, Floats] = {}
    for name in dict.fromkeys(name for _, values in rows for name in values):
        wide = [max(len(values.get(name, ())) for _, values in rows)] if SIGNALS[name].dimension else []
        signals[name] = table = np.full((len(rows), *wide), np.nan, SIGNALS[name].dtype)
        for k, (_, values) in enumerate(rows):
            if name in values:
                table[(k, slice(len(values[name]))) if wide else k] = values[name]
    return Telemetry(
        np.round([1e6 * time_s for time_s, _ in rows]).astype(np.int64).astype(TIME_DTYPE), signals
    )


def _records(path: Path) -> Iterator[Any]:
    try:
        if path.suffix == ".parquet":
            yield from _parquet(path)
            return
        with (gzip.open if path.suffix == ".gz" else open)(
            path, "rt", encoding="utf-8-sig", newline=""
        ) as text:
            yield from (
                csv.DictReader(text) if ".csv" in path.suffixes else (line for line in text if line.strip())
            )
    except (OSError, EOFError, ValueError, csv.Error) as error:
        raise InputError(f"{path} cannot be read ({error}). Give CSV, JSON Lines or Parquet.") from error


def _parquet(path: Path) -> Iterator[Mapping[str, Any]]:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(f"{path}: Parquet needs pyarrow. Install that, or give CSV.") from None
    for batch in parquet.ParquetFile(path).iter_batches(1000):
        yield from batch.to_pylist()


def _rows(records: Iterable[Any], where: str, timed: bool) -> Iterator[Row]:
    good = bad = 0
    for number, record in enumerate(records, 1):
        try:
            row = _row(json.loads(record) if isinstance(record, str) else record, timed)
        except (ValueError, TypeError, AttributeError, KeyError, OverflowError, RecursionError) as error:
            if (bad := bad + 1) <= 10 or not bad % 1000:
                log.warning("%s, row %d is passed over (%r); %d so far.", where, number, error, bad)
        else:
            good += 1
            yield row
    if bad and not good:
        raise InputError(f"{where}: no row could be read. Give the native columns, with a time.")


def _row(record: Mapping[str, Any], timed: bool) -> Row:
    values: dict[str, Any] = {}
    for key, value in record.items():
        name, number = _signal_of(key)
        if name and value is not None and value != "":
            if number:
                own = values.setdefault(name, [])
                own += [math.nan] * (number - len(own))
                own[number - 1] = float(value)
            elif SIGNALS[name].dimension:
                values[name] = [math.nan if item is None else float(item) for item in value[:MAX_SERIES]]
            else:
                values[name] = float(value)
    time_s = _seconds(record["time"]) if timed or "time" in record else time.time()
    if not (0 <= time_s < _LATEST_S and any(value != [] for value in values.values())):
        raise ValueError("it needs a time in Unix seconds or ISO 8601, and a native signal")
    return time_s, {name: value for name, value in values.items() if value != []}


@lru_cache(maxsize=4096)
def _signal_of(key: str | None) -> tuple[str | None, int]:
    key = (key or "").strip().lower()
    numbered = re.fullmatch(r"(.*)_([1-9][0-9]{0,3})", key)
    if (
        numbered
        and numbered[1] in SIGNALS
        and SIGNALS[numbered[1]].dimension
        and int(numbered[2]) <= MAX_SERIES
    ):
        return numbered[1], int(numbered[2])
    return key if key in SIGNALS else None, 0


def _seconds(moment: Any) -> float:
    if isinstance(moment, str) and not moment.replace(".", "", 1).isdigit():
        moment = datetime.fromisoformat(moment)
    if isinstance(moment, datetime):
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return float(moment)
