"""Read times as UTC: a table's whole column, or one instant that a user gives."""

from packsight_ingest.importing.times.instant import parse_instant

__all__ = ["parse_instant"]
