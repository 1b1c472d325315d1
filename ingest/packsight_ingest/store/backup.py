"""Copy a whole fleet as it stands at one moment, and check one for damage."""

import shutil
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import sqlalchemy as sa

from packsight_ingest.store.catalog import schema
from packsight_ingest.store.catalog.vehicles import list_segments
from packsight_ingest.store.location import IN_FOLDER
from packsight_ingest.store.store import CATALOG_FILE, Store
from packsight_models.protocol.errors import InputError, StorageError, Unavailable

_ROWS_AT_ONCE = 200


def back_up(store: Store, folder: Path, progress: Callable[[float], None]) -> None:
    """The backup is itself a fleet in a folder, and appears only once it is whole."""
    if folder.exists():
        raise InputError(f"{folder} exists. Name a new folder for the backup.")
    draft = folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}")
    try:
        with Store(draft, create=True, location=IN_FOLDER) as copy:
            draft.chmod(0o700)
            _copy(store, copy, progress)
        draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def restore(folder: Path, store: Store, progress: Callable[[float], None]) -> None:
    if not (folder / CATALOG_FILE).is_file():
        raise InputError(f"{folder} is no backup. Give a folder that `packsight backup` wrote.")
    with Store(folder, location=IN_FOLDER) as backup:
        _copy(backup, store, progress)


def find_store_damage(store: Store, progress: Callable[[float], None]) -> Iterator[str]:
    """What is wrong with the catalog and the segments, every value of which is read."""
    with store.catalog.reading() as connection:
        if store.catalog.is_sqlite:
            lines = connection.exec_driver_sql("PRAGMA integrity_check").scalars()
            yield from (f"The catalog is damaged: {line}" for line in lines if line != "ok")
        owners = connection.execute(
            sa.select(schema.segments.c.vehicle_id, schema.segments.c.kind).distinct()
        )
        segments = [(name, s) for name, kind in owners.all() for s in list_segments(connection, name, kind)]
    for number, (name, segment) in enumerate(segments, 1):
        where = f"{name}, {segment.first_time} to {segment.last_time}"
        try:
            store.files.check(segment)
        except Unavailable:
            raise
        except StorageError as error:
            yield f"{where}: {error}"
        progress(number / len(segments))


def _copy(source: Store, target: Store, progress: Callable[[float], None]) -> None:
    # A checkpoint only saves time: the copy's next analysis makes its own.
    tables = [table for table in schema.metadata.sorted_tables if table is not schema.checkpoints]
    with source.catalog.reading() as reading, target.catalog.writing() as writing:
        if any(writing.execute(sa.select(table).limit(1)).first() for table in tables):
            raise InputError(f"The fleet at {target.catalog} is not empty. Restore into a new one.")
        for table in tables:
            for rows in (
                reading.execute(sa.select(table), execution_options={"yield_per": _ROWS_AT_ONCE})
                .mappings()
                .partitions()
            ):
                writing.execute(sa.insert(table), [dict(row) for row in rows])
            if not target.catalog.is_sqlite and (counter := table.autoincrement_column) is not None:
                writing.execute(
                    sa.select(
                        sa.func.setval(
                            sa.func.pg_get_serial_sequence(table.name, counter.name), sa.func.max(counter)
                        )
                    )
                )
        waiting = reading.scalars(sa.select(schema.jobs.c.arguments).where(schema.jobs.c.ended_us.is_(None)))
        uploads = [arguments["upload"] for arguments in waiting if "upload" in arguments]
        groups = [*reading.scalars(sa.select(schema.segments.c.id)), *uploads]
        for number, group in enumerate(groups, 1):
            try:
                if ".." in group.split("/") or group.startswith("/"):
                    raise OSError(0, "its name leads out of the fleet")
                if not (contents := source.backend.read(group)) and group not in uploads:
                    raise OSError(0, "it is missing")
                if contents:
                    target.backend.write(group, contents)
            except OSError as error:
                raise StorageError(
                    f"{group} cannot be copied: {error.strerror}. Nothing was changed."
                ) from error
            progress(number / len(groups))
