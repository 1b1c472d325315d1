"""Present a long table, which has a name and a value on each row, as one with a column for each name."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from packsight_ingest.readers.headers import HeaderStyle
from packsight_ingest.readers.limits import LIMITS, check_column_count
from packsight_ingest.readers.sheet import DecimalMark, FieldBatch, Header, Sheet, is_nested_or_binary
from packsight_ingest.readers.table import RowBatch, Table
from packsight_models.protocol.errors import InputError

_NAME_UNIT_SEPARATOR = "\x1f"


def long_as_wide(
    table: Table,
    name_column: int,
    value_column: int,
    unit_column: int | None,
    decimal_mark: DecimalMark | None,
) -> Table:
    """Return the table that has a column for each name in a long table."""
    sheet = _LongSheet(table, name_column, value_column, unit_column)
    return Table(sheet, HeaderStyle(numbers_repeats=True).header_at(sheet, 0), decimal_mark)


class _LongSheet(Sheet):
    """A long table. Each of its rows stays a row, and has a value in just one of the new columns.

    The table's other columns, such as the time, come first. Opening it reads it once, since a name may first
    appear anywhere. A name that comes in several units has a column for each, such as `Level (%)`.
    """

    def __init__(self, table: Table, name_column: int, value_column: int, unit_column: int | None) -> None:
        self.path = table.path
        self.name = table.sheet.name
        self.row_word = table.sheet.row_word
        self.metadata = table.sheet.metadata
        self.title_rows = table.title_rows
        self._table = table
        self._label_columns = [name_column] if unit_column is None else [name_column, unit_column]
        self._value_column = value_column
        self._shared_columns = [
            column
            for column in range(len(table.header.names))
            if column not in (name_column, value_column, unit_column)
        ]
        self._labels = self._distinct_labels()

        names_and_units = [label.partition(_NAME_UNIT_SEPARATOR)[::2] for label in self._labels]
        unit_counts = Counter(name for name, unit in names_and_units if unit)
        names = [table.header.names[column] for column in self._shared_columns]
        units = [table.unit(column) for column in self._shared_columns]
        for name, unit in names_and_units:
            needs_unit = unit_counts[name] > 1 if unit else unit_counts[name] > 0
            names.append(f"{name} ({unit or 'no unit'})" if needs_unit else name)
            units.append(unit)
        self.head = [names]
        self.units = units

    def notes(self) -> list[str]:
        return self._table.sheet.notes()

    def read_fields(
        self, header: Header, number_columns: Sequence[int], raw_columns: Sequence[int]
    ) -> Iterator[FieldBatch]:
        columns = list(dict.fromkeys([*number_columns, *raw_columns]))
        shared_count = len(self._shared_columns)
        shared = {column: self._shared_columns[column] for column in columns if column < shared_count}
        column_by_label = {
            self._labels[column - shared_count]: column for column in columns if column not in shared
        }
        shared_selection = [pl.col(str(column)) for column in shared]
        batch_rows = LIMITS.batch_values // len(columns)

        for batch in self._table.batches(
            raw_columns=[*self._label_columns, self._value_column, *shared.values()]
        ):
            frame = pl.DataFrame({str(column): batch.raw[source] for column, source in shared.items()})
            frame = frame.with_columns(value=batch.raw[self._value_column], row=batch.row_numbers)
            if column_by_label:
                column = self._row_labels(batch).replace_strict(column_by_label, default=None)
                frame = frame.with_columns(column=column).drop_nulls("column")
            plain_columns: set[int] = set()
            if column_by_label and not is_nested_or_binary(frame["value"]):
                # Parsing the one column of values is far quicker than parsing each of the new ones.
                frame = frame.with_columns(
                    number=pl.col("value").cast(pl.String).cast(pl.Float64, strict=False)
                )
                unparsed = frame.filter(pl.col("number").is_null() & pl.col("value").is_not_null())
                plain_columns = set(number_columns) - set(raw_columns) - set(unparsed["column"].unique())
            selection = shared_selection + [
                pl.when(pl.col("column") == column)
                .then("number" if column in plain_columns else "value")
                .alias(str(column))
                for column in column_by_label.values()
            ]
            malformed_rows = batch.malformed_rows
            for start in range(0, max(len(frame), 1), batch_rows):
                part = frame.slice(start, batch_rows)
                row_numbers = np.asarray(part["row"].to_numpy())
                yield FieldBatch(part.select(selection), row_numbers, batch.fraction_read, malformed_rows)
                malformed_rows = ()

    def _distinct_labels(self) -> list[str]:
        labels: dict[str, None] = {}
        for batch in self._table.batches(raw_columns=[*self._label_columns, self._value_column]):
            labels |= dict.fromkeys(self._row_labels(batch).drop_nulls().unique(maintain_order=True))
            check_column_count(self.path, len(labels))
        return list(labels)

    def _row_labels(self, batch: RowBatch) -> pl.Series:
        """Join each row's name and unit into one text, which is null if the row has no name."""
        if any(is_nested_or_binary(batch.raw[column]) for column in self._label_columns):
            raise InputError(f"{self.path}: its column of names or of units holds no text. Save it as CSV.")
        names, *units = (
            batch.raw[column].cast(pl.String).str.replace_all(r"\s+", " ").str.strip_chars(" \0")
            for column in self._label_columns
        )
        return names + _NAME_UNIT_SEPARATOR + units[0].fill_null("") if units else names
