"""A Parquet file as a sheet."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl

from packsight_ingest.readers.sheet import (
    LIMITS,
    Fields,
    Header,
    Sheet,
    check_packing,
    check_width,
    first_line,
)
from packsight_models.protocol.errors import InputError

_LIST_VALUES = 100  # a list column holds about a pack's worth of cells


class ParquetSheet(Sheet):
    def __init__(self, path: Path, unpacked: Path) -> None:
        self.path = path
        with self._reading():
            _check_footer(path, unpacked)
            self._scan = pl.scan_parquet(unpacked.absolute(), glob=False, hive_partitioning=False)
            self._schema = self._scan.collect_schema()
            self.metadata = pl.read_parquet_metadata(unpacked.absolute())
        self.head = [self._schema.names()]
        check_width(path, len(self._schema))
        with self._reading():
            self._rows: int = self._scan.select(pl.len()).collect().item()
        check_packing(path, self._rows * len(self._schema), unpacked.stat().st_size)

    def fields(self, header: Header, numbers: Sequence[int], others: Sequence[int]) -> Iterator[Fields]:
        columns = dict.fromkeys([*numbers, *others])
        types = self._schema.dtypes()
        row_values = sum(_LIST_VALUES if types[column].is_nested() else 1 for column in columns)
        chosen = self._scan.select(pl.nth(column).alias(str(column)) for column in columns)
        done = 0
        with self._reading():
            for frame in chosen.collect_batches(chunk_size=LIMITS.batch_values // row_values):
                rows = np.arange(done + 1, done + 1 + len(frame))
                done += len(frame)
                yield Fields(frame, rows, done / max(self._rows, 1))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise InputError(
                f"{self.path}: the Parquet data is damaged or cut short ({first_line(error)}). "
                "Copy or export the file again."
            ) from error


def _check_footer(path: Path, unpacked: Path) -> None:
    with unpacked.open("rb") as file:
        file.seek(-8, os.SEEK_END)
        size, mark = int.from_bytes(file.read(4), "little"), file.read(4)
    if mark == b"PAR1" and size > LIMITS.footer_bytes:
        raise InputError(
            f"{path}: its list of columns and row groups is over the limit of "
            f"{LIMITS.footer_bytes >> 20} MiB. Save it with fewer columns, or in several files."
        )
