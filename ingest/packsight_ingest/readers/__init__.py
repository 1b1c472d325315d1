"""Read files as tables. This is the one place where input is unpacked, decoded and split into columns.

A file passes through three steps, none of which knows about batteries:

1. `open_sheets` tells the kind of file from its content, and gives one or more `Sheet`s: plain grids.
2. `find_table` looks for the header among a sheet's first rows, and gives the `Table` below it.
3. `Table.batches` yields `RowBatch`es, in which the chosen columns are parsed as numbers.
"""

from packsight_ingest.readers.columns import read_columns
from packsight_ingest.readers.detection import find_table, open_sheets
from packsight_ingest.readers.rows import TableRow, read_rows
from packsight_ingest.readers.sheet import Fault, Header, NotTelemetry, Sheet, TableOptions, name_key
from packsight_ingest.readers.table import RowBatch, Table

__all__ = [
    "Fault",
    "Header",
    "NotTelemetry",
    "RowBatch",
    "Sheet",
    "Table",
    "TableOptions",
    "TableRow",
    "find_table",
    "name_key",
    "open_sheets",
    "read_columns",
    "read_rows",
]
