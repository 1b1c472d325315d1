"""Find the columns of each cell's voltage and of each probe's temperature."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np

from packsight_ingest.formats.drafting import with_number_placeholder
from packsight_ingest.formats.matching import MAX_CELL_NUMBER, is_unnamed_or_repeat
from packsight_ingest.importing.inference import vocabulary
from packsight_ingest.importing.inference.sample import Column
from packsight_ingest.readers import name_key


@dataclass(frozen=True)
class ColumnArray:
    """Columns that may hold one value for each cell or probe, or one column with a list of them."""

    columns: Sequence[Column]
    label: str
    """What the user is shown, and names with `--column`, such as `Cell {n}`."""
    entry: dict[str, Any]
    """The keys by which a mapping finds the columns."""

    @property
    def first(self) -> Column:
        return self.columns[0]

    @cached_property
    def reading_count(self) -> int:
        """The number of cells or probes that have readings."""
        if self.first.is_list:
            return int(np.median((np.nan_to_num(self.first.values) != 0).sum(axis=1)))
        return sum(_is_near(column.typical, self.typical) for column in self.columns)

    @cached_property
    def typical(self) -> float:
        sizes = [column.typical for column in self.columns if column.typical]
        return float(np.median(sizes)) if sizes else 0.0


def find_arrays(columns: Sequence[Column], header_keys: Sequence[str]) -> list[ColumnArray]:
    """List every way in which the columns hold many values of one kind.

    Args:
        columns: The sampled columns, in the file's order.
        header_keys: The `name_key` of every column in the file.
    """
    numeric = [column for column in columns if column.is_numeric]
    arrays = [
        ColumnArray([column], column.name.text, {"list_column": column.name.text})
        for column in numeric
        if column.is_list
    ]
    scalars = {column.index: column for column in numeric if not column.is_list}
    in_runs: set[int] = set()
    for first in scalars.values():
        if first.index in in_runs or not first.name.quantity or re.search(r"\d", first.name.words):
            continue
        indices = _run_after(first.index, header_keys)
        run = [first, *(scalars[index] for index in indices if index in scalars)]
        if len(run) > 1:
            in_runs.update(indices)
            arrays.append(ColumnArray(run, first.name.text, {"run_from": first.name.text}))

    groups = defaultdict(list)
    for column in scalars.values():
        if column.index not in in_runs and re.search(r"\d", column.name.text):
            groups[re.sub(r"_?\d+_?", "#", name_key(column.name.text))].append(column)
    return arrays + [_numbered_array(group) for group in groups.values() if len(group) > 1]


def may_be_array_of(array: ColumnArray, quantity: str) -> bool:
    """Tell whether the names fit the battery's own cells or probes."""
    name = array.first.name
    is_statistic = name.extreme is not None or name.says(vocabulary.AVERAGE)
    if name.quantity is None:
        # A bare number heads a cell's column, if its values then look like cell voltages.
        return quantity == "voltage" and name.words.isdecimal()
    is_ours = quantity == "voltage" or name.names_battery or not name.unknown_words
    return name.quantity == quantity and name.objection is None and is_ours and not is_statistic


def _run_after(first: int, header_keys: Sequence[str]) -> list[int]:
    """List the columns straight after one that have no name, or repeat its name."""
    following = range(first + 1, len(header_keys))
    return list(
        takewhile(lambda index: is_unnamed_or_repeat(header_keys[index], header_keys[first]), following)
    )


def _is_near(value: float, typical: float) -> bool:
    return typical / 2 < value < 2 * typical


def _numbers_in(column: Column) -> tuple[int, ...]:
    return tuple(int(digits[:9]) for digits in re.findall(r"\d+", column.name.text))


def _numbered_array(group: list[Column]) -> ColumnArray:
    """Describe columns whose names differ only in their numbers."""
    last_numbers = [_numbers_in(column)[-1] for column in group]
    if len(set(last_numbers)) == len(group):
        group = sorted(group, key=lambda column: _numbers_in(column)[-1])
    else:
        group = sorted(group, key=_numbers_in)
    # A BMS logs all of its inputs, and those beyond the pack's last cell read zero.
    used = list(group)
    while len(used) > 1 and not used[-1].typical:
        used.pop()

    pattern = with_number_placeholder(group[0].name.text)
    shares_pattern = all(
        name_key(with_number_placeholder(column.name.text)) == name_key(pattern) for column in group
    )
    is_countable = len(set(last_numbers)) == len(group) and max(last_numbers) < MAX_CELL_NUMBER
    # Numbers such as 101, 102, 201 are a module's and a cell's, and leave no gaps for absent cells.
    is_dense = max(last_numbers) - min(last_numbers) < 2 * len(group)
    if shares_pattern and is_countable and is_dense and len(used) == len(group):
        return ColumnArray(group, pattern, {"numbered": pattern, "first_number": min(min(last_numbers), 1)})
    return ColumnArray(used, pattern, {"columns": [column.name.text for column in used]})
