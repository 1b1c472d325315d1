"""Read JSON Lines as a sheet, with a column for every key that any line has."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from packsight_ingest.readers.limits import LIMITS, check_column_count
from packsight_ingest.readers.sheet import Fault, FieldBatch, Header, Sheet
from packsight_ingest.readers.text import TextFile, without_lone_surrogates
from packsight_models.numerics.arrays import Ints
from packsight_models.protocol.errors import InputError

_BLOCK_BYTES = LIMITS.block_bytes // 2
_MAX_FIELDS_PER_BLOCK = 4 * LIMITS.batch_values
"""The limit on keys × lines in a block. Each key costs a full column, however rare it is."""
_MAX_DEPTH = 8
"""Objects that are nested more deeply stay whole. Chosen by judgement."""


class _ParsedBlock(NamedTuple):
    frame: pl.DataFrame
    """Its columns are named by their JSON keys."""
    row_numbers: Ints
    malformed_rows: list[Fault]


def is_json_lines(lines: Sequence[str]) -> bool:
    """Tell whether most of the lines that are not blank begin as a JSON object does."""
    non_blank = [line.strip() for line in lines if line.strip()]
    return sum(line.startswith("{") for line in non_blank) > len(non_blank) / 2


class JsonLinesSheet(Sheet):
    """A file with one JSON object a line. Opening it reads it once, since a key may first appear anywhere."""

    row_word = "line"

    def __init__(self, text: TextFile) -> None:
        self.path = text.path
        self._text = text
        keys: dict[str, None] = {}
        for block in text.blocks(_BLOCK_BYTES):
            keys |= dict.fromkeys(self._parse(block.data, first_row_number=1).frame.columns)
            check_column_count(self.path, len(keys))
        self.head = [list(keys)]

    def notes(self) -> list[str]:
        return self._text.notes()

    def read_fields(
        self, header: Header, number_columns: Sequence[int], raw_columns: Sequence[int]
    ) -> Iterator[FieldBatch]:
        next_row_number = 1
        for block, fraction_read in self._text.blocks(_BLOCK_BYTES):
            parsed = self._parse(block, next_row_number)
            next_row_number += block.count(b"\n")
            nulls = pl.repeat(None, len(parsed.row_numbers), dtype=pl.String, eager=True)
            columns = {
                str(column): parsed.frame.get_column(header.names[column], default=nulls)
                for column in (*number_columns, *raw_columns)
            }
            yield FieldBatch(pl.DataFrame(columns), parsed.row_numbers, fraction_read, parsed.malformed_rows)

    def _parse(self, block: bytes, first_row_number: int) -> _ParsedBlock:
        line_count = block.count(b"\n")
        frame = _parse_regular_block(block, line_count)
        if frame is None:
            return self._parse_line_by_line(block, first_row_number)
        return _ParsedBlock(frame, np.arange(line_count) + first_row_number, malformed_rows=[])

    def _parse_line_by_line(self, block: bytes, first_row_number: int) -> _ParsedBlock:
        """Parse a block slowly, into columns of text, noting each line that is malformed."""
        records = []
        row_numbers = []
        malformed_rows = []
        for row_number, line in enumerate(block.decode().split("\n"), first_row_number):
            record = _parse_object(line)
            if record is not None:
                records.append(flatten_record(record))
                row_numbers.append(row_number)
            elif line.strip():
                malformed_rows.append(Fault(row_number, "not one whole JSON object"))

        keys = dict.fromkeys(key for record in records for key in record)
        check_column_count(self.path, len(keys))
        if len(keys) * len(records) > _MAX_FIELDS_PER_BLOCK:
            raise InputError(
                f"{self.path}: its lines have {len(keys):,} different keys, and each only a few of them. "
                "Save it with the same keys on every line."
            )
        columns = {
            without_lone_surrogates(key): [_as_text(record.get(key)) for record in records] for key in keys
        }
        frame = pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
        return _ParsedBlock(frame, np.array(row_numbers, np.int64), malformed_rows)


def _parse_regular_block(block: bytes, line_count: int) -> pl.DataFrame | None:
    """Parse a block quickly with polars, or return None unless each line is one flat object."""
    # Of two objects that were joined on one line, polars would silently read only the first.
    if block.count(b"{") != line_count or not _has_few_keys(block, line_count):
        return None
    try:
        frame = pl.read_ndjson(block, infer_schema_length=None)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        return None
    return frame if len(frame) == line_count else None


def _has_few_keys(block: bytes, line_count: int) -> bool:
    keys = pl.Series([block.decode()]).str.extract_all(r'"[^"]*"\s*:').explode(empty_as_null=False)
    key_count = keys.n_unique()
    return key_count <= LIMITS.columns and key_count * line_count <= _MAX_FIELDS_PER_BLOCK


def _parse_object(line: str) -> dict[str, Any] | None:
    """Parse a line, allowing a byte-order mark before it and a comma after it. None if it is no object."""
    try:
        record = json.loads(line.strip().lstrip("\ufeff").removesuffix(","))
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def flatten_record(record: dict[str, Any], prefix: str = "", depth: int = 1) -> dict[str, Any]:
    """Give each value of a nested object a key of its own, such as `battery.voltage`."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict) and depth < _MAX_DEPTH:
            flat |= flatten_record(value, f"{prefix}{key}.", depth + 1)
        else:
            flat[prefix + key] = value
    return flat


def _as_text(value: object) -> str | None:
    if value is None:
        return None
    return without_lone_surrogates(value) if isinstance(value, str) else str(value)
