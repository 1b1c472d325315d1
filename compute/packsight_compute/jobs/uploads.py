"""Keep an uploaded file with the fleet until its import job has ended, and import it."""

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
from packsight_ingest.formats.mapping import INFER
from packsight_ingest.importing import ImportOptions, import_files
from packsight_ingest.importing.options import VehicleFrom, parse_assignments
from packsight_ingest.readers import TableOptions
from packsight_ingest.store import Store, check_vehicle_id
from packsight_models.protocol.errors import InputError, NotFound, StorageError
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.protocol.timestamps import DAY_S

_STAGED_FOLDER = "uploads/held"
"""Holds the files that a user is previewing."""
_QUEUED_FOLDER = "uploads/waiting"
"""Holds the files whose import jobs have not ended."""
_STAGED_LIFETIME_S = DAY_S
"""Chosen by judgement."""
_MAX_NAME_BYTES = 255
"""The longest name that common file systems allow."""


class UploadOptions(BaseModel):
    """The options of `packsight import`. A format is a built-in one's name, and never a path."""

    model_config = ConfigDict(frozen=True, extra="forbid", str_max_length=200)

    name: str = Field(
        "upload", description="The file's name, for messages and for the date that it may hold."
    )
    vehicle: str | None = Field(None, description="The vehicle's id, unless the file has a vehicle column.")
    vehicle_from: VehicleFrom | None = Field(
        None, description="Names each file's vehicle after the file, or after its folder in a zip archive."
    )
    rated_ah: float | None = Field(
        None, description="The pack's rated capacity in Ah, which is the baseline of SoH."
    )
    chemistry: Chemistry | None = Field(None, description="The cells' chemistry.")
    series: int | None = Field(None, description="The number of cells in series.")
    pack_type: str | None = Field(
        None, description="The name of the pack type. Vehicles of one type share a cell profile."
    )
    format: str | None = Field(
        None, description="The name of a built-in format, or `infer`. Without it, the content decides."
    )
    timezone: str | None = Field(
        None, description="The zone of times that name none, such as `Europe/London`."
    )
    year: int | None = Field(None, ge=1990, le=2100, description="The year of times that have none.")
    start: str | None = Field(
        None, description="The time at which times that count from zero begin, in ISO 8601."
    )
    date_order: DateOrder | None = Field(
        None, description="The order of day, month and year in dates such as 01/02/2024."
    )
    current_sign: CurrentSign | None = Field(
        None, description="The file's sign of current, if it is not the format's."
    )
    decimal: Literal["point", "comma"] | None = Field(
        None, description="The decimal mark, for numbers such as 1,234."
    )
    encoding: str | None = Field(None, description="The text encoding, such as `cp1252` or `gbk`.")
    sheet: str | None = Field(None, description="The workbook's sheet to read.")
    unit: str | None = Field(None, description="Such as `voltage_v=mV,bms_soc=percent`.")
    column: list[str] | None = Field(
        None, description="The column of a signal, such as `current_a=Amps`. Repeatable."
    )
    merge_rows: bool = Field(
        False,
        description="Whether to keep the last of the rows that share a time, even if most rows are lost.",
    )

    def for_import(self) -> ImportOptions:
        """Convert to the importer's options, or raise `InputError` if one is wrong."""
        if self.format not in (None, INFER, *builtin_formats()):
            raise InputError(f"The format is one of {', '.join(builtin_formats())}, or {INFER}.")
        if self.vehicle is not None:
            check_vehicle_id(self.vehicle)
        spec = PackSpec(
            rated_ah=self.rated_ah, chemistry=self.chemistry, series=self.series, pack_type=self.pack_type
        )
        return ImportOptions(
            vehicle=self.vehicle,
            spec=spec,
            format=self.format,
            year=self.year,
            start=self.start,
            current_sign=self.current_sign,
            table=TableOptions(
                encoding=self.encoding,
                decimal=self.decimal,
                sheet=self.sheet,
                timezone=self.timezone,
                date_order=self.date_order,
            ),
            units=parse_assignments(self.unit.split(",") if self.unit else (), "--unit"),
            columns=parse_assignments(self.column or (), "--column"),
            vehicle_from=self.vehicle_from,
            merge_rows=self.merge_rows,
        )


def queue_import(store: Store, content: bytes, options: UploadOptions, by: str) -> Job:
    """Keep a file, and submit the job that imports it in the name of the user `by`.

    Raises:
        InputError: An option is wrong.
        StorageError: The file cannot be kept.
    """
    options.for_import()  # This refuses wrong options before anything is stored.
    arguments: dict[str, Any] = {"options": options.model_dump(mode="json", exclude_defaults=True)}
    key = _save_upload(store, _QUEUED_FOLDER, content)
    arguments["upload"] = f"{_QUEUED_FOLDER}/{key}"
    return submit(store, "import", arguments, by)


def stage_upload(store: Store, content: bytes) -> str:
    """Keep a file for a day, to be previewed before it is imported, and return its key."""
    with suppress(OSError):
        _delete_expired_uploads(store)
    return _save_upload(store, _STAGED_FOLDER, content)


@contextmanager
def staged_upload(store: Store, key: str, name: str) -> Iterator[Path]:
    """Yield a temporary copy of the file that `stage_upload` kept, under its name, or raise `NotFound`."""
    # The key comes from a browser, and must not lead to any other path.
    is_key = re.fullmatch("[0-9a-f]{32}", key)
    files = store.backend.read(f"{_STAGED_FOLDER}/{key}") if is_key else None
    if not files:
        raise NotFound("That file is no longer kept. Drop it again.")
    with _temporary_file(files["file"], name) as path:
        yield path


def import_upload(
    store: Store,
    progress: Callable[[float], None],
    upload: str,
    options: dict[str, Any],
    mapping: dict[str, Any] | None = None,
) -> str:
    """Import a file, given the job's arguments that `queue_import` stored, and return the import's report.

    Only a job that an earlier release queued has a `mapping`.
    """
    upload_options = UploadOptions.model_validate(options)
    import_options = upload_options.for_import()
    if mapping:
        import_options = replace(import_options, format=Format.model_validate(mapping))
    with _temporary_file(store.backend.read(upload)["file"], upload_options.name) as path:
        try:
            report = import_files(store, [path], import_options, progress)
        except InputError as error:
            raise InputError(without_temporary_path(str(error), path, upload_options.name)) from error
        return without_temporary_path(str(report), path, upload_options.name)


def without_temporary_path(message: str, path: Path, name: str) -> str:
    """Make a message call a file by the name that the user knows, and not by its temporary copy's path."""
    return message.replace(str(path), name)


def _save_upload(store: Store, folder: str, content: bytes) -> str:
    key = uuid.uuid4().hex
    path = f"{folder}/{key}"
    try:
        store.backend.write(path, {"file": content})
    except OSError as error:
        store.backend.delete(path)
        raise StorageError(f"The file cannot be kept in {store.backend}: {error.strerror}.") from error
    return key


def _delete_expired_uploads(store: Store) -> None:
    for path, touched_s in store.backend.touched_s("uploads").items():
        if path.startswith(f"{_STAGED_FOLDER}/") and touched_s < time.time() - _STAGED_LIFETIME_S:
            store.backend.delete(path)


@contextmanager
def _temporary_file(content: bytes, name: str) -> Iterator[Path]:
    """Write an upload under the last part of its name, in which the importer may find a date or a vehicle."""
    last_part = re.split(r"[/\\]", name)[-1]
    safe_name = "".join(filter(str.isprintable, last_part)).lstrip(".")
    safe_name = safe_name.encode(errors="ignore")[-_MAX_NAME_BYTES:].decode(errors="ignore")
    with tempfile.TemporaryDirectory() as folder:
        # The folder's random name must not pass for a date or for a vehicle.
        path = Path(folder, "upload", safe_name or "upload")
        path.parent.mkdir()
        path.write_bytes(content)
        yield path
