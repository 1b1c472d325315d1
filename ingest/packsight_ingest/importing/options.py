"""What a user can state about the files of one import."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import get_args

from packsight_ingest.formats import CurrentSign, DateOrder, Format
from packsight_ingest.tables import TableOptions
from packsight_ingest.tables.sheet import DecimalMark
from packsight_models.errors import InputError
from packsight_models.specs import PackSpec


@dataclass(frozen=True)
class ImportOptions:
    vehicle: str | None = None
    spec: PackSpec = field(default_factory=PackSpec)
    format: str | Path | Format | None = None
    timezone: str | None = None
    year: int | None = None
    start: str | None = None
    date_order: DateOrder | None = None
    current_sign: CurrentSign | None = None
    table: TableOptions = field(default_factory=TableOptions)

    def __post_init__(self) -> None:
        choices = (
            (self.date_order, DateOrder),
            (self.current_sign, CurrentSign),
            (self.table.decimal, DecimalMark),
        )
        for given, allowed in choices:
            if given not in (None, *get_args(allowed)):
                raise InputError(f"{given!r} is not one of {', '.join(get_args(allowed))}.")
