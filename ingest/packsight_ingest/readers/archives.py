"""Read the files in a zip archive, without unpacking it.

A member has the path that it would have if the archive were a folder, such as `logs.zip/may/bus-8.csv`.
Nothing is ever written under a member's name.
"""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from packsight_ingest.readers.code_pages import guess_code_page
from packsight_ingest.readers.limits import LIMITS, check_compression_ratio
from packsight_ingest.readers.sheet import NotTelemetry, error_summary
from packsight_models.protocol.errors import InputError

ZIP_MAGIC = b"PK\x03\x04"

_DOCUMENT_MARKERS = ("[Content_Types].xml", "mimetype")
"""Office and OpenDocument files are zip archives that have one of these."""
_ENCRYPTED_FLAG = 0x1
_UTF8_NAME_FLAG = 0x800
_BOUNDED_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
"""Python unpacks a block of any other method whole, however large it becomes."""


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return any(name.startswith(("xl/workbook.", "xl/worksheets/")) for name in archive.namelist())


def archive_members(path: Path) -> list[Path] | None:
    """List the files in a zip archive, in sorted order. Return None for any other file, a workbook included.

    Raises:
        InputError: The archive is damaged or past a limit.
    """
    if not _starts_as_zip(path):
        return None
    with _open_archive(path) as archive:
        if is_workbook(archive) or any(name in _DOCUMENT_MARKERS for name in archive.namelist()):
            return None
        return sorted(_members_by_path(path, archive))


def archive_of(path: Path) -> Path | None:
    """Return the archive that a path leads into, if it does."""
    return next((parent for parent in path.parents if _starts_as_zip(parent)), None)


@contextmanager
def open_member(archive_path: Path, path: Path) -> Iterator[tuple[IO[bytes], zipfile.ZipInfo]]:
    """Open one file of an archive, and give its entry too.

    Raises:
        InputError: The archive lacks the file, or it cannot be unpacked.
    """
    with _open_archive(archive_path) as archive:
        member = _members_by_path(archive_path, archive).get(path)
        if member is None:
            raise InputError(f"{path}: the archive has no such file. Check the path.")
        if member.flag_bits & _ENCRYPTED_FLAG:
            raise NotTelemetry(path, "it is protected by a password", "Unpack the archive first.")
        if member.compress_type not in _BOUNDED_METHODS:
            raise NotTelemetry(
                path, "it is packed by a method other than deflate", "Unpack the archive first."
            )
        with archive.open(member) as content:
            yield content, member


def _starts_as_zip(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(len(ZIP_MAGIC)) == ZIP_MAGIC
    except OSError:
        # Reading the file as a table then reports the cause.
        return False


@contextmanager
def _open_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
        raise InputError(
            f"{path}: the zip data is damaged or cut short ({error_summary(error)}). Copy the file again."
        ) from error
    except (NotImplementedError, OSError) as error:
        raise InputError(
            f"{path}: it cannot be unpacked ({error_summary(error)}). Unpack it first."
        ) from error


def _members_by_path(path: Path, archive: zipfile.ZipFile) -> dict[Path, zipfile.ZipInfo]:
    members = [member for member in archive.infolist() if not member.filename.endswith("/")]
    if len(members) > LIMITS.archive_members:
        raise InputError(
            f"{path}: it holds {len(members):,} files, and the limit is {LIMITS.archive_members:,}. "
            "Unpack it, and import the folder."
        )
    # The archive's own size counts, since several entries may point at the same packed bytes.
    check_compression_ratio(path, sum(member.file_size for member in members), path.stat().st_size)

    members_by_path: dict[Path, zipfile.ZipInfo] = {}
    for name, member in zip(_decoded_names(members), members, strict=True):
        parts = [part for part in name.replace("\\", "/").split("/") if part not in ("", ".", "..")]
        member_path = path.joinpath(*parts)
        if member_path in members_by_path:
            raise InputError(f"{path}: it holds two files named {name!r}. Pack it again without one.")
        is_hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in parts)
        if parts and not is_hidden:
            members_by_path[member_path] = member
    return members_by_path


def _decoded_names(members: list[zipfile.ZipInfo]) -> list[str]:
    """Decode the names that are in the code page of the computer that packed them."""
    # zipfile reads such names as cp437, which keeps every byte.
    raw_names = {
        member: member.filename.encode("cp437", "replace")
        for member in members
        if not member.flag_bits & _UTF8_NAME_FLAG
    }
    code_page = guess_code_page(b"\n".join(raw_names.values())) or "utf-8"
    return [
        raw_names[member].decode(code_page, "replace") if member in raw_names else member.filename
        for member in members
    ]
