"""Import each finished file of a watched folder once, and keep the reason for each that is refused."""

import hashlib
import logging
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from packsight_compute.feeds.ledger import ItemState, new_item, record_feed_state, storable
from packsight_compute.feeds.watched_files import WatchedBucket, WatchedFiles, WatchedFolder
from packsight_compute.jobs.uploads import UploadOptions
from packsight_compute.runtime.settings import Settings
from packsight_ingest.formats import Format, builtin_formats, load_format
from packsight_ingest.importing import ImportOptions, import_files
from packsight_ingest.importing.listing import ListedFile
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.feed_items import FeedItemRow
from packsight_ingest.store.segments.backends import BucketBackend
from packsight_models.protocol.errors import InputError, StorageError

log = logging.getLogger("packsight.watch")

_MAX_ATTEMPTS = 3
"""A file whose import was begun this often and never ended may be what kills the process. A judgement."""


class _Sighting(NamedTuple):
    version: str
    first_seen_s: float
    """By `time.monotonic`. A file's own time cannot tell, since a copy may keep the original's."""


def watched_files(root: Path, settings: Settings) -> WatchedFiles:
    """Return the place that `watch_folder` names, or raise InputError if it cannot be watched."""
    place = settings.watch_folder
    if not place:
        raise InputError("No folder is to be watched. Name one in the setting watch_folder.")
    if place.startswith("s3://"):
        prefix = place.rstrip("/")
        if f"{settings.bucket_url}/".startswith(f"{prefix}/"):
            raise InputError("The setting watch_folder holds the fleet's own files. Give another prefix.")
        return WatchedBucket(BucketBackend(prefix))
    folder = (root / place).resolve()
    if "://" in place or folder == root.resolve():
        raise InputError(
            "The setting watch_folder is a folder other than the fleet's, or s3://bucket/prefix."
        )
    return WatchedFolder(folder, root.resolve())


def load_feed_format(root: Path, name_or_path: str) -> Format:
    """Load a format that a setting names. A mapping's path is relative to the fleet's folder."""
    return load_format(name_or_path if name_or_path in builtin_formats() else root / name_or_path)


def watch_options(root: Path, settings: Settings) -> ImportOptions:
    """Return the options of the imports, or raise InputError if the setting `watch_options` is wrong."""
    stated = {name.replace("-", "_"): value for name, value in settings.watch_options.items()}
    format_name = stated.pop("format", None)
    try:
        options = UploadOptions.model_validate(stated).for_import()
        return replace(options, format=load_feed_format(root, str(format_name))) if format_name else options
    except ValidationError as error:
        first_error = error.errors()[0]
        cause = f"{first_error['loc'][0]}: {first_error['msg']}."
    except InputError as error:
        cause = str(error)
    raise InputError(f"The setting watch_options is wrong: {cause}")


class Watcher:
    """Watches for one fleet. A second one at the same time would only import some files twice, harmlessly.

    Raises:
        InputError: A setting is wrong.
    """

    def __init__(self, store: Store, settings: Settings) -> None:
        self._store = store
        self._settings = settings
        self._files = watched_files(store.root, settings)
        self._source = storable(str(self._files))
        self._options = watch_options(store.root, settings)
        self._options_hash = hashlib.sha256(repr(self._options).encode()).hexdigest()[:12]
        self._settle_s = settings.watch_settle_s if self._files.shows_unfinished_files else 0.0
        self._sightings: dict[str, _Sighting] = {}
        self._items = {item.name: item for item in store.feed_items.of_source(self._source) if item.name}
        self._problem: str | None = "It has not been searched yet."

    def run(self) -> None:
        """Search the folder again and again, without end."""
        while True:
            self.poll()
            time.sleep(self._settings.watch_every_s)

    def poll(self) -> None:
        """Search the folder once, and import what has become due. What fails for the moment waits."""
        try:
            versions = self._files.versions()
            self._note_removed(versions)
            for name in self._finished_names(versions):
                self._import_if_due(name, versions[name])
        except OSError as error:
            self._set_problem(f"It cannot be read: {error.strerror}.")
        except StorageError as error:
            self._set_problem(str(error))
        else:
            self._set_problem(None)

    def _finished_names(self, versions: dict[str, str]) -> list[str]:
        """Return the files that have stayed unchanged for long enough, in order of name."""
        now_s = time.monotonic()
        sightings = {}
        for name, version in versions.items():
            earlier = self._sightings.get(name)
            sightings[name] = earlier if earlier and earlier.version == version else _Sighting(version, now_s)
        self._sightings = sightings
        return sorted(name for name in sightings if now_s - sightings[name].first_seen_s >= self._settle_s)

    def _note_removed(self, versions: dict[str, str]) -> None:
        present = set(map(storable, versions))
        for item in list(self._items.values()):
            if item.state == ItemState.REFUSED and item.name not in present:
                self._save(replace(item, state=ItemState.REMOVED.value))

    def _import_if_due(self, name: str, version: str) -> None:
        # A refusal holds only for the options that it was made with, so that correcting them is enough.
        tried_version = f"{version} {self._options_hash}"
        earlier = self._items.get(storable(name))
        settled = ((ItemState.IMPORTED, version), (ItemState.REFUSED, tried_version))
        if earlier and (earlier.state, earlier.version) in settled:
            return
        was_cut_off = earlier and (earlier.state, earlier.version) == (ItemState.IMPORTING, tried_version)
        attempts = earlier.attempts if earlier and was_cut_off else 0
        begun = new_item(self._source, name, tried_version, ItemState.IMPORTING)
        self._save(replace(begun, attempts=attempts + 1))
        try:
            if attempts >= _MAX_ATTEMPTS:
                raise InputError(f"Its import was begun {attempts} times and never ended. Split the file.")
            report = self._import(name)
        except InputError as error:
            log.warning("A file was refused", extra={"file": storable(name), "reason": storable(str(error))})
            self._save(new_item(self._source, name, tried_version, ItemState.REFUSED, str(error)))
        except (OSError, StorageError, SystemExit):
            # None of these is the file's fault, so the attempt does not count.
            self._save(replace(begun, attempts=attempts))
            raise
        else:
            log.info("A file was imported", extra={"file": storable(name)})
            self._save(new_item(self._source, name, version, ItemState.IMPORTED, report))

    def _import(self, name: str) -> str:
        """Import one file, and return the report. Both it and any error call the file by its `name`."""
        with self._files.local_file(name) as path:
            try:
                report = import_files(self._store, [path], self._options_for(name))
            except InputError as error:
                raise InputError(str(error).replace(str(path), name)) from error
            except (OSError, StorageError):
                raise
            # One odd file must not keep all the later ones waiting.
            except Exception as error:
                log.exception("An import failed", extra={"file": storable(name)})
                raise InputError(f"Its import failed with {error!r}. The log has the details.") from error
            return str(report).replace(str(path), name)

    def _options_for(self, name: str) -> ImportOptions:
        if self._options.vehicle_from != "folder":
            return self._options
        try:
            # The watched folder's own name is no vehicle's, so it stands as the root.
            vehicle_id = ListedFile(Path("/", name), named_path=Path("/")).vehicle_id("folder")
        except InputError:
            raise InputError(
                "It is in no vehicle's folder. Move it into one named after its vehicle."
            ) from None
        return replace(self._options, vehicle=vehicle_id, vehicle_from=None)

    def _save(self, item: FeedItemRow) -> None:
        self._store.feed_items.replace(item)
        self._items[item.name] = item

    def _set_problem(self, problem: str | None) -> None:
        if problem == self._problem:
            return
        if problem:
            log.warning("The watched folder is failing", extra={"folder": self._source, "reason": problem})
        with suppress(StorageError):
            record_feed_state(self._store, self._source, problem)
            self._problem = problem
