"""List and fetch the files of a watched folder or bucket prefix. Neither is ever written to.

Both kinds have the same methods, and both fail with OSError.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import ClassVar

from packsight_ingest.store.segments.backends import BucketBackend

_UNFINISHED_PREFIXES = (".", "~$")
_UNFINISHED_SUFFIXES = (".crdownload", ".filepart", ".part", ".partial", ".tmp")
"""Copying tools and browsers give such a name to a file until it is whole."""


@dataclass(frozen=True)
class WatchedFolder:
    root: Path
    fleet_folder: Path
    """This is passed over, should it lie inside the watched folder."""
    shows_unfinished_files: ClassVar[bool] = True

    def __str__(self) -> str:
        return str(self.root)

    def versions(self) -> dict[str, str]:
        """Return each file's path below the folder, with a text that changes whenever the file does."""
        # os.walk hides the reason why it cannot read a folder.
        os.scandir(self.root).close()
        versions = {}
        for parent, folder_names, file_names in os.walk(self.root):
            folder_names[:] = [name for name in folder_names if Path(parent, name) != self.fleet_folder]
            for path in (Path(parent, name) for name in file_names):
                name = path.relative_to(self.root).as_posix()
                # A link could lead to a file that whoever fills the folder may not read.
                if _has_finished_name(name) and not path.is_symlink():
                    with suppress(FileNotFoundError):
                        status = path.stat()
                        versions[name] = f"{status.st_size}:{status.st_mtime_ns}"
        return versions

    @contextmanager
    def local_file(self, name: str) -> Iterator[Path]:
        yield self.root / name


@dataclass(frozen=True)
class WatchedBucket:
    bucket: BucketBackend
    shows_unfinished_files: ClassVar[bool] = False

    def __str__(self) -> str:
        return self.bucket.url

    def versions(self) -> dict[str, str]:
        return {key: version for key, version in self.bucket.list_files().items() if _has_finished_name(key)}

    @contextmanager
    def local_file(self, name: str) -> Iterator[Path]:
        """Provide a copy under the same name, since a name may give the date or the vehicle."""
        with tempfile.TemporaryDirectory(prefix="packsight-") as folder:
            path = Path(folder, PurePosixPath(name).name)
            self.bucket.download(name, path)
            yield path


WatchedFiles = WatchedFolder | WatchedBucket


def _has_finished_name(name: str) -> bool:
    is_hidden = any(part.startswith(_UNFINISHED_PREFIXES) for part in PurePosixPath(name).parts)
    return not is_hidden and not name.lower().endswith(_UNFINISHED_SUFFIXES)
