"""Numbers as people write them: decimal commas, grouped digits, and words for a missing value."""

from collections.abc import Iterable
from pathlib import Path

import polars as pl

from packsight_ingest.readers.sheet import DecimalMark
from packsight_models.protocol.errors import InputError

MISSING_WORDS = (
    "",
    "-",
    "--",
    "–",
    "—",
    "?",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "<na>",
    "nan",
    "none",
    "null",
    "\\n",
)

_FULL_WIDTH = {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789+-.,:/"}
_CHARACTER: dict[DecimalMark, str] = {"point": r"\.", "comma": ","}
_OTHER: dict[DecimalMark, DecimalMark] = {"point": "comma", "comma": "point"}
# 1,234 and 1.234 could each be one or a thousand.
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"


def _spelling(mark: DecimalMark) -> str:
    """A number with this decimal mark, whose digits may be grouped by the other mark or by spaces."""
    group = rf"[{_CHARACTER[_OTHER[mark]]}\s'\u2019]"
    return (
        rf"^[+-]?([0-9]*|[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+)({_CHARACTER[mark]}[0-9]*)?([eE][+-]?[0-9]+)?$"
    )


def tidy(text: pl.Series) -> pl.Series:
    """Without padding or a spreadsheet's guards, and null where a word says the value is missing."""
    if (text.str.len_bytes() != text.str.len_chars()).any():
        text = text.str.replace_many(list(_FULL_WIDTH), list(_FULL_WIDTH.values()))
    text = text.str.strip_chars(" \t\u00a0\u200b\u3000\ufeff\"'=").str.replace("−", "-", literal=True)
    return text.set(text.str.to_lowercase().is_in(MISSING_WORDS).fill_null(False), None)


def decimal_mark(columns: Iterable[pl.Series]) -> DecimalMark | None:
    """The mark that most of the values prove; None if they prove neither."""
    text = pl.concat([pl.Series(dtype=pl.String), *columns])
    text = text.filter(text.str.contains("[.,]") & ~text.str.contains(_EITHER))
    points, commas = (int(text.str.contains(_spelling(mark)).sum()) for mark in ("point", "comma"))
    return None if points == commas else "point" if points > commas else "comma"


class NumberReader:
    """Parses one file's columns. A column's own values settle its decimal mark, or else the file's do."""

    def __init__(self, path: Path, stated: DecimalMark | None, sampled: DecimalMark | None) -> None:
        self._path, self._stated, self._file_mark = path, stated, sampled
        self._marks: dict[str, DecimalMark | None] = {}

    def parse(self, text: pl.Series, name: str) -> pl.Series:
        """Tidy text as floats: null where it is missing or is no number."""
        mark = self._stated or self._marks.get(name)
        has_commas = text.str.contains(",", literal=True).any()
        if mark is None and (has_commas or self._file_mark == "comma"):
            mark = self._marks[name] = decimal_mark([text]) or self._file_mark
            self._file_mark = self._file_mark or mark
            if mark is None and len(doubtful := text.filter(text.str.contains(_EITHER))):
                raise InputError(
                    f"{self._path}: {doubtful[0]!r} in column {name!r} may have a decimal comma or a "
                    "thousands separator. Say which is the decimal mark: --decimal comma or --decimal point."
                )
        mark = mark or "point"
        if mark == "point":
            values = text.cast(pl.Float64, strict=False)
            if values.null_count() == text.null_count():
                return values
        value = pl.first()
        digits = value.str.replace_all(rf"[{_CHARACTER[_OTHER[mark]]}\s'\u2019]", "").str.replace(",", ".")
        word = value.str.to_lowercase().replace({"true": "1", "false": "0"})
        plain = pl.when(value.str.contains(_spelling(mark))).then(digits).when(~value.str.contains(r"\d"))
        return text.to_frame().select(plain.then(word).cast(pl.Float64, strict=False)).to_series()
