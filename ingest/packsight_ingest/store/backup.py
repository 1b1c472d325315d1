"""Copy a whole fleet as it stands at one moment, and check one for damage."""

import shutil
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from packsight_ingest.store.catalog.copying import copying_catalog
from packsight_ingest.store.catalog.segments import SegmentRepository
from packsight_ingest.store.entities import Segment
from packsight_ingest.store.location import IN_FOLDER
from packsight_ingest.store.settings_file import back_up_settings, restore_settings
from packsight_ingest.store.store import CATALOG_FILE, Store
from packsight_models.protocol.errors import InputError, StorageError, Unavailable


def back_up(store: Store, folder: Path, progress: Callable[[float], None]) -> None:
    """Copy a fleet and its settings into a new folder, which is a fleet too and appears only when complete.

    Args:
        store: The fleet, which may be in use.
        folder: Where the backup goes. Only its owner can read it, since it holds the fleet's secrets.
        progress: Called with the fraction of the files that have been copied.

    Raises:
        InputError: The folder exists.
        StorageError: A file is damaged, or cannot be copied.
    """
    if folder.exists():
        raise InputError(f"{folder} exists. Name a new folder for the backup.")
    draft = folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}")
    try:
        with Store(draft, create=True, location=IN_FOLDER) as copy:
            draft.chmod(0o700)
            _copy_fleet(store, copy, progress)
        back_up_settings(store.root, draft)
        draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def restore(folder: Path, store: Store, progress: Callable[[float], None]) -> None:
    """Copy the backup in `folder` into an empty fleet.

    Raises:
        InputError: The folder holds no backup, or the fleet is not empty.
        StorageError: A file is damaged, or cannot be copied.
    """
    if not (folder / CATALOG_FILE).is_file():
        raise InputError(f"{folder} is no backup. Give a folder that `packsight backup` wrote.")
    with Store(folder, location=IN_FOLDER) as backup:
        _copy_fleet(backup, store, progress)
    restore_settings(folder, store.root)


def find_store_damage(store: Store, progress: Callable[[float], None]) -> Iterator[str]:
    """Check the catalog and read every value of every segment, and yield a line for each fault.

    Raises:
        Unavailable: The storage does not answer, which is no sign of damage.
    """
    for problem in store.catalog.integrity_problems():
        yield f"The catalog is damaged: {problem}"
    segments = SegmentRepository(store.catalog).all()
    for number, (vehicle_id, segment) in enumerate(segments, 1):
        if damage := _find_damage(store, vehicle_id, segment):
            yield damage
        progress(number / len(segments))


def _copy_fleet(source: Store, target: Store, progress: Callable[[float], None]) -> None:
    if problems := source.catalog.integrity_problems():
        raise StorageError(f"The catalog {source.catalog} is damaged: {problems[0]}. Nothing was changed.")
    target.identity.confirm()
    with copying_catalog(source.catalog, target.catalog) as files:
        for path in files.uploads:
            # An upload is deleted when its job ends, which may happen during the copy.
            _copy_files(source, target, path, may_be_missing=True)
        for number, (vehicle_id, segment) in enumerate(files.segments, 1):
            _copy_files(source, target, segment.id, may_be_missing=False)
            _check_copy(source, target, vehicle_id, segment)
            progress(number / len(files.segments))


def _check_copy(source: Store, target: Store, vehicle_id: str, segment: Segment) -> None:
    """Read a copied segment back. If it is damaged, say whether the original is."""
    if _find_damage(target, vehicle_id, segment) is None:
        return
    if damage := _find_damage(source, vehicle_id, segment):
        raise StorageError(f"Nothing was copied. {damage} `packsight verify` names all that is damaged.")
    raise _copy_error(segment.id, f"its copy in {target.backend} came out damaged")


def _find_damage(store: Store, vehicle_id: str, segment: Segment) -> str | None:
    try:
        store.files.check(segment)
    except Unavailable:
        raise
    except StorageError as error:
        return f"{vehicle_id}, {segment.first_time} to {segment.last_time}: {error}"
    return None


def _copy_files(source: Store, target: Store, path: str, may_be_missing: bool) -> None:
    if ".." in path.split("/") or path.startswith("/"):
        raise _copy_error(path, "its name leads out of the fleet")
    try:
        contents = source.backend.read(path)
        if contents:
            target.backend.write(path, contents)
    except OSError as error:
        raise _copy_error(path, error.strerror) from error
    if not contents and not may_be_missing:
        raise _copy_error(path, "it is missing")


def _copy_error(path: str, cause: str | None) -> StorageError:
    return StorageError(f"{path} cannot be copied: {cause}. Nothing was changed.")
