"""Pair a catalog with one folder or bucket, so that no catalog writes or sweeps among another's files.

The fleet's id is kept in both. A storage with no id is claimed by the first catalog that it can belong to.
"""

import json
from contextlib import suppress
from dataclasses import dataclass

from packsight_ingest.store.catalog.database import Catalog
from packsight_ingest.store.catalog.identity import IdentityRepository, IdentityRow, IdentityState
from packsight_ingest.store.catalog.segments import SegmentRepository
from packsight_ingest.store.segments.backends import FolderBackend, StorageBackend
from packsight_ingest.store.segments.files import SegmentFiles
from packsight_models.protocol.errors import Conflict, Unavailable

_GROUP = "identity"
_FILE = "fleet.json"
_FORMAT_VERSION = 1


class WrongStorage(Unavailable):
    """The folder or the bucket answers, but has none of the catalog's files. Its name may be mistyped."""


@dataclass(frozen=True)
class StorageIdentity:
    """What the identity file in a folder or a bucket says."""

    fleet_id: str
    spared_paths: frozenset[str]
    """The groups that were there, unlisted, when it was claimed. They may be another catalog's."""


class FleetIdentity:
    """Checks that a catalog and a storage are the two halves of one fleet."""

    def __init__(self, catalog: Catalog, files: SegmentFiles) -> None:
        self._catalog = catalog
        self._files = files
        self._identities = IdentityRepository(catalog)
        self._segments = SegmentRepository(catalog)

    def check_on_opening(self) -> None:
        """Refuse another fleet's storage early. Results can still be read if the storage is missing or down.

        Raises:
            Conflict: The storage is another fleet's.
        """
        identity = self._identities.get()
        backend = self._files.backend
        with suppress(Unavailable):
            if identity.state is IdentityState.NEW:
                self.confirm()
            elif isinstance(backend, FolderBackend):
                # A bucket that is down takes long to give up on, so only writers ask it.
                in_storage = _read_identity(backend)
                if in_storage and in_storage.fleet_id != identity.id:
                    raise another_fleet(backend, str(self._catalog))

    def confirm(self) -> StorageIdentity:
        """Make sure that the storage is this catalog's, and claim it if it has no identity yet.

        Raises:
            Conflict: The storage is another fleet's.
            Unavailable: The storage does not answer, or has none of the catalog's files.
        """
        identity = self._identities.get()
        in_storage = _read_identity(self._files.backend) or self._claim(identity)
        if in_storage.fleet_id != identity.id:
            raise another_fleet(self._files.backend, str(self._catalog))
        if identity.state is not IdentityState.PAIRED:
            self._identities.mark_paired()
        return in_storage

    def _claim(self, identity: IdentityRow) -> StorageIdentity:
        backend = self._files.backend
        with self._catalog.writing():
            # Another process may have claimed it while this one waited for the lock.
            if in_storage := _read_identity(backend):
                return in_storage
            listed = self._segments.listed_paths()
            try:
                present = self._files.present_paths()
            except Unavailable as error:
                # The storage has just answered, so the likely cause is a bucket that does not exist.
                raise WrongStorage(str(error)) from error
            if listed and not listed & present:
                raise WrongStorage(
                    f"{backend} has none of the telemetry that the catalog {self._catalog} lists. "
                    "Check the setting bucket_url and the fleet's folder, or restore a backup."
                )
            # An older catalog that lists nothing may have left files behind. No other catalog can have.
            if present and not listed and identity.state is not IdentityState.MIGRATED:
                raise another_fleet(backend, str(self._catalog))
            claimed = StorageIdentity(identity.id, frozenset(present - listed))
            _write_identity(backend, claimed)
        return claimed


def holds_a_fleet(files: SegmentFiles) -> bool:
    """Tell whether a storage is seen to hold a fleet's identity or its files."""
    try:
        return bool(_read_identity(files.backend) or files.present_paths())
    except Unavailable:
        return False


def _read_identity(backend: StorageBackend) -> StorageIdentity | None:
    """Return a storage's identity. A file that was cut short counts as none, and is then written again."""
    try:
        document = json.loads(backend.get(f"{_GROUP}/{_FILE}"))
        return StorageIdentity(document["fleet"], frozenset(document["spared"]))
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    except OSError as error:
        raise Unavailable(f"Cannot read from {backend}: {error.strerror}. {backend.advice}.") from error


def _write_identity(backend: StorageBackend, identity: StorageIdentity) -> None:
    spared = sorted(identity.spared_paths)
    document = {"version": _FORMAT_VERSION, "fleet": identity.fleet_id, "spared": spared}
    try:
        backend.write(_GROUP, {_FILE: json.dumps(document).encode()})
    except OSError as error:
        raise Unavailable(f"Cannot write in {backend}: {error.strerror}. {backend.advice}.") from error


def another_fleet(backend: StorageBackend, catalog_name: str) -> Conflict:
    """Return the error that refuses a catalog the use of a storage."""
    return Conflict(
        f"{backend} holds the files of a fleet whose catalog is not {catalog_name}, so nothing was changed. "
        "Set database_url (PACKSIGHT_DATABASE_URL) to that fleet's database, or give this fleet a folder "
        "or a bucket prefix of its own."
    )
