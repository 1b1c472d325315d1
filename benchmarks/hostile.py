"""Files past the stated limits: how quickly they are refused, and in how much memory."""

import gzip
import tempfile
import time
import zipfile
from pathlib import Path

import polars as pl
import xlsxwriter

from benchmarks.scale import apart
from packsight import InputError, open_fleet

HEADER, ROW = "time,current_a,voltage_v", "2024-05-31T14:00:00Z,1.5,350\n"


def gzip_bomb(path):
    path.write_bytes(gzip.compress(f"{HEADER}\n{ROW * 300}".encode()) + gzip.compress(b"\n" * 10**7) * 200)


def zip_bomb(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * 50_000_000)


def far_cell(path):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, HEADER.split(","))
        sheet.write(1_048_575, 16_383, 1)


def parquet_bomb(path):
    columns = (pl.repeat(1, 20_000_000, dtype=pl.Int8).alias(name) for name in HEADER.split(","))
    pl.select(columns).write_parquet(
        path, row_group_size=20_000_000, data_page_size=1 << 30, statistics=False
    )


def giant_line(path):
    path.write_text(f"{HEADER}\n{ROW}" + "1" * 50_000_000)


def million_columns(path):
    path.write_text(HEADER + "," * 1_000_000 + f"\n{ROW}")


def million_keys(path):
    path.write_text("".join(f'{{"k{number}":1}}\n' for number in range(1_000_000)))


def sparse_keys(path):
    path.write_text("".join(f'{{"k{number % 15_000}":1}}\n' for number in range(500_000)))


# With what each one's refusal says.
FILES = {
    gzip_bomb: "unpacks to over",
    zip_bomb: "unpacks to over",
    far_cell: "stray cell",
    parquet_bomb: "unpacks to over",
    giant_line: "line is longer",
    million_columns: "1,000,003 columns",
    million_keys: "columns, and the limit",
    sparse_keys: "different keys",
}


def refusal_s(path: Path) -> float:
    with tempfile.TemporaryDirectory() as folder, open_fleet(folder, create=True) as fleet:
        began = time.perf_counter()
        try:
            fleet.import_files(path, vehicle="v")
        except InputError:
            return time.perf_counter() - began
    raise AssertionError(f"{path} was not refused")


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "file")).write_text(HEADER)
        least_mb = apart(refusal_s, path)[1]
        for write in FILES:
            write(path)
            seconds, peak_mb = apart(refusal_s, path)
            print(f"{write.__name__}: {seconds:.2f} s, in {peak_mb / least_mb:.1f} times the least memory.")
