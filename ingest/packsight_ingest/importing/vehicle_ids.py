"""Read a table's column of vehicle ids."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from packsight_ingest.readers.sheet import is_nested_or_binary
from packsight_models.numerics.arrays import Ints, Mask
from packsight_models.protocol.errors import InputError

_ESCAPED_FORMULA = r"^'('*[=+@-])"
"""An export puts an apostrophe before an id that a spreadsheet would run as a formula."""
_EMPTY_OR_UNDECODABLE = "^$|\ufffd"


def read_vehicle_ids(column: pl.Series, path: Path) -> pl.Series:
    """Return each row's vehicle id as clean text, with null where it is empty or damaged.

    Raises:
        InputError: The column's type cannot hold text.
    """
    if is_nested_or_binary(column):
        raise InputError(f"{path}: the vehicle column holds {column.dtype}. Save it as text.")
    # Ids come in long runs, so each run is cleaned once.
    runs = column.cast(pl.String).rle().struct.unnest()
    ids = runs["value"].str.strip_chars().str.replace_all("\u00a0", " ", literal=True)
    ids = ids.str.replace(_ESCAPED_FORMULA, "$1")
    if column.dtype.is_float():
        # A spreadsheet keeps the id 7 as 7.0.
        ids = ids.str.strip_suffix(".0")
    # A broken character would otherwise make its row another vehicle's.
    ids = ids.set(ids.str.contains(_EMPTY_OR_UNDECODABLE).fill_null(False), None)
    run_of_row = np.repeat(np.arange(len(runs)), runs["len"].to_numpy())
    return ids.gather(run_of_row)


def rows_by_vehicle(vehicle_ids: pl.Series, selected: Mask) -> Iterator[tuple[str, Ints]]:
    """Yield each vehicle among the selected rows with the indices of its rows, in order of appearance."""
    rows = vehicle_ids.to_frame("id").with_row_index().filter(selected)
    groups = rows.group_by("id", maintain_order=True).all()
    for vehicle_id, indices in zip(groups["id"], groups["index"], strict=True):
        yield vehicle_id, indices.to_numpy()
