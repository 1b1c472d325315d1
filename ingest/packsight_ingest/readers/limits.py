"""The limits on input files, and the batch sizes that keep memory bounded."""

from dataclasses import dataclass
from pathlib import Path

from packsight_models.protocol.errors import InputError


@dataclass(frozen=True)
class Limits:
    """The bounds on any file that is read as a table.

    All were chosen by judgement, to admit real telemetry and to refuse a file that would exhaust the memory.
    docs/operators/importing.md lists them for users.
    """

    line_bytes: int = 1 << 20
    columns: int = 20_000
    workbook_bytes: int = 1 << 30
    """The unpacked size of a workbook, whose sheets are read whole."""
    workbook_cells: int = 30_000_000
    """The cells from A1 to a sheet's last row and column, empty ones included."""
    compression_ratio: int = 500
    """Telemetry compresses 5 to 50 times, and a decompression bomb about 1,000 times."""
    small_file_bytes: int = 8 << 20
    """Up to this unpacked size, any compression ratio is harmless."""
    parquet_footer_bytes: int = 32 << 20
    """The size of Parquet's list of columns and row groups, which is read whole."""
    archive_members: int = 2_000
    json_document_bytes: int = 32 << 20
    """The size of a JSON document, which is read whole."""
    joined_readings: int = 30_000_000
    """The readings of a file that has them in rows of their own, which are held until they are joined."""
    head_rows: int = 200
    """The number of rows that are searched for the header."""
    block_bytes: int = 16 << 20
    """How much text is parsed at a time."""
    batch_values: int = 4_000_000
    """How many values of a Parquet file or workbook are converted at a time."""


LIMITS = Limits()


def check_column_count(path: Path, column_count: int) -> None:
    """Raise InputError if a file has too many columns."""
    if column_count > LIMITS.columns:
        raise InputError(
            f"{path}: it has {column_count:,} columns, and the limit is {LIMITS.columns:,}. "
            "Save it with one row for each instant."
        )


def check_compression_ratio(path: Path, unpacked_bytes: int, packed_bytes: int) -> None:
    """Raise InputError if a file expands as a decompression bomb does."""
    if unpacked_bytes > max(LIMITS.small_file_bytes, LIMITS.compression_ratio * packed_bytes):
        raise InputError(
            f"{path}: it unpacks to over {LIMITS.compression_ratio} times its size, which telemetry "
            "does not. If you trust the file, save it as plain CSV."
        )
