"""Keep groups of files in a folder or in an S3-compatible bucket.

A group is a path such as `telemetry/VEHICLE/NAME.zarr`, whose files are written and deleted together.
Both backends have the same methods, and both fail with OSError.
"""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

_TOUCH_MARKER = ".touched"
"""An empty object whose age stands for its group's, since a bucket cannot change an object's time."""

_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
"""The names under which the S3 client looks for its endpoint."""
_FALSE_WORDS = ("false", "0", "no", "n", "off")


class BackendUnreachable(OSError):
    """The bucket does not answer or refuses us, which says nothing of what is in it."""


@dataclass(frozen=True)
class FolderBackend:
    """Groups as folders on a disk."""

    root: Path
    advice: ClassVar[str] = "Free some space or check its permissions"

    def __str__(self) -> str:
        return str(self.root)

    def write(self, group: str, contents: Mapping[str, bytes]) -> None:
        """Write a group's files, and return once they would survive a power cut."""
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
        """Return all of a group's files by name."""
        folder = self.root / group
        files = (path for path in folder.rglob("*") if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}

    def get(self, key: str) -> bytes:
        """Return one file, named by its group and its name in the group."""
        return (self.root / key).read_bytes()

    def touch(self, group: str) -> None:
        """Set the time that `touched_s` gives for a group to the present."""
        os.utime(self.root / group)

    def delete(self, group: str) -> None:
        """Delete a group as far as possible. What remains is deleted by a later sweep."""
        shutil.rmtree(self.root / group, ignore_errors=True)

    def touched_s(self, kind: str) -> dict[str, float]:
        """Return the Unix time at which each group, two levels below `kind`, was last written or touched."""
        times_s = {}
        for path in self.root.glob(f"{kind}/*/*"):
            with suppress(FileNotFoundError):
                times_s[path.relative_to(self.root).as_posix()] = path.stat().st_mtime
        return times_s


@dataclass(frozen=True)
class BucketBackend:
    """Groups as prefixes in a bucket. The endpoint and the credentials come from the usual AWS_ variables."""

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
            keys = [
                item["path"] for item in self._list_objects(group) if not item["path"].endswith(_TOUCH_MARKER)
            ]
            return {key[len(group) + 1 :]: self.get(key) for key in keys}

    def get(self, key: str) -> bytes:
        with _as_os_error():
            return bytes(_client(self.url).get(key).bytes())

    def touch(self, group: str) -> None:
        with _as_os_error():
            _client(self.url).head(f"{group}/zarr.json")
            _client(self.url).put(f"{group}/{_TOUCH_MARKER}", b"")

    def delete(self, group: str) -> None:
        with suppress(OSError), _as_os_error():
            for item in self._list_objects(group):
                _client(self.url).delete(item["path"])

    def touched_s(self, kind: str) -> dict[str, float]:
        times_s: dict[str, float] = {}
        with _as_os_error():
            for item in self._list_objects(kind):
                group = "/".join(item["path"].split("/")[:3])
                times_s[group] = max(times_s.get(group, 0.0), item["last_modified"].timestamp())
        return times_s

    def list_files(self) -> dict[str, str]:
        """Return every object's key, with a text that changes whenever the object does."""
        with _as_os_error():
            return {item["path"]: f"{item['size']}:{item['e_tag']}" for item in self._list_objects("")}

    def download(self, key: str, path: Path) -> None:
        """Copy an object of any size into a file."""
        with _as_os_error(), path.open("wb") as file:
            file.writelines(_client(self.url).get(key).stream())

    def _list_objects(self, prefix: str) -> Iterator[Any]:
        for page in _client(self.url).list(prefix):
            yield from page


StorageBackend = FolderBackend | BucketBackend


@cache
def _client(url: str) -> Any:
    from obstore.store import S3Store

    return S3Store.from_url(
        url,
        client_options={"allow_http": True} if _has_plain_http_endpoint() else None,
        retry_config={"max_retries": 4, "retry_timeout": timedelta(seconds=30)},
    )


def _has_plain_http_endpoint() -> bool:
    """Tell whether the operator has named an http:// endpoint, which the client refuses unless it is told.

    Raises:
        BackendUnreachable: The endpoint cannot be used. The client would say only "builder error".
    """
    endpoints = {name: os.environ[name].lower() for name in _ENDPOINT_VARIABLES if os.environ.get(name)}
    for name, endpoint in endpoints.items():
        if not endpoint.startswith(("http://", "https://")):
            raise BackendUnreachable(0, f"{name} must begin with https:// or http://")
    is_plain = any(endpoint.startswith("http://") for endpoint in endpoints.values())
    if is_plain and os.environ.get("AWS_ALLOW_HTTP", "").lower() in _FALSE_WORDS:
        raise BackendUnreachable(0, "the endpoint is plain http, which AWS_ALLOW_HTTP forbids")
    return is_plain


@contextmanager
def _as_os_error() -> Iterator[None]:
    """Raise the S3 client's errors as the OSErrors that a folder would raise."""
    from obstore.exceptions import BaseError, NotFoundError

    try:
        yield
    except BaseError as error:
        error_type = FileNotFoundError if isinstance(error, NotFoundError) else BackendUnreachable
        raise error_type(0, str(error).splitlines()[0][:300]) from error
