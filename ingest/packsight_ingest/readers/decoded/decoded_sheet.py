"""A sheet whose rows a decoder produces one by one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import polars as pl

from packsight_ingest.readers.sheet import Fault, FieldBatch, Header, Sheet
from packsight_ingest.readers.text import TextFile

Record: TypeAlias = dict[str, Any]
"""One row's values by column name. A column that it lacks is missing in that row."""

Decoded: TypeAlias = tuple[int, Record | str, float]
"""What a decoder yields: a row's number, its record or the reason why it has none, and the fraction read."""

NUMBER_LIST = pl.List(pl.Float64)
"""The type of a column that holds a list of numbers in each row."""

_BATCH_ROWS = 5000
"""How many records are held as Python objects at a time. Chosen by judgement."""


class NumberedLine(NamedTuple):
    """One line of a text file."""

    number: int
    text: str
    fraction_read: float


class RecordsSheet(Sheet):
    """A sheet with fixed columns, filled from a decoder's records.

    Args:
        path: The file, for messages.
        columns: The type of each column by name: `str`, `float` or `NUMBER_LIST`.
        decode: Decodes the file from its start, each time that it is called.
        batch_rows: The most records in one batch.
    """

    row_word = "line"

    def __init__(
        self,
        path: Path,
        columns: Mapping[str, Any],
        decode: Callable[[], Iterator[Decoded]],
        batch_rows: int = _BATCH_ROWS,
    ) -> None:
        self.path = path
        self.head = [list(columns)]
        self._column_types = columns
        self._decode = decode
        self._batch_rows = batch_rows

    def read_fields(
        self, header: Header, number_columns: Sequence[int], raw_columns: Sequence[int]
    ) -> Iterator[FieldBatch]:
        names = {column: self.head[0][column] for column in (*number_columns, *raw_columns)}
        return batches_of_records(self._decode(), names, self._column_types, self._batch_rows)


def batches_of_records(
    decoded_rows: Iterator[Decoded],
    names: Mapping[int, str],
    types: Mapping[str, Any],
    batch_rows: int = _BATCH_ROWS,
) -> Iterator[FieldBatch]:
    """Gather a decoder's records into batches.

    Args:
        decoded_rows: What the decoder yields. Several records may come from one line, and share its number.
        names: The columns to give, by their position in the sheet.
        types: The type of each column by name.
        batch_rows: The most records in one batch.
    """
    while batch := list(islice(decoded_rows, batch_rows)):
        row_numbers = []
        records = []
        malformed_rows = []
        for row_number, record_or_reason, _ in batch:
            if isinstance(record_or_reason, str):
                malformed_rows.append(Fault(row_number, record_or_reason))
            else:
                row_numbers.append(row_number)
                records.append(record_or_reason)
        _, _, fraction_read = batch[-1]
        columns = [
            pl.Series(str(column), [record.get(name) for record in records], types[name])
            for column, name in names.items()
        ]
        yield FieldBatch(
            pl.DataFrame(columns), np.array(row_numbers, np.int64), fraction_read, malformed_rows
        )


def numbered_lines(text: TextFile) -> Iterator[NumberedLine]:
    """Yield the lines that are not blank, numbered as an editor shows them."""
    number = 0
    for block, fraction_read in text.blocks():
        for line in block.decode().split("\n")[:-1]:
            number += 1
            if line.strip():
                yield NumberedLine(number, line, fraction_read)
