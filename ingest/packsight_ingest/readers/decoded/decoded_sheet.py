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
    """

    row_word = "line"

    def __init__(
        self, path: Path, columns: Mapping[str, Any], decode: Callable[[], Iterator[Decoded]]
    ) -> None:
        self.path = path
        self.head = [list(columns)]
        self._column_types = columns
        self._decode = decode

    def read_fields(
        self, header: Header, number_columns: Sequence[int], raw_columns: Sequence[int]
    ) -> Iterator[FieldBatch]:
        columns = dict.fromkeys([*number_columns, *raw_columns])
        decoded_rows = self._decode()
        while batch := list(islice(decoded_rows, _BATCH_ROWS)):
            records = {}
            malformed_rows = []
            for row_number, record_or_reason, _ in batch:
                if isinstance(record_or_reason, str):
                    malformed_rows.append(Fault(row_number, record_or_reason))
                else:
                    records[row_number] = record_or_reason
            _, _, fraction_read = batch[-1]
            frame = pl.DataFrame([self._series(column, records) for column in columns])
            yield FieldBatch(frame, np.array(list(records), np.int64), fraction_read, malformed_rows)

    def _series(self, column: int, records: Mapping[int, Record]) -> pl.Series:
        name = self.head[0][column]
        values = [record.get(name) for record in records.values()]
        return pl.Series(str(column), values, self._column_types[name])


def numbered_lines(text: TextFile) -> Iterator[NumberedLine]:
    """Yield the lines that are not blank, numbered as an editor shows them."""
    number = 0
    for block, fraction_read in text.blocks():
        for line in block.decode().split("\n")[:-1]:
            number += 1
            if line.strip():
                yield NumberedLine(number, line, fraction_read)
