"""What a mapping file may say. docs/reference/formats.md explains each key."""

import re
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from packsight_ingest.formats.units import unit_name, units_of
from packsight_ingest.formats.zones import parse_zone
from packsight_models.protocol.signals import SIGNALS

CurrentSign: TypeAlias = Literal["charge-positive", "discharge-positive"]
DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd"]

REQUIRED_SIGNALS = ("current_a", "voltage_v")
TIME_SPELLINGS = ("auto", "unix_s", "unix_ms", "elapsed_s", "spreadsheet", "YYYYMMDDhhmmss", "MDDhhmmss")


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _regular_expression(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"{pattern!r} is not a regular expression ({error})") from None
    return pattern


Names: TypeAlias = Annotated[tuple[Annotated[str, Field(min_length=1)], ...], BeforeValidator(_as_list)]
Pattern: TypeAlias = Annotated[str, AfterValidator(_regular_expression)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Time(_Section):
    """Where the time is, and how it is spelt."""

    column: Names = Field(min_length=1)
    spelling: str = "auto"
    date_column: Names = ()
    elapsed_column: Names = ()
    date_order: DateOrder | None = None
    zone: str | None = None

    @field_validator("spelling")
    @classmethod
    def _known_spelling(cls, spelling: str) -> str:
        if spelling not in TIME_SPELLINGS and not re.search("%[dejF]", spelling):
            raise ValueError(f"use one of {', '.join(TIME_SPELLINGS)}, or a pattern like %d/%m/%Y %H:%M:%S")
        return spelling

    @field_validator("zone")
    @classmethod
    def _known_zone(cls, zone: str) -> str:
        parse_zone(zone)
        return zone


class Source(_Section):
    """Where one signal is, and what its values mean."""

    column: Names = ()
    numbered: str | None = None
    first_number: Literal[0, 1] = 1
    run_from: str | None = None
    run_continues: Pattern | None = None
    list_column: Names = ()

    unit: Names = ()
    unit_at_most: dict[str, float] = {}
    scale: float = 1.0
    offset: float = 0.0
    sign: CurrentSign | None = None
    minus_means_balancing: bool = False

    invalid: tuple[float, ...] = ()
    doubtful: tuple[float, ...] = ()
    validity_column: Names = ()
    valid_value: float | None = None

    def check(self, signal: str) -> None:
        """Raise ValueError if this cannot describe `signal`."""
        is_array = SIGNALS[signal].dimension is not None
        if is_array and (self.column or not (self.numbered or self.run_from or self.list_column)):
            raise ValueError("it has many values a row: give numbered, run_from or list_column, not column")
        if not is_array and (not self.column or self.numbered or self.run_from or self.list_column):
            raise ValueError('it has one value a row: give column = "NAME"')
        if self.numbered and self.numbered.count("{n}") != 1:
            raise ValueError('numbered needs {n} where the number goes, as in "Cell {n}"')
        if not self.unit and signal != "balancing":
            raise ValueError(f"give its unit, one of {', '.join(units_of(signal))}")
        for unit in (*self.unit, *self.unit_at_most):
            if unit not in units_of(signal):
                hint = unit_name(signal, unit) or f"one of {', '.join(units_of(signal))}"
                raise ValueError(f"the unit {unit!r} is unknown; use {hint}")
        if len(self.unit) > 1 and not signal.startswith(("cell_voltage", "voltage", "bms_soc", "insulation")):
            raise ValueError("its values cannot tell one unit from another; give one unit")
        if (self.sign is None) == (signal == "current_a"):
            raise ValueError(
                'current_a, and nothing else, needs sign = "charge-positive" or "discharge-positive"'
            )
        if self.scale <= 0:
            raise ValueError("scale must be above 0; the direction of current is given by sign")
        if self.minus_means_balancing and signal != "cell_voltage_v":
            raise ValueError("minus_means_balancing belongs to cell_voltage_v")
        if bool(self.validity_column) != (self.valid_value is not None):
            raise ValueError("give validity_column and valid_value together")


class Headerless(_Section):
    """The columns of a file that lacks its header, and the values by which such a file is known."""

    columns: tuple[str, ...]
    looks_like: dict[str, Pattern] = Field(min_length=1)

    @field_validator("columns")
    @classmethod
    def _expand_ranges(cls, columns: tuple[str, ...]) -> tuple[str, ...]:
        names: list[str] = []
        for name in columns:
            if run := re.fullmatch(r"(.*)\{(\d{1,4})\.\.(\d{1,4})\}(.*)", name):
                names += [f"{run[1]}{n}{run[4]}" for n in range(int(run[2]), int(run[3]) + 1)]
            else:
                names.append(name)
        return tuple(names)

    @model_validator(mode="after")
    def _patterns_name_columns(self) -> Self:
        if unknown := set(self.looks_like) - set(self.columns):
            raise ValueError(f"looks_like names {min(unknown)!r}, which is not in columns")
        return self


class Format(_Section):
    """One source's files."""

    version: Literal[1]
    name: str
    description: str = ""
    vehicle_column: Names = ()
    dbc: str | None = None
    spare_fields: int = Field(0, ge=0, le=100)
    time: Time
    signals: dict[str, Source]
    headerless: Headerless | None = None

    @model_validator(mode="after")
    def _signals_are_native(self) -> Self:
        for signal, source in self.signals.items():
            if signal not in SIGNALS:
                raise ValueError(f"signals.{signal}: no such signal; use {', '.join(SIGNALS)}")
            try:
                source.check(signal)
            except ValueError as error:
                raise ValueError(f"signals.{signal}: {error}") from None
        for signal in REQUIRED_SIGNALS:
            if signal not in self.signals:
                raise ValueError(f"signals.{signal}: every mapping needs it; add it")
        return self
