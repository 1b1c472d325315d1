"""A sheet whose rows are decoded one by one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from packsight_ingest.readers.sheet import Fault, Fields, Header, Sheet
from packsight_ingest.readers.text import TextFile

Decoded: TypeAlias = tuple[int, dict[str, Any] | str, float]
"""A line's number; its values, or why it has none; and the share of the file that has been read."""
NUMBERS = pl.List(pl.Float64)
_BATCH_ROWS = 5000


class RecordsSheet(Sheet):
    row_word = "line"

    def __init__(
        self, path: Path, columns: Mapping[str, Any], decode: Callable[[], Iterator[Decoded]]
    ) -> None:
        self.path, self.head, self._columns, self._decode = path, [list(columns)], columns, decode

    def fields(self, header: Header, numbers: Sequence[int], others: Sequence[int]) -> Iterator[Fields]:
        names, decoded = self.head[0], self._decode()
        while batch := list(islice(decoded, _BATCH_ROWS)):
            whole = {line: record for line, record, _ in batch if isinstance(record, dict)}
            frame = pl.DataFrame(
                pl.Series(
                    str(k), [record.get(names[k]) for record in whole.values()], self._columns[names[k]]
                )
                for k in dict.fromkeys((*numbers, *others))
            )
            torn = [Fault(line, why) for line, why, _ in batch if isinstance(why, str)]
            yield Fields(frame, np.array(list(whole), np.int64), batch[-1][2], torn)


def numbered_lines(text: TextFile) -> Iterator[tuple[int, str, float]]:
    number = 0
    for block, share in text.blocks():
        for line in block.decode().split("\n")[:-1]:
            number += 1
            if line.strip():
                yield number, line, share
