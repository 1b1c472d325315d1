"""Parse numbers as people write them: decimal commas, grouped digits, and words for a missing value."""

from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from packsight_ingest.readers.cell_units import split_units
from packsight_ingest.readers.sheet import DecimalMark
from packsight_models.numerics.arrays import Floats
from packsight_models.protocol.errors import InputError

_MISSING_MARKS = ("", "-", "--", "–", "—", "?", "\\n")
_MISSING_NAMES = ("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "none", "null")
_LOGGERS_MISSING_WORDS = ("unavailable", "unknown", "undefined", "<invalid>", "no data", "∞", "无效", "异常")
MISSING_WORDS = (*_MISSING_MARKS, *_MISSING_NAMES, *_LOGGERS_MISSING_WORDS)
"""The fields, in lower case, that mean that there is no value."""

_FULL_WIDTH_OFFSET = 0xFEE0
"""The distance in Unicode from an ASCII character to the full-width form that East Asian keyboards type."""
_ASCII_BY_FULL_WIDTH = {chr(ord(plain) + _FULL_WIDTH_OFFSET): plain for plain in "0123456789+-.,:/"}
_PADDING = " \t\u00a0\u200b\u3000\ufeff\"'="
"""Spaces of every kind, and the quotes and equals sign with which spreadsheets protect a field."""
_PLAIN_TEXT = (
    pl.first()
    .str.replace_many(list(_ASCII_BY_FULL_WIDTH), list(_ASCII_BY_FULL_WIDTH.values()))
    .str.strip_chars(_PADDING)
    .str.replace("−", "-", literal=True)
)

_DECIMAL_CHARACTER: dict[DecimalMark, str] = {"point": r"\.", "comma": ","}
_THOUSANDS_SEPARATOR: dict[DecimalMark, str] = {"point": r"[,\s'\u2019]", "comma": r"[\.\s'\u2019]"}
_AMBIGUOUS_NUMBER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
"""1,234 and 1.234 could each be about one or about a thousand."""
_ACCOUNTANTS_NEGATIVE = r"^\((\d[^()]*)\)$|^(\d[^-]*)-$"
"""A spreadsheet may write -1.5 as (1.5) or as 1.5-."""
_SIGNIFICANT_DIGITS = 12
"""Rounding here removes the binary noise of a unit's prefix, so that 3712 mV is exactly 3.712 V."""


def clean_text(text: pl.Series) -> pl.Series:
    """Strip the padding from a column of text, and make it null where a word says the value is missing."""
    plain = text.to_frame().lazy().select(_PLAIN_TEXT)
    is_missing = pl.first().str.to_lowercase().is_in(MISSING_WORDS)
    return plain.select(pl.when(~is_missing).then(pl.first())).collect().to_series()


def infer_decimal_mark(text: pl.Series) -> DecimalMark | None:
    """Return the decimal mark that most of the unambiguous values use, or None if neither leads."""
    text = text.str.replace(_ACCOUNTANTS_NEGATIVE, "-$1$2")
    unambiguous = text.filter(text.str.contains("[.,]") & ~text.str.contains(_AMBIGUOUS_NUMBER))
    point_count = int(unambiguous.str.contains(_number_pattern("point")).sum())
    comma_count = int(unambiguous.str.contains(_number_pattern("comma")).sum())
    if point_count == comma_count:
        return None
    return "point" if point_count > comma_count else "comma"


def widen_to_float64(values: Floats) -> NDArray[np.float64]:
    """Convert by way of the shortest decimal, so that a float32 3.712 does not become 3.7119998931884766."""
    if values.dtype == np.float32:
        values = pl.Series(values).cast(pl.String).cast(pl.Float64).to_numpy()
    return np.asarray(values, np.float64)


class NumberParser:
    """Parses the numbers of one file, and remembers each column's decimal mark from batch to batch.

    The mark is the one that the user stated, else the one that the column's values show, else the file's.

    Attributes:
        units: By column name, the unit of a column whose values carry one, as in `52.3 V`.
    """

    def __init__(self, path: Path, stated_mark: DecimalMark | None, file_mark: DecimalMark | None) -> None:
        self._path = path
        self._stated_mark = stated_mark
        self._file_mark = file_mark
        self._column_marks: dict[str, DecimalMark | None] = {}
        self.units: dict[str, str] = {}

    def parse(self, text: pl.Series, column_name: str) -> pl.Series:
        """Parse the result of `clean_text` as floats, with null where it is missing or is no number.

        Raises:
            InputError: A value is ambiguous, and nothing in the file shows the decimal mark.
        """
        if column_name not in self.units:
            values = self._parse_bare_numbers(text, column_name)
            if values.count() >= text.count() / 2:
                return values
        quantities = split_units(text, self.units.get(column_name))
        if quantities is None:
            return values
        self.units[column_name] = quantities.unit
        numbers = self._parse_bare_numbers(quantities.number_text, column_name)
        return (numbers * quantities.factors).round_sig_figs(_SIGNIFICANT_DIGITS)

    def _parse_bare_numbers(self, text: pl.Series, column_name: str) -> pl.Series:
        mark = self._decimal_mark(text, column_name)
        if mark == "point":
            values = text.cast(pl.Float64, strict=False)
            if values.null_count() == text.null_count():
                return values
        return _parse_formatted(text, mark)

    def _decimal_mark(self, text: pl.Series, column_name: str) -> DecimalMark:
        mark = self._stated_mark or self._column_marks.get(column_name)
        if mark is not None:
            return mark
        if self._file_mark != "comma" and not text.str.contains(",", literal=True).any():
            return "point"

        mark = infer_decimal_mark(text) or self._file_mark
        self._column_marks[column_name] = mark
        self._file_mark = self._file_mark or mark
        if mark is not None:
            return mark
        ambiguous = text.filter(text.str.contains(_AMBIGUOUS_NUMBER))
        if len(ambiguous):
            raise InputError(
                f"{self._path}: {ambiguous[0]!r} in column {column_name!r} may have a decimal comma or a "
                "thousands separator. Say which is the decimal mark: --decimal comma or --decimal point."
            )
        return "point"


def _number_pattern(mark: DecimalMark) -> str:
    """Build the pattern of a number with this decimal mark, whose digits may be grouped in threes."""
    grouped_digits = rf"[1-9][0-9]{{0,2}}({_THOUSANDS_SEPARATOR[mark]}[0-9]{{3}})+"
    decimals = rf"{_DECIMAL_CHARACTER[mark]}[0-9]*"
    exponent = r"[eE][+-]?[0-9]+"
    return rf"^[+-]?([0-9]*|{grouped_digits})({decimals})?({exponent})?$"


def _parse_formatted(text: pl.Series, mark: DecimalMark) -> pl.Series:
    """Parse numbers with grouped digits or a decimal comma, and the words true, false and inf."""
    field = pl.first().str.replace(_ACCOUNTANTS_NEGATIVE, "-$1$2")
    is_number = field.str.contains(_number_pattern(mark))
    plain_number = field.str.replace_all(_THOUSANDS_SEPARATOR[mark], "").str.replace(",", ".")
    is_word = ~field.str.contains(r"\d")
    plain_word = field.str.to_lowercase().replace({"true": "1", "false": "0"})
    plain = pl.when(is_number).then(plain_number).when(is_word).then(plain_word)
    return text.to_frame().select(plain.cast(pl.Float64, strict=False)).to_series()
