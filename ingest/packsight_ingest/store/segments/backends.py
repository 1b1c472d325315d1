"""Where groups of files are kept: a folder, or an S3-compatible bucket. Both fail with OSError."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

_TOUCHED = ".touched"


class BackendUnreachable(OSError):
    """The bucket does not answer or refuses us, which says nothing of what is in it."""


@dataclass(frozen=True)
class FolderBackend:
    root: Path
    advice: ClassVar[str] = "Free some space or check its permissions"

    def __str__(self) -> str:
        return str(self.root)

    def write(self, group: str, contents: Mapping[str, bytes]) -> None:
        """Durably."""
        written: dict[Path, None] = {}
        for key, data in contents.items():
            path = self.root / group / key
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
            written |= dict.fromkeys([path, path.parent])
        for path in (*written, *(self.root / parent for parent in Path(group).parents)):
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def read(self, group: str) -> dict[str, bytes]:
        top = self.root / group
        return {p.relative_to(top).as_posix(): p.read_bytes() for p in top.rglob("*") if p.is_file()}

    def get(self, key: str) -> bytes:
        return (self.root / key).read_bytes()

    def touch(self, group: str) -> None:
        os.utime(self.root / group)

    def delete(self, group: str) -> None:
        shutil.rmtree(self.root / group, ignore_errors=True)

    def touched_s(self, kind: str) -> dict[str, float]:
        """When each group, two levels below `kind`, was last written or touched."""
        found = {}
        for path in self.root.glob(f"{kind}/*/*"):
            with suppress(FileNotFoundError):
                found[path.relative_to(self.root).as_posix()] = path.stat().st_mtime
        return found


@dataclass(frozen=True)
class BucketBackend:
    """The endpoint and the credentials come from the usual AWS_ variables."""

    url: str
    advice: ClassVar[str] = "Check that the bucket can be reached, and the AWS_ variables"

    def __str__(self) -> str:
        return self.url

    def write(self, group: str, contents: Mapping[str, bytes]) -> None:
        with _as_os_error():
            for key, data in contents.items():
                _client(self.url).put(f"{group}/{key}", data)

    def read(self, group: str) -> dict[str, bytes]:
        with _as_os_error():
            keys = [item["path"] for item in self._listed(group) if not item["path"].endswith(_TOUCHED)]
            return {key[len(group) + 1 :]: self.get(key) for key in keys}

    def get(self, key: str) -> bytes:
        with _as_os_error():
            return bytes(_client(self.url).get(key).bytes())

    def touch(self, group: str) -> None:
        with _as_os_error():
            _client(self.url).head(f"{group}/zarr.json")
            _client(self.url).put(f"{group}/{_TOUCHED}", b"")

    def delete(self, group: str) -> None:
        with suppress(OSError), _as_os_error():
            for item in self._listed(group):
                _client(self.url).delete(item["path"])

    def touched_s(self, kind: str) -> dict[str, float]:
        found: dict[str, float] = {}
        with _as_os_error():
            for item in self._listed(kind):
                group = "/".join(item["path"].split("/")[:3])
                found[group] = max(found.get(group, 0.0), item["last_modified"].timestamp())
        return found

    def _listed(self, prefix: str) -> Iterator[Any]:
        for page in _client(self.url).list(prefix):
            yield from page


StorageBackend = FolderBackend | BucketBackend


@cache
def _client(url: str) -> Any:
    from obstore.store import S3Store

    return S3Store.from_url(url, retry_config={"max_retries": 4, "retry_timeout": timedelta(seconds=30)})


@contextmanager
def _as_os_error() -> Iterator[None]:
    from obstore.exceptions import BaseError, NotFoundError

    try:
        yield
    except BaseError as error:
        kind = FileNotFoundError if isinstance(error, NotFoundError) else BackendUnreachable
        raise kind(0, str(error).splitlines()[0][:300]) from error
