"""Files as tables: the one place where input is unpacked, decoded and split into rows and columns."""

from packsight_ingest.tables.columns import read_numbers
from packsight_ingest.tables.finding import find_table, open_sheets
from packsight_ingest.tables.sheet import Fault, Header, NotTelemetry, Sheet, TableOptions, name_key
from packsight_ingest.tables.table import Batch, Table

__all__ = [
    "Batch",
    "Fault",
    "Header",
    "NotTelemetry",
    "Sheet",
    "Table",
    "TableOptions",
    "find_table",
    "name_key",
    "open_sheets",
    "read_numbers",
]
