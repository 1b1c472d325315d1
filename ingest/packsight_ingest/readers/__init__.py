"""Files as tables: the one place where input is unpacked, decoded and split into rows and columns."""

from packsight_ingest.readers.columns import read_numbers
from packsight_ingest.readers.detection import find_table, open_sheets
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
    "find_table",
    "name_key",
    "open_sheets",
    "read_numbers",
]
