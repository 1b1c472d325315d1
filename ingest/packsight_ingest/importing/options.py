"""Hold and check what a user states about the files of one import."""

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
    """The options of `packsight import`. None leaves a matter to the format or to the file's values."""

    vehicle: str | None = None
    """Whose rows they are, for files without a vehicle column."""
    spec: PackSpec = field(default_factory=PackSpec)
    """The nameplate. What it states overrides a Parquet file's own."""
    format: str | Path | Format | None = None
    """The name of a built-in format, the path of a mapping, or a mapping itself."""
    timezone: str | None = None
    """The zone of times that state no offset."""
    year: int | None = None
    """The year of the first row, for times that have none."""
    start: str | None = None
    """The instant from which elapsed times count."""
    date_order: DateOrder | None = None
    current_sign: CurrentSign | None = None
    table: TableOptions = field(default_factory=TableOptions)
    units: Mapping[str, str] = field(default_factory=dict)
    """Units by signal. They override both the format and the file's row of units."""

    def __post_init__(self) -> None:
        _check_choice(self.date_order, get_args(DateOrder))
        _check_choice(self.current_sign, get_args(CurrentSign))
        _check_choice(self.table.decimal, get_args(DecimalMark))
        for signal, unit in self.units.items():
            _check_unit(signal, unit)


def parse_units(stated: Iterable[str]) -> dict[str, str]:
    """Split texts such as `voltage_v=mV` into units by signal. `ImportOptions` checks them."""
    units = {}
    for text in stated:
        signal, _, unit = text.partition("=")
        units[signal.strip()] = unit.strip()
    return units


def _check_choice(value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{value!r} is not one of {', '.join(choices)}.")


def _check_unit(signal: str, unit: str) -> None:
    if signal not in SIGNALS:
        raise InputError(f"--unit: {signal!r} is no signal. Give one of {', '.join(SIGNALS)}.")
    if not unit_name(signal, unit):
        raise InputError(f"--unit: {signal} comes in {', '.join(units_of(signal))}, and not in {unit!r}.")
