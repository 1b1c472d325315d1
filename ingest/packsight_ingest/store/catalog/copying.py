"""Copy every row of one catalog into another, which may be in the other kind of database."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import sqlalchemy as sa

from packsight_ingest.store.catalog import schema
from packsight_ingest.store.catalog.database import Catalog
from packsight_ingest.store.catalog.jobs import select_awaited_uploads
from packsight_ingest.store.catalog.segments import VehicleSegment, select_all_segments
from packsight_models.protocol.errors import InputError

_ROWS_PER_FETCH = 200
"""Kept small, since a row may hold a whole model or a vehicle's detailed result."""

# A copy is another fleet, with its own identity and address. Its next analysis makes its own checkpoints.
_UNCOPIED_TABLES = {schema.fleet, schema.service_address, schema.checkpoints}
_COPIED_TABLES = [table for table in schema.metadata.sorted_tables if table not in _UNCOPIED_TABLES]


@dataclass(frozen=True)
class ListedFiles:
    """The files that a catalog refers to."""

    segments: list[VehicleSegment]
    uploads: list[str]
    """The paths of the files of the import jobs that have not ended."""


@contextmanager
def copying_catalog(source: Catalog, target: Catalog) -> Iterator[ListedFiles]:
    """Copy the rows as they stand at one moment, and yield the files that must be copied with them.

    The copy is committed only if the `with` block ends without an error.

    Raises:
        InputError: The target is not empty.
    """
    with source.reading() as reader, target.writing() as writer:
        if any(writer.execute(sa.select(table).limit(1)).first() for table in _COPIED_TABLES):
            raise InputError(f"The fleet at {target} is not empty. Restore into a new one.")
        for table in _COPIED_TABLES:
            _copy_rows(table, reader, writer)
            if not target.is_sqlite:
                _advance_sequence(table, writer)
        yield _listed_files(reader)


def _copy_rows(table: sa.Table, reader: sa.Connection, writer: sa.Connection) -> None:
    result = reader.execute(sa.select(table), execution_options={"yield_per": _ROWS_PER_FETCH})
    for rows in result.mappings().partitions():
        writer.execute(sa.insert(table), [dict(row) for row in rows])


def _advance_sequence(table: sa.Table, writer: sa.Connection) -> None:
    """Make PostgreSQL number new rows after the copied ones, which SQLite does by itself."""
    id_column = table.autoincrement_column
    if id_column is not None:
        sequence = sa.func.pg_get_serial_sequence(table.name, id_column.name)
        writer.execute(sa.select(sa.func.setval(sequence, sa.func.max(id_column))))


def _listed_files(reader: sa.Connection) -> ListedFiles:
    return ListedFiles(segments=select_all_segments(reader), uploads=select_awaited_uploads(reader))
