"""Hold a binary CAN log to the limits, before a library that knows none unpacks it."""

import mmap
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from packsight_ingest.readers.limits import LIMITS, check_compression_ratio
from packsight_models.protocol.can.binary_logs import BinaryKind
from packsight_models.protocol.errors import InputError

MAX_MF4_BYTES = 1 << 30
"""asammdf may hold much of a log in memory, so its size and what it unpacks to are bounded. A judgement."""

_BLF_HEADER_SIZE = struct.Struct("<4xI")
_BLF_CONTAINER = struct.Struct("<4s4xIIH14x")
"""An object's mark, size and type and, if it is a container of frames, its method of compression."""
_BLF_CONTAINER_TYPE = 10
_BLF_DEFLATE = 2
_BLF_OBJECT_HEADER_BYTES = 16
_BLF_TOO_SHORT_OBJECT = re.compile(rb"LOBJ.{4}[\x00-\x0f]\x00{3}", re.DOTALL)
"""python-can would read an object that is shorter than its own header for ever."""

_MF4_BLOCK = struct.Struct("<4s4xQQ")
"""A block's kind, its length and the number of its links."""
_MF4_LINK = struct.Struct("<Q")
_MF4_HEADER_ADDRESS = 64
_MF4_ZIPPED = struct.Struct("<26xB5xQQ")
"""In a block of zipped data: the method, and the unpacked and the packed length."""
_MF4_DEFLATE_METHODS = (0, 1)
_MF4_LIST_KINDS = (b"##DG", b"##CG", b"##CN", b"##DL", b"##LD", b"##FH", b"##AT", b"##EV", b"##SR", b"##CH")
"""The first link of such a block leads to the next of its list."""


def check_binary_log(path: Path, unpacked: Path, kind: BinaryKind) -> None:
    """Raise InputError if a log is past a limit, or is damaged in a way that would stall its reader.

    Args:
        path: The file that the user gave.
        unpacked: The same file or, if that is gzipped, its unpacked copy.
        kind: The kind of log.
    """
    with unpacked.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        try:
            if kind is BinaryKind.BLF:
                _check_blf(path, content)
            elif kind is BinaryKind.MF4:
                _check_mf4(path, content)
        except (struct.error, zlib.error, ValueError, OverflowError) as error:
            cause = error if isinstance(error, ValueError) else "a block of it is incomplete"
            raise InputError(
                f"{path}: this {kind} log is damaged or cut short ({cause}). Copy it again."
            ) from error


def _check_blf(path: Path, content: mmap.mmap) -> None:
    (position,) = _BLF_HEADER_SIZE.unpack_from(content)
    file_bytes = path.stat().st_size
    unpacked_bytes = 0
    tail = b""
    while position + _BLF_CONTAINER.size <= len(content):
        mark, size, object_type, method = _BLF_CONTAINER.unpack_from(content, position)
        if mark != b"LOBJ" or size < _BLF_OBJECT_HEADER_BYTES:
            raise ValueError(f"no block begins at byte {position:,}")
        if object_type == _BLF_CONTAINER_TYPE:
            body = content[position + _BLF_CONTAINER.size : position + size]
            for data in _inflate(body) if method == _BLF_DEFLATE else [body]:
                unpacked_bytes += len(data)
                check_compression_ratio(path, unpacked_bytes, file_bytes)
                if _BLF_TOO_SHORT_OBJECT.search(tail + data):
                    raise ValueError("a frame has no length")
                tail = (tail + data)[-_BLF_OBJECT_HEADER_BYTES:]
        position += size + size % 4


def _check_mf4(path: Path, content: mmap.mmap) -> None:
    if content[8:9] != b"4":
        raise InputError(f"{path}: it is not of MDF's version 4. Convert it to MF4.")
    file_bytes = path.stat().st_size
    unpacked_bytes = len(content)
    _check_mf4_size(path, unpacked_bytes, file_bytes)
    next_in_list = {}
    for address, kind, links in _mf4_blocks(content):
        if kind in _MF4_LIST_KINDS and links:
            next_in_list[address] = links[0]
            # asammdf would try for ever to finalise such a log.
            if kind == b"##DL" and links[0] and content[:5] == b"UnFin":
                raise InputError(f"{path}: its logger did not finalise it. Do that with the logger's tool.")
        elif kind == b"##DZ":
            method, stated_bytes, packed_bytes = _MF4_ZIPPED.unpack_from(content, address)
            _check_mf4_size(path, unpacked_bytes + stated_bytes, file_bytes)
            unpacked_bytes += stated_bytes
            if method in _MF4_DEFLATE_METHODS:
                start = address + _MF4_ZIPPED.size
                _check_unpacks_to(content[start : start + packed_bytes], stated_bytes)
    _check_lists_end(next_in_list)


def _check_mf4_size(path: Path, unpacked_bytes: int, file_bytes: int) -> None:
    check_compression_ratio(path, unpacked_bytes, file_bytes)
    if unpacked_bytes > MAX_MF4_BYTES:
        raise InputError(f"{path}: it unpacks to over {MAX_MF4_BYTES >> 30} GiB. Split it into shorter logs.")


def _mf4_blocks(content: mmap.mmap) -> Iterator[tuple[int, bytes, list[int]]]:
    """Yield the address, the kind and the links of each block that the header leads to."""
    pending = [_MF4_HEADER_ADDRESS]
    seen = {0, _MF4_HEADER_ADDRESS}
    while pending:
        address = pending.pop()
        kind, _, link_count = _MF4_BLOCK.unpack_from(content, address)
        if not kind.startswith(b"##"):
            raise ValueError(f"no block begins at byte {address:,}")
        first_link = address + _MF4_BLOCK.size
        link_bytes = content[first_link : first_link + link_count * _MF4_LINK.size]
        links = [link for (link,) in _MF4_LINK.iter_unpack(link_bytes)]
        yield address, kind, links
        pending += set(links) - seen
        seen.update(links)


def _check_unpacks_to(packed: bytes, stated_bytes: int) -> None:
    for data in _inflate(packed):
        stated_bytes -= len(data)
        if stated_bytes < 0:
            raise ValueError("a block is longer than it says")


def _check_lists_end(next_in_list: dict[int, int]) -> None:
    remaining = dict(next_in_list)
    while remaining:
        address = next(iter(remaining))
        visited = set()
        while address in remaining:
            visited.add(address)
            address = remaining.pop(address)
        if address in visited:
            raise ValueError("a list of its blocks runs in a circle")


def _inflate(packed: bytes) -> Iterator[bytes]:
    """Unpack zlib data a bounded piece at a time."""
    decompressor = zlib.decompressobj()
    while data := decompressor.decompress(packed, LIMITS.block_bytes):
        yield data
        packed = decompressor.unconsumed_tail
