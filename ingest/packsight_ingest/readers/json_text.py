"""Present other kinds of text as JSON Lines: a program's log, and a JSON document with a list of records."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from packsight_ingest.readers.limits import LIMITS
from packsight_ingest.readers.sheet import NotTelemetry
from packsight_ingest.readers.text import RewrittenText, TextFile
from packsight_ingest.readers.unpacking import Chunk
from packsight_models.protocol.errors import InputError

_LOG_TIME_KEY = "log_time"
"""The key under which a record gets the time that its line begins with."""

_CLOCK = r"\d\d?:\d\d:\d\d(?:[.,]\d+)?(?: ?[AP]M)?(?:Z| ?[+-]\d\d:?\d\d)?"
_LEADING_TIME = re.compile(rf"\W?((?:\d[\d./-]{{5,9}}[ T_])?{_CLOCK}|\d{{10,13}}(?:\.\d+)?)")
_OBJECT_START = re.compile(r'\{\s?"[^",]')
"""A quoted CSV field doubles its quotes, and so does not match."""
_NAME_AND_VALUE = re.compile(
    r"\b([^\W\d][\w.]{0,40}(?: \w{1,20}){0,3}?) ?[=:] ?"
    r"([+-]?\d+(?:\.\d+)?(?: ?(?:m?[AV]|%|°?[CF])(?![\w=:]))?)"
)
"""Such as `V=52.1` or `Pack current: -3.2 A`."""
_DOCUMENT_START = re.compile(r'\s*(\[\s*\{|\{\s*")')

# These were chosen by judgement.
_SEARCHED_BYTES = 2 << 20
"""How far into a log its first record may be."""
_DOCUMENT_RECORDS_PER_BLOCK = 5000
_MAX_DOCUMENT_DEPTH = 4


class _Log(RewrittenText, ABC):
    """A log. Its lines keep their numbers, and those that hold no record become blank."""

    def blocks(self, block_bytes: int = LIMITS.block_bytes) -> Iterator[Chunk]:
        for block, fraction_read in self._text.blocks(block_bytes):
            yield Chunk("\n".join(map(self._record, block.decode().split("\n"))).encode(), fraction_read)

    def first_lines(self) -> list[str]:
        """Return the first lines that hold a record."""
        first_block = next(self._text.blocks(_SEARCHED_BYTES)).data
        records = filter(None, map(self._record, first_block.decode().split("\n")))
        return list(islice(records, LIMITS.head_rows))

    @abstractmethod
    def _record(self, line: str) -> str:
        """Return the line's record as JSON, or "" if it has none."""


class JsonLog(_Log):
    """A log whose lines have a prefix before a JSON object: `31.01.2025 17:34:33 : FT: {"data": ...}`."""

    def _record(self, line: str) -> str:
        start = _OBJECT_START.search(line)
        if start is None:
            return ""
        time = _LEADING_TIME.match(line, endpos=start.start())
        time_entry = f'"{_LOG_TIME_KEY}":"{time[1]}",' if time else ""
        return "{" + time_entry + line[start.start() + 1 :]


class NameValueLog(_Log):
    """A log whose lines have a time and then named values: `2024-05-31 14:00:00 V=52.1 I=-3.2`."""

    def _record(self, line: str) -> str:
        time = _LEADING_TIME.match(line)
        values = dict(_NAME_AND_VALUE.findall(line, time.end())) if time else {}
        return json.dumps({_LOG_TIME_KEY: time[1]} | values) if time and values else ""


class JsonDocument(RewrittenText):
    """A JSON document, as the records in its longest list. It is held in memory.

    Raises:
        InputError: The document is too large, is not valid, or has no list of records.
    """

    def __init__(self, text: TextFile) -> None:
        super().__init__(text)
        self._records = _longest_list_of_records(self._parse(), _MAX_DOCUMENT_DEPTH)
        if not self._records:
            raise NotTelemetry(self.path, "a JSON document with no list of records", "Save it as CSV.")

    def blocks(self, block_bytes: int = LIMITS.block_bytes) -> Iterator[Chunk]:
        for start in range(0, len(self._records), _DOCUMENT_RECORDS_PER_BLOCK):
            records = self._records[start : start + _DOCUMENT_RECORDS_PER_BLOCK]
            lines = "".join(f"{json.dumps(record)}\n" for record in records)
            yield Chunk(lines.encode(), (start + len(records)) / len(self._records))

    def _parse(self) -> Any:
        content = self._text.read_whole(LIMITS.json_document_bytes)
        if content is None:
            raise InputError(
                f"{self.path}: a JSON document may have {LIMITS.json_document_bytes >> 20} MiB. "
                "Save it as JSON Lines, with one record a line."
            )
        try:
            return json.loads(content)
        except (ValueError, RecursionError) as error:
            raise NotTelemetry(self.path, f"not valid JSON ({error})", "Export it again.") from error


def starts_as_json(text: str) -> bool:
    """Tell whether a text begins as a JSON object or a list of objects does."""
    return _DOCUMENT_START.match(text) is not None


def log_of_records(text: TextFile, first_lines: Sequence[str]) -> TextFile | None:
    """Return a log as JSON Lines, or None if the text is no log with records."""
    is_timed = any(map(_LEADING_TIME.match, first_lines))
    if not is_timed and not any(map(_OBJECT_START.search, first_lines)):
        return None
    # A table's rows may begin with a time too, so most tables end here, without their lines being rewritten.
    start = next(text.blocks(_SEARCHED_BYTES)).data
    if b"{" in start and JsonLog(text).first_lines():
        return JsonLog(text)
    lines_with_values = [line for line in first_lines if len(_NAME_AND_VALUE.findall(line)) > 1]
    return NameValueLog(text) if any(map(_LEADING_TIME.match, lines_with_values)) else None


def _longest_list_of_records(value: Any, depth: int) -> list[Any]:
    if isinstance(value, list):
        return value if value and isinstance(value[0], dict) else []
    if not isinstance(value, dict) or not depth:
        return []
    return max((_longest_list_of_records(item, depth - 1) for item in value.values()), key=len, default=[])
