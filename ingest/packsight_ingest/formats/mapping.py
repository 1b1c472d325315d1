"""Define what a mapping file may say. Each field is a key of the file; docs/reference/formats.md has more."""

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

from packsight_ingest.formats.unit_names import unit_name
from packsight_ingest.readers.sheet import DateOrder
from packsight_ingest.readers.times.zones import parse_zone
from packsight_models.protocol.signals import SIGNALS
from packsight_models.protocol.units import plausible_range, units_of

CurrentSign: TypeAlias = Literal["charge-positive", "discharge-positive"]

NATIVE_FORMAT = "native"
"""The name of the format whose columns are the native signals themselves."""
INFER = "infer"
"""The value of `--format` that passes over the built-in formats."""
INFERRED_FORMAT = "inferred"
REQUIRED_SIGNALS = ("current_a", "voltage_v")
"""A file must have the columns of these, where its mapping names them. Every mapping names the current."""
TIME_SPELLINGS = (
    "auto",
    *("unix_s", "unix_ms", "spreadsheet", "YYYYMMDDhhmmss", "MDDhhmmss", "time_of_day"),
    *("elapsed_us", "elapsed_ms", "elapsed_s", "elapsed_min", "elapsed_h"),
)
MAX_HEADER_ROWS = 4
MAX_SPARE_FIELDS = 100

_DAY_DIRECTIVE = re.compile("%[dejF]")
"""A strftime pattern must give the day, in one of these ways."""
_NUMBER_RANGE = re.compile(r"(?P<prefix>.*)\{(?P<first>\d{1,4})\.\.(?P<last>\d{1,4})\}(?P<suffix>.*)")
"""Shorthand for many columns, such as `CP{1..96}`."""


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _check_regular_expression(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"{pattern!r} is not a regular expression ({error})") from None
    return pattern


Names: TypeAlias = Annotated[tuple[Annotated[str, Field(min_length=1)], ...], BeforeValidator(_as_list)]
"""One name, or a list of alternatives in order of preference."""
Pattern: TypeAlias = Annotated[str, AfterValidator(_check_regular_expression)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Time(_Section):
    """The `[time]` table of a mapping: where the time is, and how it is written."""

    column: Names = Field(min_length=1)
    spelling: str = "auto"
    """One of `TIME_SPELLINGS`, or a strftime pattern."""
    date_column: Names = ()
    """The date, where `column` holds only the time of day."""
    elapsed_column: Names = ()
    """Seconds since a start that the user gives, for a file that lacks `column`."""
    day_column: Names = ()
    """The day from which an elapsed time counts, where 1 is the start that the user gives."""
    date_order: DateOrder | None = None
    zone: str | None = None

    @field_validator("spelling")
    @classmethod
    def _check_spelling(cls, spelling: str) -> str:
        if spelling not in TIME_SPELLINGS and not _DAY_DIRECTIVE.search(spelling):
            raise ValueError(f"use one of {', '.join(TIME_SPELLINGS)}, or a pattern like %d/%m/%Y %H:%M:%S")
        return spelling

    @field_validator("zone")
    @classmethod
    def _check_zone(cls, zone: str) -> str:
        parse_zone(zone)
        return zone


class Source(_Section):
    """One entry under `[signals]`: where a signal is, and what its values mean."""

    column: Names = ()
    """For a signal with one value a row."""
    numbered: Names = ()
    """The name of each cell's or probe's column, with {n} for its number."""
    columns: Names = ()
    """The name of every cell's or probe's column, in order."""
    first_number: Literal[0, 1] = 1
    run_from: str | None = None
    """The first cell's column, which the others follow without names of their own."""
    run_continues: Pattern | None = None
    """Names that also continue such a run."""
    list_column: Names = ()
    """A column that holds all cells as a list."""

    unit: Names = ()
    """With several, the values decide."""
    unit_at_most: dict[str, float] = {}
    """Units that are chosen outright if no raw value exceeds their bound."""
    scale: float = 1.0
    offset: float = 0.0
    """The raw value × `scale` + `offset` is in `unit`."""
    sign: CurrentSign | None = None
    discharge_column: Names = ()
    """The current out of the battery, where `column` holds only that into it."""
    minus_means_balancing: bool = False

    invalid: tuple[float, ...] = ()
    """Raw values that mean no reading."""
    doubtful: tuple[float, ...] = ()
    """Raw values that mean no reading, unless a neighbouring reading is close to them."""
    validity_column: Names = ()
    valid_value: float | None = None
    """What `validity_column` holds in the rows where the reading is valid."""

    def check(self, signal: str) -> None:
        """Raise ValueError if this entry cannot describe `signal`."""
        self._check_columns(signal)
        self._check_units(signal)
        if (self.sign is not None) != (signal == "current_a"):
            raise ValueError(
                'current_a, and nothing else, needs sign = "charge-positive" or "discharge-positive"'
            )
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        if self.scale < 0 and signal == "current_a":
            raise ValueError("scale must be above 0; the direction of current is given by sign")
        if self.minus_means_balancing and signal != "cell_voltage_v":
            raise ValueError("minus_means_balancing belongs to cell_voltage_v")
        if self.discharge_column and self.sign != "charge-positive":
            raise ValueError('discharge_column belongs to current_a, with sign = "charge-positive"')
        if bool(self.validity_column) != (self.valid_value is not None):
            raise ValueError("give validity_column and valid_value together")

    def _check_columns(self, signal: str) -> None:
        is_array = SIGNALS[signal].dimension is not None
        names_an_array = bool(self.numbered or self.columns or self.run_from or self.list_column)
        if is_array and (self.column or not names_an_array):
            raise ValueError(
                "it has many values a row: give numbered, columns, run_from or list_column, not column"
            )
        if not is_array and (names_an_array or not self.column):
            raise ValueError('it has one value a row: give column = "NAME"')
        if any(name.count("{n}") != 1 for name in self.numbered):
            raise ValueError('numbered needs {n} where the number goes, as in "Cell {n}"')

    def _check_units(self, signal: str) -> None:
        choices = f"one of {', '.join(units_of(signal))}"
        if not self.unit and signal != "balancing":
            raise ValueError(f"give its unit, {choices}")
        for unit in (*self.unit, *self.unit_at_most):
            if unit not in units_of(signal):
                raise ValueError(f"the unit {unit!r} is unknown; use {unit_name(signal, unit) or choices}")
        if len(self.unit) > 1 and plausible_range(signal) is None:
            raise ValueError("its values cannot tell one unit from another; give one unit")


class Long(_Section):
    """The `[long]` table, for a file with a name and a value on each row. The names are its columns."""

    name_column: Names = Field(min_length=1)
    value_column: Names = Field(min_length=1)
    unit_column: Names = ()


class Headerless(_Section):
    """The `[headerless]` table: the columns of a file with no header, and how to recognise such a file."""

    columns: tuple[str, ...]
    looks_like: dict[str, Pattern] = Field(min_length=1)
    """For some of the columns, the pattern that their value must match."""

    @field_validator("columns")
    @classmethod
    def _expand_ranges(cls, columns: tuple[str, ...]) -> tuple[str, ...]:
        names: list[str] = []
        for name in columns:
            match = _NUMBER_RANGE.fullmatch(name)
            if match:
                numbers = range(int(match["first"]), int(match["last"]) + 1)
                names += [f"{match['prefix']}{number}{match['suffix']}" for number in numbers]
            else:
                names.append(name)
        return tuple(names)

    @model_validator(mode="after")
    def _check_patterns_name_columns(self) -> Self:
        unknown = set(self.looks_like) - set(self.columns)
        if unknown:
            raise ValueError(f"looks_like names {min(unknown)!r}, which is not in columns")
        return self


class Format(_Section):
    """A whole mapping, which describes the files of one source."""

    version: Literal[1]
    name: str
    """By default, the name of the mapping's file."""
    description: str = ""
    vehicle_column: Names = ()
    dbc: str | None = None
    """The path of a DBC. With it, the files are CAN logs and the columns are its signals."""
    spare_fields: int = Field(0, ge=0, le=MAX_SPARE_FIELDS)
    """How many more or fewer fields than the header a row may have."""
    header_rows: int = Field(1, ge=1, le=MAX_HEADER_ROWS)
    """How many rows are joined into each column's name."""
    number_repeated_names: bool = False
    """Whether the second column that is named `Current` is called `Current (2)`."""
    join_rows: bool = False
    """Whether readings in rows of their own are moved into the nearest row that has a current."""
    long: Long | None = None
    time: Time
    signals: dict[str, Source]
    headerless: Headerless | None = None

    @model_validator(mode="after")
    def _check_signals(self) -> Self:
        for signal, source in self.signals.items():
            if signal not in SIGNALS:
                raise ValueError(f"signals.{signal}: no such signal; use {', '.join(SIGNALS)}")
            try:
                source.check(signal)
            except ValueError as error:
                raise ValueError(f"signals.{signal}: {error}") from None
        if "current_a" not in self.signals:
            raise ValueError("signals.current_a: every mapping needs it; add it")
        return self
