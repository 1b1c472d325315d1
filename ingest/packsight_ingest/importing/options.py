"""Hold and check what a user states about the files of one import."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, TypeAlias, get_args

from packsight_ingest.formats import CurrentSign, DateOrder, Format
from packsight_ingest.formats.unit_names import unit_name
from packsight_ingest.readers import TableOptions
from packsight_ingest.readers.sheet import check_choice
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.signals import SIGNALS
from packsight_models.protocol.units import units_of

VehicleFrom: TypeAlias = Literal["file", "folder"]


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
    columns: Mapping[str, str] = field(default_factory=dict)
    """The header of a signal's column, or of the time's or the vehicle's. An empty one leaves it out."""
    vehicle_from: VehicleFrom | None = None
    """Whether each file's name, or its folder's, is the id of its vehicle."""
    merge_rows: bool = False
    """Whether to keep only the last of the rows that share a time, even if that loses most rows."""
    save_mapping: Path | None = None
    """Where to write the mapping that the first file is read with."""

    def __post_init__(self) -> None:
        if self.timezone or self.date_order:
            table = replace(self.table, timezone=self.timezone, date_order=self.date_order)
            object.__setattr__(self, "table", table)
        check_choice(self.current_sign, get_args(CurrentSign))
        check_choice(self.vehicle_from, get_args(VehicleFrom))
        if self.vehicle is not None and self.vehicle_from is not None:
            raise InputError("--vehicle and --vehicle-from both name the vehicle. Give one of them.")
        for signal, unit in self.units.items():
            _check_unit(signal, unit)


def parse_units(stated: Iterable[str]) -> dict[str, str]:
    """Split texts such as `voltage_v=mV` into units by signal. `ImportOptions` checks them."""
    units = {}
    for text in stated:
        signal, _, unit = text.partition("=")
        units[signal.strip()] = unit.strip()
    return units


def _check_unit(signal: str, unit: str) -> None:
    if signal not in SIGNALS:
        raise InputError(f"--unit: {signal!r} is no signal. Give one of {', '.join(SIGNALS)}.")
    if not unit_name(signal, unit):
        raise InputError(f"--unit: {signal} comes in {', '.join(units_of(signal))}, and not in {unit!r}.")
