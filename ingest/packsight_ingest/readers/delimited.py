"""Delimited text as a sheet. Fields are counted line by line, so a torn row never shifts a column."""

import csv
import io
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from packsight_ingest.files.prefetch import prefetch_one
from packsight_ingest.readers.sheet import Fault, Fields, Header, Sheet, check_width, first_line
from packsight_ingest.readers.text import TextFile
from packsight_models.numerics.arrays import Ints, Mask
from packsight_models.protocol.errors import InputError

_SEPARATORS = ",;\t|"
_QUOTE, _NEWLINE = ord('"'), ord("\n")
_MAX_FIELD_LINES = 20
_BROKEN_QUOTE = "\0"  # stands for a line that cannot be split


def delimited_sheets(text: TextFile, lines: Sequence[str]) -> list[Sheet]:
    """The file split at each separator that occurs in it, the likeliest first."""
    counts = {separator: sum(separator in line for line in lines) for separator in _SEPARATORS}
    found = sorted(filter(counts.__getitem__, counts), key=lambda separator: -counts[separator])
    return [DelimitedSheet(text, lines, separator) for separator in found or ","]


class DelimitedSheet(Sheet):
    row_word = "line"

    def __init__(self, text: TextFile, lines: Sequence[str], separator: str) -> None:
        self.path, self._text, self._separator = text.path, text, separator
        check_width(self.path, max(line.count(separator) for line in lines) + 1)
        self.head = [self._split(line) or line.split(separator) for line in lines]

    def notes(self) -> list[str]:
        return self._text.notes()

    def fields(self, header: Header, numbers: Sequence[int], others: Sequence[int]) -> Iterator[Fields]:
        return prefetch_one(self._fields(header, numbers, others))

    def _fields(self, header: Header, numbers: Sequence[int], others: Sequence[int]) -> Iterator[Fields]:
        fewest, most = self._whole_widths(header, max(*numbers, *others, 0))
        plain = {
            str(column): pl.Float32 if column in header.single else pl.Float64
            for column in numbers
            if self._is_plain(header, column)
        }
        done = 0
        for block, share in self._text.blocks():
            if b'"' in block:
                block = self._mend_quotes(block, len(header.names))
            ends, widths = _measure(block, self._separator)
            starts = np.concatenate([[0], ends[:-1] + 1])
            rows = np.arange(done + 1, done + 1 + len(ends))
            done += len(ends)
            wanted = (rows > header.data_from) & (ends > starts)
            whole = wanted & (widths >= fewest) & (widths <= most)
            torn = [
                Fault(int(rows[index]), reason)
                for index in np.flatnonzero(wanted & ~whole)
                if (reason := self._why_torn(block[starts[index] : ends[index]], int(widths[index]), header))
            ]
            edges = np.flatnonzero(np.diff(whole, prepend=False, append=False)).reshape(-1, 2)
            block = b"".join(block[starts[first] : ends[last - 1] + 1] for first, last in edges)
            frame = self._parse(block, max(most, len(header.names)), [*numbers, *others], plain)
            if len(frame) != whole.sum():
                raise InputError(f"{self.path}: the quotes after line {rows[0]} do not pair. Save it again.")
            yield Fields(frame, rows[whole], share, torn)

    def _split(self, line: str) -> list[str] | None:
        if '"' not in line:
            return line.split(self._separator)
        try:
            rows = csv.reader([line, "\0"], delimiter=self._separator, skipinitialspace=True)
            fields = next(rows)
        except csv.Error:
            return None
        return fields if rows.line_num == 1 else None  # an open quote runs on into the second line

    def _whole_widths(self, header: Header, last_read: int) -> tuple[int, int]:
        """The fewest and most fields in a row that is not torn."""
        named = len(header.names)
        fewest = min(named, max(named - header.spare_fields, last_read + 2))
        most = named + header.spare_fields
        sample = [row for row in self.head[header.data_from :] if any(row)]
        if sample:
            # Some writers end every row with a separator, or the header alone.
            usual = Counter(map(len, sample)).most_common(1)[0][0]
            if usual > most and not any(any(row[named:]) for row in sample if len(row) == usual):
                most = usual
            elif usual < fewest and not any(header.keys[usual:]):
                fewest = usual
        return fewest, most

    def _is_plain(self, header: Header, column: int) -> bool:
        """Whether the first rows suggest that polars can parse this column as it is."""
        try:
            for row in self.head[header.data_from :]:
                if column < len(row) and row[column]:
                    float(row[column])
        except ValueError:
            return False
        return True

    def _parse(
        self, block: bytes, width: int, columns: Sequence[int], plain: Mapping[str, type[pl.DataType]]
    ) -> pl.DataFrame:
        wanted = [str(column) for column in dict.fromkeys(columns)]
        if not block:
            return pl.DataFrame(schema=dict.fromkeys(wanted, pl.String))
        schema: dict[str, type[pl.DataType]] = {str(column): pl.String for column in range(width)}
        schema |= plain
        try:
            scan = pl.scan_csv(
                block, has_header=False, separator=self._separator, schema=schema, missing_columns="insert"
            )
            return scan.select(wanted).collect()
        except pl.exceptions.PolarsError as error:
            if plain:
                return self._parse(block, width, columns, {})
            raise InputError(f"{self.path}: {first_line(error)}. Save it again as CSV.") from error

    def _why_torn(self, line: bytes, width: int, header: Header) -> str | None:
        if line == _BROKEN_QUOTE.encode():
            return "a quote is not closed"
        if not line.strip(b' \t\0"' + self._separator.encode()):
            return None
        return f"{width} field{'s' * (width != 1)} where the header has {len(header.names)}"

    def _mend_quotes(self, block: bytes, width: int) -> bytes:
        """Rewrite the lines whose quoting is irregular, so that each line is one row and keeps its number."""
        irregular = _irregular_lines(block, self._separator)
        if not len(irregular):
            return block
        lines = block.decode().split("\n")
        for index in irregular:
            fields = self._split(lines[index])
            if fields is None:
                fields = self._join_field_lines(lines, index, width)
            if fields is None:
                lines[index] = _BROKEN_QUOTE
            elif lines[index]:
                line = io.StringIO()
                csv.writer(line, delimiter=self._separator, lineterminator="").writerow(fields)
                lines[index] = line.getvalue()
        return "\n".join(lines).encode()

    def _join_field_lines(self, lines: list[str], first: int, width: int) -> list[str] | None:
        """The row whose quoted field runs over the next lines, which are emptied; None if it is torn."""
        for last in range(first + 1, min(first + _MAX_FIELD_LINES, len(lines))):
            if len(self._split(lines[last]) or ()) == width:
                break
            fields = self._split(" ".join(lines[first : last + 1]))
            if fields is not None and len(fields) == width:
                lines[first + 1 : last + 1] = [""] * (last - first)
                return fields
        return None


def _measure(block: bytes, separator: str) -> tuple[Ints, Ints]:
    """Where each line ends, and how many fields it has. Quotes must pair within lines."""
    data = np.frombuffer(block, np.uint8)
    ends = np.flatnonzero(data == _NEWLINE)
    separators = _Tally(data == ord(separator))
    widths = np.diff(separators.before(ends), prepend=0) + 1
    if b'"' in block:
        quotes = np.flatnonzero(data == _QUOTE)
        before = separators.before(quotes)
        np.subtract.at(widths, np.searchsorted(ends, quotes[::2]), before[1::2] - before[::2])
    return ends, widths


class _Tally:
    """Counts marks 64 at a time, which is many times quicker than listing them."""

    def __init__(self, marks: Mask) -> None:
        packed = np.packbits(marks, bitorder="little")
        self._words = np.pad(packed, (0, -len(packed) % 8)).view("<u8")
        self._up_to = np.cumsum(np.bitwise_count(self._words), dtype=np.int64)

    def before(self, places: Ints) -> Ints:
        word, bit = np.divmod(places, 64)
        return np.asarray(self._up_to[word] - np.bitwise_count(self._words[word] >> bit.astype(np.uint64)))


def _irregular_lines(block: bytes, separator: str) -> Ints:
    """The lines with a quote that has no partner, or that is not at a field's edge."""
    data = np.frombuffer(block, np.uint8)
    quotes = np.flatnonzero(data == _QUOTE)
    line = np.searchsorted(np.flatnonzero(data == _NEWLINE), quotes)
    opens = (np.arange(len(quotes)) - np.searchsorted(line, line)) % 2 == 0
    # Before the first byte lies the block's last, which is a line feed.
    outside = data[np.where(opens, quotes - 1, quotes + 1)]
    inside_field = ~np.isin(outside, [ord(separator), _NEWLINE, _QUOTE])
    return np.union1d(line[inside_field], np.flatnonzero(np.bincount(line) % 2))
