"""A text file of any encoding and line ending, as blocks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from packsight_ingest.readers.sheet import LIMITS
from packsight_ingest.readers.unpacking import first_bytes, read_chunks
from packsight_models.protocol.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SAMPLE_BYTES = 1 << 18
_END_OF_FILE = b"\x1a"  # written by DOS tools


class TextFile:
    """Decodes by the byte-order mark, else as `encoding`, else by what the bytes look like."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        self.guessed: str | None = None
        start = first_bytes(path, 4096)
        marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
        self._encoding = marked or _checked(encoding) or _unmarked_utf16(start)

    def blocks(self, size: int = LIMITS.block_bytes) -> Iterator[tuple[bytes, float]]:
        """Lines that each end in a line feed, with the share of the file read."""
        pending, lead = b"", codecs.BOM_UTF8
        for chunk, share in self._chunks(size):
            data, lead = pending + chunk.removeprefix(lead), b""
            # A carriage return at the very end may have its line feed in the next chunk.
            cut = max(data.rfind(b"\n"), data.rfind(b"\r", 0, len(data.rstrip(b"\r")))) + 1
            pending = data[cut:]
            if len(pending) > LIMITS.line_bytes:
                raise InputError(
                    f"{self.path}: a line is longer than the limit of {LIMITS.line_bytes:,} bytes. "
                    "Save it with one row a line."
                )
            if cut:
                yield self._tidy(data[:cut]), share
        if pending := pending.rstrip(_END_OF_FILE):
            yield self._tidy(pending + b"\n"), 1.0

    def first_lines(self) -> list[str]:
        lines: list[str] = []
        for count, (block, _) in enumerate(self.blocks(_SAMPLE_BYTES), 1):
            lines += block.decode().split("\n")[:-1]
            if len(lines) >= LIMITS.head_rows or count * _SAMPLE_BYTES > 2 * LIMITS.line_bytes:
                break
        return lines[: LIMITS.head_rows]

    def notes(self) -> list[str]:
        return [f"Text was read as {self.guessed}; --encoding states another."] if self.guessed else []

    def _chunks(self, size: int) -> Iterator[tuple[bytes, float]]:
        if self._encoding in (None, "utf-8"):
            yield from read_chunks(self.path, size)
            return
        decoder = codecs.getincrementaldecoder(str(self._encoding))("replace")
        for chunk, share in read_chunks(self.path, size):
            try:
                yield decoder.decode(chunk).encode(errors="replace"), share
            except UnicodeError as error:
                raise InputError(f"{self.path}: it is not {self._encoding}. Check --encoding.") from error

    def _tidy(self, block: bytes) -> bytes:
        if not block.isascii():
            if self._encoding is None and self.guessed is None:
                self.guessed = _code_page(block)
            block = block.decode(self.guessed or "utf-8", "replace").encode()
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n")
        if b"\r" in block:
            block = block.replace(b"\r", b"\n")
        return block


def _checked(encoding: str | None) -> str | None:
    if encoding is None:
        return None
    try:
        b"a".decode(encoding, "replace")
    except (LookupError, ValueError):
        raise InputError(f"--encoding {encoding!r} is unknown. Try utf-8, cp1252 or gbk.") from None
    return codecs.lookup(encoding).name


def _unmarked_utf16(start: bytes) -> str | None:
    """In UTF-16, every other byte of a table of numbers is zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(block: bytes) -> str | None:
    """GBK or Windows Latin-1; None for UTF-8, even with a few broken characters."""
    text = block.decode(errors="replace")
    broken = text.count("\ufffd") - block.count("\ufffd".encode())
    if broken == 0 or len(text) - len(text.encode("ascii", "ignore")) > 10 * broken:
        return None
    # Common Chinese characters are pairs of high bytes, while accented letters mostly stand alone.
    runs = re.findall(rb"[\x80-\xff]+", block)
    return "gbk" if sum(len(run) % 2 == 0 for run in runs) > 0.9 * len(runs) else "cp1252"
