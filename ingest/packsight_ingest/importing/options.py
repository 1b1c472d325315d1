"""Hold and check what a user states about the files of one import."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, TypeAlias, get_args

from packsight_ingest.formats import CurrentSign, Format
from packsight_ingest.formats.drafting import ROLES
from packsight_ingest.formats.unit_names import unit_name
from packsight_ingest.readers import TableOptions
from packsight_ingest.readers.sheet import check_choice
from packsight_ingest.readers.times.clock import ELAPSED_UNITS_US, elapsed_unit_name
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.signals import SIGNALS
from packsight_models.protocol.units import units_of

VehicleFrom: TypeAlias = Literal["file", "folder"]

UNNAMED_VEHICLE = "it"
"""The id of a vehicle that nobody has named yet, which reads well in messages."""


@dataclass(frozen=True)
class ImportOptions:
    """The options of `packsight import`. None leaves a matter to the format or to the file's values."""

    vehicle: str | None = None
    """Whose rows they are, for files without a vehicle column."""
    spec: PackSpec = field(default_factory=PackSpec)
    """The nameplate. What it states overrides a Parquet file's own."""
    format: str | Path | Format | None = None
    """The name of a built-in format, the path of a mapping, a mapping itself, or "infer"."""
    year: int | None = None
    """The year of the first row, for times that have none."""
    start: str | None = None
    """The instant from which elapsed times count, or the date of times of day."""
    current_sign: CurrentSign | None = None
    table: TableOptions = field(default_factory=TableOptions)
    units: Mapping[str, str] = field(default_factory=dict)
    """Units by signal, or of an elapsed "time". They override both the format and the file's row of units."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """The header of a signal's column, or of the time's or the vehicle's. An empty one leaves it out."""
    vehicle_from: VehicleFrom | None = None
    """Whether each file's name, or its folder's, is the id of its vehicle."""
    merge_rows: bool = False
    """Whether to keep only the last of the rows that share a time, even if that loses most rows."""
    save_mapping: Path | None = None
    """Where to write the mapping that the first file is read with."""

    def __post_init__(self) -> None:
        check_choice(self.current_sign, get_args(CurrentSign))
        check_choice(self.vehicle_from, get_args(VehicleFrom))
        if self.vehicle is not None and self.vehicle_from is not None:
            raise InputError("--vehicle and --vehicle-from both name the vehicle. Give one of them.")
        for signal, unit in self.units.items():
            _check_unit(signal, unit)
        for role in self.columns.keys() - set(ROLES):
            raise InputError(f"--column {role}: give one of {', '.join(ROLES)}.")
        # This also keeps a slip from overwriting a log.
        if self.save_mapping is not None and self.save_mapping.suffix.lower() != ".toml":
            raise InputError(f"--save-mapping {self.save_mapping}: give a name that ends in .toml.")

    def for_vehicle(self, vehicle_id_from: Callable[[VehicleFrom], str]) -> "ImportOptions":
        """Return the options of one file, given the function that names its vehicle for `vehicle_from`."""
        if self.vehicle_from is None:
            return self
        return replace(self, vehicle=vehicle_id_from(self.vehicle_from), vehicle_from=None)


def parse_assignments(stated: Iterable[str], option: str) -> dict[str, str]:
    """Split the values of `--unit` or `--column`, such as `voltage_v=mV`. `ImportOptions` checks them."""
    values = {}
    for text in stated:
        name, equals_sign, value = text.partition("=")
        if not equals_sign:
            raise InputError(f"{option} {text!r} must be a signal, an equals sign and a value.")
        values[name.strip()] = value.strip()
    return values


def _check_unit(signal: str, unit: str) -> None:
    if signal == "time":
        if elapsed_unit_name(unit) is None:
            raise InputError(
                f"--unit: an elapsed time comes in {', '.join(ELAPSED_UNITS_US)}, and not in {unit!r}."
            )
        return
    if signal not in SIGNALS:
        raise InputError(f"--unit: {signal!r} is no signal. Give one of {', '.join(SIGNALS)}.")
    if not unit_name(signal, unit):
        raise InputError(f"--unit: {signal} comes in {', '.join(units_of(signal))}, and not in {unit!r}.")
