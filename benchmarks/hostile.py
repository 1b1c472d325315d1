"""Measure how quickly files past the stated limits are refused, and in how much memory."""

import gzip
import tempfile
import time
import zipfile
from pathlib import Path

import polars as pl
import xlsxwriter

from benchmarks.scale import run_in_new_process
from packsight import InputError, open_fleet

HEADER = "time,current_a,voltage_v"
ROW = "2024-05-31T14:00:00Z,1.5,350\n"


def gzip_bomb(path: Path) -> None:
    """Write a few real rows, followed by 2 GB of line feeds."""
    rows = gzip.compress(f"{HEADER}\n{ROW * 300}".encode())
    line_feeds = gzip.compress(b"\n" * 10_000_000)
    path.write_bytes(rows + line_feeds * 200)


def zip_bomb(path: Path) -> None:
    """Write a workbook whose sheet is 50 MB of spaces."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * 50_000_000)


def far_cell(path: Path) -> None:
    """Write a workbook with a value in a sheet's very last cell."""
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, HEADER.split(","))
        sheet.write(1_048_575, 16_383, 1)


def parquet_bomb(path: Path) -> None:
    """Write 20 million equal rows, which take almost no space."""
    columns = (pl.repeat(1, 20_000_000, dtype=pl.Int8).alias(name) for name in HEADER.split(","))
    pl.select(columns).write_parquet(
        path, row_group_size=20_000_000, data_page_size=1 << 30, statistics=False
    )


def giant_line(path: Path) -> None:
    """Write a CSV file that ends in a line of 50 MB."""
    path.write_text(f"{HEADER}\n{ROW}" + "1" * 50_000_000)


def million_columns(path: Path) -> None:
    """Write a CSV header with a million empty names."""
    path.write_text(HEADER + "," * 1_000_000 + f"\n{ROW}")


def million_keys(path: Path) -> None:
    """Write JSON Lines with a new key on every line."""
    path.write_text("".join(f'{{"k{number}":1}}\n' for number in range(1_000_000)))


def sparse_keys(path: Path) -> None:
    """Write JSON Lines whose keys are within the limit on columns, but would make a vast, empty table."""
    path.write_text("".join(f'{{"k{number % 15_000}":1}}\n' for number in range(500_000)))


def archive_bomb(path: Path) -> None:
    """Write a zip archive whose table is followed by 50 MB of line feeds."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", f"{HEADER}\n{ROW}" + "\n" * 50_000_000)


def twice_packed_bomb(path: Path) -> None:
    """Write a gzip file inside a zip archive. Each layer is within the limit on compression, but not both."""
    rows = gzip.compress((f"{HEADER}\n" + ROW * 1_000_000).encode(), compresslevel=1)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv.gz", rows)


def crowded_archive(path: Path) -> None:
    """Write a zip archive of 5,000 tiny files."""
    with zipfile.ZipFile(path, "w") as archive:
        for number in range(5_000):
            archive.writestr(f"{number}.csv", HEADER)


def giant_document(path: Path) -> None:
    """Write a JSON document of 40 MB."""
    path.write_text("[" + '{"a":1},' * 5_000_000 + "{}]")


def many_names(path: Path) -> None:
    """Write a long table with a new name on every row."""
    path.write_text("time,name,value\n" + "".join(f"1717164000,k{number},1\n" for number in range(100_000)))


REFUSAL_BY_WRITER = {
    gzip_bomb: "unpacks to over",
    zip_bomb: "unpacks to over",
    far_cell: "stray cell",
    parquet_bomb: "unpacks to over",
    giant_line: "line is longer",
    million_columns: "1,000,003 columns",
    million_keys: "columns, and the limit",
    sparse_keys: "different keys",
    archive_bomb: "unpacks to over",
    twice_packed_bomb: "unpacks to over",
    crowded_archive: "5,000 files",
    giant_document: "may have 32 MiB",
    many_names: "columns, and the limit",
}
"""For each function that writes a hostile file, some words of the error that must refuse it."""


def refusal_s(path: Path) -> float:
    """Time an import that must fail."""
    with tempfile.TemporaryDirectory() as folder, open_fleet(folder, create=True) as fleet:
        start_s = time.perf_counter()
        try:
            fleet.import_files(path, vehicle="v")
        except InputError:
            return time.perf_counter() - start_s
    raise AssertionError(f"{path} was not refused")


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "file")
        # A table with no rows shows the memory that any import takes.
        path.write_text(HEADER)
        _, baseline_mb = run_in_new_process(refusal_s, path)
        for write in REFUSAL_BY_WRITER:
            write(path)
            elapsed_s, peak_mb = run_in_new_process(refusal_s, path)
            memory_ratio = peak_mb / baseline_mb
            print(f"{write.__name__}: {elapsed_s:.2f} s, in {memory_ratio:.1f} times the least memory.")
