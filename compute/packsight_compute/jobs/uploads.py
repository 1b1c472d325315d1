"""A file that was uploaded: kept with the fleet until its import job has ended."""

import re
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from packsight_compute.jobs.ledger import Job, submit
from packsight_ingest.formats import CurrentSign, DateOrder, Format, builtin_formats
from packsight_ingest.importing import ImportOptions, import_files
from packsight_ingest.importing.options import parse_units
from packsight_ingest.readers import TableOptions
from packsight_ingest.store import Store, check_vehicle_id
from packsight_models.protocol.errors import InputError, NotFound, StorageError
from packsight_models.protocol.nameplate import Chemistry, PackSpec

_HELD_S = 86400


class UploadOptions(BaseModel):
    """As those of `packsight import`. A format is a built-in one's name, and never a path."""

    model_config = ConfigDict(frozen=True, extra="forbid", str_max_length=200)

    name: str = Field("upload", description="The file's name, for messages.")
    vehicle: str | None = None
    rated_ah: float | None = None
    chemistry: Chemistry | None = None
    series: int | None = None
    pack_type: str | None = None
    format: str | None = None
    timezone: str | None = None
    year: int | None = Field(None, ge=1990, le=2100)
    start: str | None = None
    date_order: DateOrder | None = None
    current_sign: CurrentSign | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | None = None
    unit: str | None = Field(None, description="Such as `voltage_v=mV,bms_soc=percent`.")

    def for_import(self) -> ImportOptions:
        if self.format not in (None, *builtin_formats()):
            raise InputError(f"The format is one of {', '.join(builtin_formats())}.")
        if self.vehicle is not None:
            check_vehicle_id(self.vehicle)
        spec, table = (
            PackSpec(self.rated_ah, self.chemistry, self.series, self.pack_type),
            TableOptions(self.encoding, self.decimal, self.sheet),
        )
        return ImportOptions(
            self.vehicle,
            spec,
            self.format,
            self.timezone,
            self.year,
            self.start,
            self.date_order,
            self.current_sign,
            table,
            parse_units(self.unit.split(",") if self.unit else ()),
        )


def queue_import(
    store: Store, content: bytes, options: UploadOptions, by: str, mapping: Format | None = None
) -> Job:
    options.for_import()
    arguments: dict[str, Any] = {"options": options.model_dump(mode="json", exclude_none=True)}
    arguments |= {"mapping": mapping.model_dump(mode="json", exclude_defaults=True)} if mapping else {}
    return submit(store, "import", arguments | {"upload": _kept(store, "waiting", content)}, by)


def stage_upload(store: Store, content: bytes) -> str:
    """Keep a file for a day, to be looked at before it is imported. Gives the key to it."""
    with suppress(OSError):
        for group, touched_s in store.backend.touched_s("uploads").items():
            if group.startswith("uploads/held/") and touched_s < time.time() - _HELD_S:
                store.backend.delete(group)
    return _kept(store, "held", content).rpartition("/")[2]


@contextmanager
def staged_upload(store: Store, key: str) -> Iterator[Path]:
    if not (re.fullmatch("[0-9a-f]{32}", key) and (kept := store.backend.read(f"uploads/held/{key}"))):
        raise NotFound("That file is no longer kept. Drop it again.")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "file")).write_bytes(kept["file"])
        yield path


def _kept(store: Store, shelf: str, content: bytes) -> str:
    group = f"uploads/{shelf}/{uuid.uuid4().hex}"
    try:
        store.backend.write(group, {"file": content})
    except OSError as error:
        store.backend.delete(group)
        raise StorageError(f"The file cannot be kept in {store.backend}: {error.strerror}.") from error
    return group


def import_upload(
    store: Store,
    progress: Callable[[float], None],
    upload: str,
    options: dict[str, Any],
    mapping: dict[str, Any] | None = None,
) -> str:
    given = UploadOptions.model_validate(options)
    chosen = replace(given.for_import(), format=Format.model_validate(mapping) if mapping else given.format)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "file")).write_bytes(store.backend.read(upload)["file"])
        try:
            return str(import_files(store, [path], chosen, progress)).replace(str(path), given.name)
        except InputError as error:
            raise InputError(str(error).replace(str(path), given.name)) from error
