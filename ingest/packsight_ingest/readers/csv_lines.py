"""Count the fields of each line in a block of delimited text, and repair irregular quoting.

A block is whole UTF-8 lines, each of which ends in a line feed.
"""

import csv
import io
from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Ints, Mask

UNCLOSED_QUOTE_LINE = "\0"
"""What `repair_quotes` leaves in place of a line that cannot be split."""

_QUOTE = ord('"')
_LINE_FEED = ord("\n")
_MAX_LINES_PER_ROW = 20
"""How many lines a row with line breaks in a quoted field may span. Chosen by judgement."""


@dataclass(frozen=True)
class LineIndex:
    """Where each line of a block lies, and how many fields it has."""

    starts: Ints
    ends: Ints
    """The offset of each line's line feed."""
    field_counts: Ints


def split_line(line: str, separator: str) -> list[str] | None:
    """Split one line into its fields, or return None if a quote in it is not closed."""
    if '"' not in line:
        return line.split(separator)
    # An open quote makes the reader run on into this second line, which its line count then shows.
    reader = csv.reader([line, "\0"], delimiter=separator, skipinitialspace=True)
    try:
        fields = next(reader)
    except csv.Error:
        return None
    return fields if reader.line_num == 1 else None


def index_lines(block: bytes, separator: str) -> LineIndex:
    """Find the lines of a block and count their fields. Quotes must pair within each line."""
    data = np.frombuffer(block, np.uint8)
    ends = np.flatnonzero(data == _LINE_FEED)
    starts = np.concatenate([[0], ends[:-1] + 1])
    separators = _PrefixCounter(data == ord(separator))
    field_counts = np.diff(separators.count_before(ends), prepend=0) + 1
    if b'"' in block:
        # A separator between a pair of quotes is part of a field.
        quotes = np.flatnonzero(data == _QUOTE)
        before_quote = separators.count_before(quotes)
        quoted_separators = before_quote[1::2] - before_quote[::2]
        line_of_pair = np.searchsorted(ends, quotes[::2])
        np.subtract.at(field_counts, line_of_pair, quoted_separators)
    return LineIndex(starts, ends, field_counts)


def select_lines(block: bytes, lines: LineIndex, selected: Mask) -> bytes:
    """Return a block with only the selected lines, copying each run of them at once."""
    runs = np.flatnonzero(np.diff(selected, prepend=False, append=False)).reshape(-1, 2)
    return b"".join(block[lines.starts[first] : lines.ends[stop - 1] + 1] for first, stop in runs)


def repair_quotes(block: bytes, separator: str, field_count: int) -> bytes:
    """Rewrite the lines whose quoting is irregular, so that each row is one line and keeps its number.

    Args:
        block: The lines.
        separator: The character between fields.
        field_count: The fields in the header, by which a row that spans several lines is recognised.
    """
    if b'"' not in block:
        return block
    irregular = _irregularly_quoted_lines(block, separator)
    if not len(irregular):
        return block
    lines = block.decode().split("\n")
    for index in irregular:
        fields = split_line(lines[index], separator)
        if fields is None:
            fields = _join_multiline_row(lines, index, separator, field_count)
        if fields is None:
            lines[index] = UNCLOSED_QUOTE_LINE
        elif lines[index]:
            lines[index] = _format_line(fields, separator)
    return "\n".join(lines).encode()


def _irregularly_quoted_lines(block: bytes, separator: str) -> Ints:
    """Find the lines with a quote that has no partner, or that is not at the edge of a field."""
    data = np.frombuffer(block, np.uint8)
    quotes = np.flatnonzero(data == _QUOTE)
    line_of_quote = np.searchsorted(np.flatnonzero(data == _LINE_FEED), quotes)
    rank_in_line = np.arange(len(quotes)) - np.searchsorted(line_of_quote, line_of_quote)
    is_opening = rank_in_line % 2 == 0
    # For a quote at offset 0, index -1 gives the block's last byte, which is a line feed.
    outer_neighbour = data[np.where(is_opening, quotes - 1, quotes + 1)]
    is_inside_field = ~np.isin(outer_neighbour, [ord(separator), _LINE_FEED, _QUOTE])
    unpaired_lines = np.flatnonzero(np.bincount(line_of_quote) % 2)
    return np.union1d(line_of_quote[is_inside_field], unpaired_lines)


def _join_multiline_row(lines: list[str], first: int, separator: str, field_count: int) -> list[str] | None:
    """Return the row whose quoted field runs over the next lines, and empty those; or None if none does."""
    for last in range(first + 1, min(first + _MAX_LINES_PER_ROW, len(lines))):
        is_row_by_itself = len(split_line(lines[last], separator) or ()) == field_count
        if is_row_by_itself:
            break
        fields = split_line(" ".join(lines[first : last + 1]), separator)
        if fields is not None and len(fields) == field_count:
            lines[first + 1 : last + 1] = [""] * (last - first)
            return fields
    return None


def _format_line(fields: list[str], separator: str) -> str:
    line = io.StringIO()
    csv.writer(line, delimiter=separator, lineterminator="").writerow(fields)
    return line.getvalue()


class _PrefixCounter:
    """Counts the true entries of a mask before any position.

    It counts the set bits of 64-bit words, which is many times quicker than listing the true entries.
    """

    def __init__(self, mask: Mask) -> None:
        packed = np.packbits(mask, bitorder="little")
        padding_bytes = -len(packed) % 8
        self._words = np.pad(packed, (0, padding_bytes)).view("<u8")
        self._count_through_word = np.cumsum(np.bitwise_count(self._words), dtype=np.int64)

    def count_before(self, positions: Ints) -> Ints:
        word, bit = np.divmod(positions, 64)
        count_in_rest_of_word = np.bitwise_count(self._words[word] >> bit.astype(np.uint64))
        return np.asarray(self._count_through_word[word] - count_in_rest_of_word)
