"""Carry a fleet's settings file into a backup and out of it, without the settings that say where it is."""

import os
from pathlib import Path

import tomlkit
from tomlkit.exceptions import TOMLKitError

from packsight_ingest.store.location import SETTINGS_FILE, Location
from packsight_models.protocol.errors import InputError, StorageError

_ORIGINAL_FILE = "packsight.original.toml"
"""A backup's exact copy of the settings file, if that named a database or a bucket."""


def back_up_settings(root: Path, backup: Path) -> None:
    """Copy the settings of the fleet in `root`, if it has any.

    The backup's own settings name no database or bucket, since opening it would then open the live fleet.
    """
    settings = _read(root / SETTINGS_FILE)
    if settings is None:
        return
    if location_names := settings.keys() & Location.model_fields.keys():
        _write_private(backup / _ORIGINAL_FILE, settings.as_string())
        for name in location_names:
            del settings[name]
    _write_private(backup / SETTINGS_FILE, settings.as_string())


def restore_settings(backup: Path, root: Path) -> None:
    """Give the fleet in `root` those of a backup's settings that it does not set itself."""
    backed_up = _read(backup / SETTINGS_FILE)
    if backed_up is None:
        return
    for name in backed_up.keys() & Location.model_fields.keys():
        del backed_up[name]
    settings = _read(root / SETTINGS_FILE) or backed_up
    for name in [name for name in backed_up if name not in settings]:
        settings[name] = backed_up[name]
    _write_private(root / SETTINGS_FILE, settings.as_string())


def _read(path: Path) -> tomlkit.TOMLDocument | None:
    try:
        return tomlkit.parse(path.read_text(encoding="utf-8")) if path.is_file() else None
    except (OSError, ValueError, TOMLKitError) as error:
        raise InputError(f"{path} cannot be read ({error}). Correct it.") from error


def _write_private(path: Path, text: str) -> None:
    """Write a file whole, for its owner alone, since settings may hold passwords."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(descriptor)
        draft.replace(path)
    except OSError as error:
        raise StorageError(f"{path} cannot be written: {error.strerror}. Check its folder.") from error
