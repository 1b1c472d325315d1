"""Read times as UTC: a table's whole column, or one instant that a user gives."""

from packsight_ingest.importing.times.instant import parse_instant
from packsight_models.protocol.time_parsing import EARLIEST_TIME as EARLIEST
from packsight_models.protocol.time_parsing import LATEST_TIME as LATEST

__all__ = ["EARLIEST", "LATEST", "parse_instant"]
