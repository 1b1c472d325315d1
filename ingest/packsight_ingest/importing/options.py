"""What a user can state about the files of one import."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import get_args

from packsight_ingest.formats import CurrentSign, DateOrder, Format
from packsight_ingest.formats.units import unit_name, units_of
from packsight_ingest.readers import TableOptions
from packsight_ingest.readers.sheet import DecimalMark
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.signals import SIGNALS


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
    units: Mapping[str, str] = field(default_factory=dict)
    """By signal, over all that the format or the file says."""

    def __post_init__(self) -> None:
        choices = (
            (self.date_order, DateOrder),
            (self.current_sign, CurrentSign),
            (self.table.decimal, DecimalMark),
        )
        for given, allowed in choices:
            if given not in (None, *get_args(allowed)):
                raise InputError(f"{given!r} is not one of {', '.join(get_args(allowed))}.")
        for name, unit in self.units.items():
            if name not in SIGNALS:
                raise InputError(f"--unit: {name!r} is no signal. Give one of {', '.join(SIGNALS)}.")
            if not unit_name(name, unit):
                raise InputError(f"--unit: {name} comes in {', '.join(units_of(name))}, and not in {unit!r}.")


def parse_units(stated: Iterable[str]) -> dict[str, str]:
    """From texts like `voltage_v=mV`."""
    return {name.strip(): unit.strip() for name, _, unit in (text.partition("=") for text in stated)}
