"""Separate numbers from the units that are written with them, as in `52.3 V` or `450mA`."""

from typing import NamedTuple

import polars as pl

_NUMBER_AND_UNIT = r"^(?<number>[+-]?[\d.,' ]*\d)\s?(?<unit>[^\d\s.,:/-]{1,5})$"
_PREFIX_FACTORS = {"": 1.0, "m": 1e-3, "k": 1e3, "M": 1e6}
_BASE_UNIT_AND_FACTOR = {
    prefix + spelling: (unit, factor)
    for unit, spellings in {
        "V": "V v",
        "A": "A a",
        "Ah": "Ah",
        "W": "W",
        "ohm": "ohm Ohm \u03a9 \u2126",
    }.items()
    for spelling in spellings.split()
    for prefix, factor in _PREFIX_FACTORS.items()
} | {
    spelling: (unit, 1.0)
    for unit, spellings in {
        "%": "% \uff05",
        "degC": "°C ℃ C ºC degC",
        "degF": "°F ℉ F ºF degF",
        "km": "km",
        "mi": "mi miles",
        "s": "s",
    }.items()
    for spelling in spellings.split()
}
"""A dashboard's export changes the prefix from row to row, so each value is brought to the bare unit."""


class Quantities(NamedTuple):
    """A column whose values carry their unit."""

    number_text: pl.Series
    """Each value without its unit. A value in a unit of another kind stays as it was."""
    factors: pl.Series
    """What each number must be multiplied by to be in `unit`."""
    unit: str


def split_units(text: pl.Series, known_unit: str | None = None) -> Quantities | None:
    """Split a column of cleaned text, or return None if most of its values carry no unit.

    Args:
        text: The result of `clean_text`.
        known_unit: The unit that earlier rows of the column had, if any.
    """
    parts = text.str.extract_groups(_NUMBER_AND_UNIT).struct.unnest()
    units_by_spelling = {spelling: unit for spelling, (unit, _) in _BASE_UNIT_AND_FACTOR.items()}
    factors_by_spelling = {spelling: factor for spelling, (_, factor) in _BASE_UNIT_AND_FACTOR.items()}
    units = parts["unit"].replace_strict(units_by_spelling, default=None, return_dtype=pl.String)
    if known_unit is None and units.count() <= text.count() / 2:
        return None
    unit = known_unit or units.drop_nulls().mode().sort()[0]
    number_text = parts["number"].zip_with((units == unit).fill_null(False), text)
    factors = parts["unit"].replace_strict(factors_by_spelling, default=1.0, return_dtype=pl.Float64)
    return Quantities(number_text, factors, unit)


def without_units(text: pl.Series) -> pl.Series:
    """Drop whatever may be a unit after each number."""
    return text.str.replace(_NUMBER_AND_UNIT, "$number")
