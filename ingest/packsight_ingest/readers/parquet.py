"""Read a Parquet file as a sheet."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl

from packsight_ingest.readers.limits import LIMITS, check_column_count, check_compression_ratio
from packsight_ingest.readers.sheet import FieldBatch, Header, Sheet, error_summary
from packsight_models.protocol.errors import InputError

PARQUET_MAGIC = b"PAR1"

_TYPICAL_LIST_LENGTH = 100
"""The values assumed in each row of a list column when sizing a batch: about the cells of one pack."""


class ParquetSheet(Sheet):
    """A Parquet file. Messages name `path`, and the data come from `unpacked`, which may be a copy."""

    def __init__(self, path: Path, unpacked: Path) -> None:
        self.path = path
        with self._reporting_damage():
            _check_footer_size(path, unpacked)
            self._scan = pl.scan_parquet(unpacked.absolute(), glob=False, hive_partitioning=False)
            self._schema = self._scan.collect_schema()
            self.metadata = pl.read_parquet_metadata(unpacked.absolute())
            check_column_count(path, len(self._schema))
            self._row_count: int = self._scan.select(pl.len()).collect().item()
        self.head = [self._schema.names()]
        # Each value takes at least one byte once it is unpacked.
        check_compression_ratio(path, self._row_count * len(self._schema), unpacked.stat().st_size)

    def read_fields(
        self, header: Header, number_columns: Sequence[int], raw_columns: Sequence[int]
    ) -> Iterator[FieldBatch]:
        columns = dict.fromkeys([*number_columns, *raw_columns])
        dtypes = self._schema.dtypes()
        values_per_row = sum(_TYPICAL_LIST_LENGTH if dtypes[column].is_nested() else 1 for column in columns)
        selection = self._scan.select(pl.nth(column).alias(str(column)) for column in columns)
        rows_read = 0
        with self._reporting_damage():
            for frame in selection.collect_batches(chunk_size=LIMITS.batch_values // values_per_row):
                row_numbers = np.arange(len(frame)) + rows_read + 1
                rows_read += len(frame)
                yield FieldBatch(frame, row_numbers, fraction_read=rows_read / max(self._row_count, 1))

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise InputError(
                f"{self.path}: the Parquet data cannot be read ({error_summary(error)}). "
                "If the file was cut short, copy it again; else export it again, or as CSV."
            ) from error


def _check_footer_size(path: Path, unpacked: Path) -> None:
    # A Parquet file ends in its footer, the footer's length in four bytes, and the magic bytes.
    with unpacked.open("rb") as file:
        file.seek(-8, os.SEEK_END)
        footer_bytes = int.from_bytes(file.read(4), "little")
        magic = file.read(4)
    if magic == PARQUET_MAGIC and footer_bytes > LIMITS.parquet_footer_bytes:
        raise InputError(
            f"{path}: its list of columns and row groups is over the limit of "
            f"{LIMITS.parquet_footer_bytes >> 20} MiB. Save it with fewer columns, or in several files."
        )
