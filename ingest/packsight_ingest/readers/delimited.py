"""Read delimited text, such as CSV, as a sheet.

The fields of each line are counted before polars parses it, so a malformed row never shifts a column.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from packsight_ingest.files.prefetch import prefetch_one
from packsight_ingest.readers import csv_lines
from packsight_ingest.readers.limits import LIMITS, check_column_count
from packsight_ingest.readers.sheet import Fault, FieldBatch, Header, Sheet, error_summary
from packsight_ingest.readers.text import RewrittenText, TextFile
from packsight_ingest.readers.unpacking import Chunk
from packsight_models.protocol.errors import InputError

_SEPARATORS = ",;\t|"


def delimited_sheets(text: TextFile, first_lines: Sequence[str]) -> list[Sheet]:
    """Return a sheet for each separator that occurs in the first lines, the most widespread first.

    If none occurs in most lines, there is also a sheet that is split at spaces.
    """
    line_counts = Counter({mark: sum(mark in line for line in first_lines) for mark in _SEPARATORS})
    separators = [mark for mark, count in line_counts.most_common() if count]
    sheets: list[Sheet] = [DelimitedSheet(text, first_lines, separator) for separator in separators or [","]]
    most_fields = max(len(line.split()) for line in first_lines)
    if max(line_counts.values()) < len(first_lines) / 2 and 1 < most_fields <= LIMITS.columns:
        spaced = _SpacesAsTabs(text, first_lines)
        sheets.append(DelimitedSheet(spaced, spaced.first_lines(), "\t"))
    return sheets


class _SpacesAsTabs(RewrittenText):
    """A table whose fields are separated by spaces. If it is aligned, one space is part of a field."""

    def __init__(self, text: TextFile, first_lines: Sequence[str]) -> None:
        super().__init__(text)
        is_aligned = sum("  " in line.strip() for line in first_lines) > len(first_lines) / 2
        self._gap = re.compile(rb" {2,}" if is_aligned else rb" +")

    def blocks(self, block_bytes: int = LIMITS.block_bytes) -> Iterator[Chunk]:
        for block, fraction_read in self._text.blocks(block_bytes):
            lines = (self._gap.sub(b"\t", line.strip(b" ")) for line in block.split(b"\n"))
            yield Chunk(b"\n".join(lines), fraction_read)


class DelimitedSheet(Sheet):
    """A text file, split at one separator."""

    row_word = "line"

    def __init__(self, text: TextFile, first_lines: Sequence[str], separator: str) -> None:
        self.path = text.path
        self._text = text
        self._separator = separator
        check_column_count(self.path, max(line.count(separator) for line in first_lines) + 1)
        self.head = [csv_lines.split_line(line, separator) or line.split(separator) for line in first_lines]

    def notes(self) -> list[str]:
        return self._text.notes()

    def read_fields(
        self, header: Header, number_columns: Sequence[int], raw_columns: Sequence[int]
    ) -> Iterator[FieldBatch]:
        return prefetch_one(self._read_blocks(header, number_columns, raw_columns))

    def _read_blocks(
        self, header: Header, number_columns: Sequence[int], raw_columns: Sequence[int]
    ) -> Iterator[FieldBatch]:
        columns = [*number_columns, *raw_columns]
        min_fields, max_fields = self._valid_field_counts(header, last_column=max(columns))
        width = max(max_fields, len(header.names))
        float_types = self._float_types(header, number_columns)
        next_row_number = 1
        for block, fraction_read in self._text.blocks():
            block = csv_lines.repair_quotes(block, self._separator, len(header.names))
            lines = csv_lines.index_lines(block, self._separator)
            row_numbers = np.arange(next_row_number, next_row_number + len(lines.ends))
            next_row_number += len(lines.ends)

            is_data = (row_numbers > header.data_start) & (lines.ends > lines.starts)
            is_valid = is_data & (lines.field_counts >= min_fields) & (lines.field_counts <= max_fields)
            malformed_rows = []
            for index in np.flatnonzero(is_data & ~is_valid):
                line = block[lines.starts[index] : lines.ends[index]]
                reason = self._why_malformed(line, int(lines.field_counts[index]), header)
                if reason:
                    malformed_rows.append(Fault(int(row_numbers[index]), reason))

            block = csv_lines.select_lines(block, lines, is_valid)
            frame = self._parse(block, width, columns, float_types)
            if len(frame) != is_valid.sum():
                raise InputError(
                    f"{self.path}: the quotes after line {row_numbers[0]} do not pair. Save it again."
                )
            yield FieldBatch(frame, row_numbers[is_valid], fraction_read, malformed_rows)

    def _valid_field_counts(self, header: Header, last_column: int) -> tuple[int, int]:
        """Return the fewest and the most fields that a well-formed row may have."""
        header_fields = len(header.names)
        # A short row must go on past the last column that is read, or that column's value may be cut off.
        min_fields = min(header_fields, max(header_fields - header.spare_fields, last_column + 2))
        max_fields = header_fields + header.spare_fields
        sample = [row for row in self.head[header.data_start :] if any(row)]
        if not sample:
            return min_fields, max_fields

        # Some writers end every row with a separator, and some end only the header with one.
        usual_fields = Counter(map(len, sample)).most_common(1)[0][0]
        surplus_is_empty = not any(any(row[header_fields:]) for row in sample if len(row) == usual_fields)
        if usual_fields > max_fields and surplus_is_empty:
            max_fields = usual_fields
        elif usual_fields < min_fields and not any(header.keys[usual_fields:]):
            min_fields = usual_fields
        return min_fields, max_fields

    def _float_types(self, header: Header, number_columns: Sequence[int]) -> dict[str, type[pl.DataType]]:
        """Choose a type for each column that, by the first rows, polars can parse as it is."""
        return {
            str(column): pl.Float32 if column in header.float32_columns else pl.Float64
            for column in number_columns
            if self._head_has_plain_numbers(header, column)
        }

    def _head_has_plain_numbers(self, header: Header, column: int) -> bool:
        try:
            for row in self.head[header.data_start :]:
                if column < len(row) and row[column]:
                    float(row[column])
        except ValueError:
            return False
        return True

    def _parse(
        self, block: bytes, width: int, columns: Sequence[int], float_types: Mapping[str, type[pl.DataType]]
    ) -> pl.DataFrame:
        """Parse well-formed lines. If a value does not fit its float type, give all columns as text."""
        names = [str(column) for column in dict.fromkeys(columns)]
        if not block:
            return pl.DataFrame(schema=dict.fromkeys(names, pl.String))
        schema: dict[str, type[pl.DataType]] = {str(column): pl.String for column in range(width)}
        schema |= float_types
        try:
            scan = pl.scan_csv(
                block, has_header=False, separator=self._separator, schema=schema, missing_columns="insert"
            )
            return scan.select(names).collect()
        except pl.exceptions.PolarsError as error:
            if float_types:
                return self._parse(block, width, columns, float_types={})
            raise InputError(f"{self.path}: {error_summary(error)}. Save it again as CSV.") from error

    def _why_malformed(self, line: bytes, field_count: int, header: Header) -> str | None:
        """Describe a line with the wrong number of fields, or return None if it is merely blank."""
        if line == csv_lines.UNCLOSED_QUOTE_LINE.encode():
            return "a quote is not closed"
        if not line.strip(b' \t\0"' + self._separator.encode()):
            return None
        noun = "field" if field_count == 1 else "fields"
        return f"{field_count} {noun} where the header has {len(header.names)}"
