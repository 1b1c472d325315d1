"""Read a text file of any encoding and line ending as blocks of whole UTF-8 lines."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from packsight_ingest.readers.code_pages import guess_code_page
from packsight_ingest.readers.limits import LIMITS
from packsight_ingest.readers.unpacking import Chunk, first_bytes, read_chunks
from packsight_models.protocol.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DOS_END_OF_FILE = b"\x1a"

# The sizes below were chosen by judgement.
_ENCODING_SAMPLE_BYTES = 4096
_HEAD_BLOCK_BYTES = 1 << 18
_MAX_HEAD_BYTES = 2 * LIMITS.line_bytes
"""The search for the header reads no further than this, however few lines it has by then."""


class TextFile:
    """A text file, decoded by its byte-order mark, else as `encoding`, else by what its bytes look like."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        start = first_bytes(path, _ENCODING_SAMPLE_BYTES)
        self._encoding = _marked_encoding(start) or _stated_encoding(encoding) or _unmarked_utf16(start)
        self._guessed_code_page: str | None = None

    def blocks(self, block_bytes: int = LIMITS.block_bytes) -> Iterator[Chunk]:
        """Yield the file in blocks of whole UTF-8 lines, each of which ends in one line feed."""
        unfinished_line = b""
        for index, (chunk, fraction_read) in enumerate(self._transcoded_chunks(block_bytes)):
            if index == 0:
                chunk = chunk.removeprefix(codecs.BOM_UTF8)
            data = unfinished_line + chunk
            end = _end_of_last_line(data)
            unfinished_line = data[end:]
            if len(unfinished_line) > LIMITS.line_bytes:
                raise InputError(
                    f"{self.path}: a line is longer than the limit of {LIMITS.line_bytes:,} bytes. "
                    "Save it with one row a line."
                )
            if end:
                yield Chunk(self._normalise(data[:end]), fraction_read)
        last_line = unfinished_line.rstrip(_DOS_END_OF_FILE)
        if last_line:
            yield Chunk(self._normalise(last_line + b"\n"), 1.0)

    def first_lines(self) -> list[str]:
        """Return the lines among which the header must be."""
        lines: list[str] = []
        for block_count, block in enumerate(self.blocks(_HEAD_BLOCK_BYTES), 1):
            lines += block.data.decode().split("\n")[:-1]
            if len(lines) >= LIMITS.head_rows or block_count * _HEAD_BLOCK_BYTES > _MAX_HEAD_BYTES:
                break
        return lines[: LIMITS.head_rows]

    def start(self) -> str:
        """Return the first few thousand characters, however long the first line is."""
        chunk = next(self._transcoded_chunks(_ENCODING_SAMPLE_BYTES), None)
        return chunk.data.removeprefix(codecs.BOM_UTF8).decode(errors="replace") if chunk else ""

    def read_whole(self, max_bytes: int) -> str | None:
        """Return the whole text, however long its lines are, or None if it has more bytes than this."""
        content = bytearray()
        for chunk in self._transcoded_chunks(LIMITS.block_bytes):
            content += chunk.data
            if len(content) > max_bytes:
                return None
        return self._normalise(bytes(content).removeprefix(codecs.BOM_UTF8)).decode()

    def notes(self) -> list[str]:
        """Return a sentence for the user if the code page was guessed."""
        if self._guessed_code_page is None:
            return []
        return [f"Text was read as {self._guessed_code_page}; --encoding states another."]

    def _transcoded_chunks(self, chunk_bytes: int) -> Iterator[Chunk]:
        """Yield chunks in UTF-8 where the encoding is known, and unchanged where it is not."""
        if self._encoding is None or self._encoding == "utf-8":
            yield from read_chunks(self.path, chunk_bytes)
            return
        decoder = codecs.getincrementaldecoder(self._encoding)("replace")
        for data, fraction_read in read_chunks(self.path, chunk_bytes):
            try:
                yield Chunk(decoder.decode(data).encode(errors="replace"), fraction_read)
            except UnicodeError as error:
                raise InputError(f"{self.path}: it is not {self._encoding}. Check --encoding.") from error

    def _normalise(self, block: bytes) -> bytes:
        """Make whole lines valid UTF-8, with line feeds as their only line ending."""
        if not block.isascii():
            if self._encoding is None and self._guessed_code_page is None:
                self._guessed_code_page = guess_code_page(block)
            block = block.decode(self._guessed_code_page or "utf-8", "replace").encode()
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n")
        if b"\r" in block:
            block = block.replace(b"\r", b"\n")
        return block


class RewrittenText(TextFile):
    """Another text, whose lines a subclass rewrites in `blocks`."""

    def __init__(self, text: TextFile) -> None:
        self.path = text.path
        self._text = text

    def notes(self) -> list[str]:
        return self._text.notes()


def without_lone_surrogates(text: str) -> str:
    """Replace any half of a surrogate pair, which JSON can escape and UTF-8 cannot hold."""
    return text.encode(errors="replace").decode()


def _end_of_last_line(data: bytes) -> int:
    """Return the length of the data up to and including its last line ending."""
    last_line_feed = data.rfind(b"\n")
    # A carriage return at the very end does not count, as its line feed may be in the next chunk.
    last_carriage_return = data.rfind(b"\r", 0, len(data.rstrip(b"\r")))
    return max(last_line_feed, last_carriage_return) + 1


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    return None


def _stated_encoding(encoding: str | None) -> str | None:
    """Check that the user's encoding is one for text, and return its standard name."""
    if encoding is None:
        return None
    try:
        b"a".decode(encoding, "replace")
    except (LookupError, ValueError):
        raise InputError(f"--encoding {encoding!r} is unknown. Try utf-8, cp1252 or gbk.") from None
    return codecs.lookup(encoding).name


def _unmarked_utf16(start: bytes) -> str | None:
    """Recognise UTF-16 with no byte-order mark: in a table of numbers, every other byte is zero."""
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    one_side_is_mostly_zero = max(even_zeros, odd_zeros) > len(start) / 3
    other_side_is_rarely_zero = min(even_zeros, odd_zeros) < len(start) / 20
    if one_side_is_mostly_zero and other_side_is_rarely_zero:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None
