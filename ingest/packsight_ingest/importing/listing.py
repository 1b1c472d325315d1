"""List the files of an import, and name their vehicles after them."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from packsight_ingest.importing.options import VehicleFrom
from packsight_ingest.importing.times.origin import DATE_PATTERNS
from packsight_ingest.readers.archives import archive_members, archive_of
from packsight_ingest.store import check_vehicle_id
from packsight_ingest.store.store import CATALOG_FILE
from packsight_models.protocol.errors import InputError

_DATED_FOLDER = re.compile(r"(19|20)\d\d([-_.]\d\d){1,2}")
_SEPARATORS = " _-.()"


class ListedFile(NamedTuple):
    """A file to import."""

    path: Path
    named_path: Path
    """What the user named: the file itself, or a folder or an archive that holds it."""

    def vehicle_id(self, source: VehicleFrom) -> str:
        """Return the name of the file without its endings and its date, or the name of its folder.

        Raises:
            InputError: The name cannot be a vehicle's id.
        """
        name = self._file_stem() if source == "file" else self._folder_name()
        # macOS keeps a letter and its accent apart in names, where people type them as one character.
        vehicle_id = unicodedata.normalize("NFC", name)
        try:
            check_vehicle_id(vehicle_id)
        except InputError as error:
            raise InputError(f"{self.path}: --vehicle-from {source}: {error}") from error
        return vehicle_id

    def _file_stem(self) -> str:
        stem = Path(self.path.name.removesuffix(".gz")).stem.removesuffix(".bdf")
        for pattern in DATE_PATTERNS:
            date = pattern.search(stem)
            if date and not stem[: date.start()][-1:].isalnum():
                return (
                    stem[: date.start()].strip(_SEPARATORS) or stem[date.end() :].strip(_SEPARATORS) or stem
                )
        return stem

    def _folder_name(self) -> str:
        """Name the first folder below what the user named or, failing that, the file's own."""
        folder = self.path.parent
        if self.path != self.named_path:
            # Folders by date name no vehicle, and nor does the one that an archive wraps its files in.
            parts = folder.relative_to(self.named_path).parts
            names = [
                part
                for part in parts
                if not _DATED_FOLDER.fullmatch(part) and f"{part}.zip" != self.named_path.name
            ]
            folder = Path(names[0]) if names else self.named_path
        name = folder.resolve().name if folder.name in ("", "..") else folder.name
        return name.removesuffix(".zip")


def list_files(named_paths: Iterable[Path]) -> list[ListedFile]:
    """List the files, and those in the folders and zip archives in sorted order.

    Raises:
        InputError: A path does not exist, or a folder or an archive cannot be read.
    """
    return [ListedFile(path, named_path) for named_path in named_paths for path in _files_at(named_path)]


def _files_at(path: Path) -> Iterator[Path]:
    if not path.exists() and archive_of(path) is None:
        raise InputError(f"{path}: there is no such file or folder. Check the path.")
    if not path.is_dir():
        members = archive_members(path)
        yield from [path] if members is None else members
    elif not (path / CATALOG_FILE).exists():
        # A folder with a catalog is a fleet's own.
        try:
            entries = sorted(path.iterdir())
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. Check its permissions.") from error
        for entry in entries:
            if not _is_ignored(entry):
                yield from _files_at(entry)


def _is_ignored(path: Path) -> bool:
    is_hidden = path.name.startswith(".")
    is_excel_lock_file = path.name.startswith("~$")
    # A link to a folder could lead in a circle.
    return is_hidden or is_excel_lock_file or (path.is_symlink() and path.is_dir())
