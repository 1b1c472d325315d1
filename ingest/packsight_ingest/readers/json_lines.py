"""JSON Lines as a sheet, with a column for every key that any line has."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from packsight_ingest.readers.sheet import LIMITS, Fault, Fields, Header, Sheet, check_width
from packsight_ingest.readers.text import TextFile
from packsight_models.protocol.errors import InputError

_BLOCK_BYTES = LIMITS.block_bytes // 2
_MOST_FIELDS = 4 * LIMITS.batch_values


def is_json_lines(lines: Sequence[str]) -> bool:
    filled = [line.strip() for line in lines if line.strip()]
    return 2 * sum(line.startswith("{") for line in filled) > len(filled)


class JsonLinesSheet(Sheet):
    row_word = "line"

    def __init__(self, text: TextFile) -> None:
        self.path, self._text = text.path, text
        keys: dict[str, None] = {}
        for block, _ in text.blocks(_BLOCK_BYTES):
            keys |= dict.fromkeys(self._parse(block, 0).frame.columns)
            check_width(self.path, len(keys))
        self.head = [list(keys)]

    def notes(self) -> list[str]:
        return self._text.notes()

    def fields(self, header: Header, numbers: Sequence[int], others: Sequence[int]) -> Iterator[Fields]:
        done = 0
        for block, share in self._text.blocks(_BLOCK_BYTES):
            parsed = self._parse(block, done)
            done += block.count(b"\n")
            absent = pl.repeat(None, len(parsed.rows), dtype=pl.String, eager=True)
            frame = pl.DataFrame(
                {
                    str(column): parsed.frame.get_column(header.names[column], default=absent)
                    for column in (*numbers, *others)
                }
            )
            yield Fields(frame, parsed.rows, share, parsed.torn)

    def _parse(self, block: bytes, lines_before: int) -> Fields:
        rows = np.arange(block.count(b"\n")) + lines_before + 1
        # polars reads only the first of two objects that were joined on one line.
        # And it would make a full column for every key, however rare.
        if block.count(b"{") == len(rows) and _few_keys(block, len(rows)):
            try:
                frame = pl.read_ndjson(block, infer_schema_length=None)
            except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
                pass
            else:
                if len(frame) == len(rows):
                    return Fields(frame, rows, 0.0)
        return self._parse_each_line(block, lines_before)

    def _parse_each_line(self, block: bytes, lines_before: int) -> Fields:
        records, rows, torn = [], [], []
        for row, line in enumerate(block.decode().split("\n"), lines_before + 1):
            if (record := _record(line)) is not None:
                records.append(record)
                rows.append(row)
            elif line.strip():
                torn.append(Fault(row, "not one whole JSON object"))
        keys = dict.fromkeys(key for record in records for key in record)
        check_width(self.path, len(keys))
        if len(keys) * len(records) > _MOST_FIELDS:
            raise InputError(
                f"{self.path}: its lines have {len(keys):,} different keys, and each only a few of them. "
                "Save it with the same keys on every line."
            )
        columns = {_printable(key): [_text(record.get(key)) for record in records] for key in keys}
        frame = pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
        return Fields(frame, np.array(rows, np.int64), 0.0, torn)


def _few_keys(block: bytes, lines: int) -> bool:
    keys = pl.Series([block.decode()]).str.extract_all(r'"[^"]*"\s*:').explode(empty_as_null=False).n_unique()
    return keys <= LIMITS.columns and keys * lines <= _MOST_FIELDS


def _record(line: str) -> dict[str, Any] | None:
    try:
        record = json.loads(line.strip().lstrip("\ufeff").removesuffix(","))
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _text(value: object) -> str | None:
    return None if value is None else _printable(value) if isinstance(value, str) else str(value)


def _printable(text: str) -> str:
    """JSON can escape half a character, which UTF-8 cannot hold."""
    return text.encode(errors="replace").decode()
