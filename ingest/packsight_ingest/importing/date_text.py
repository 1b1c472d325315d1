"""Rewrite the dates of a hand-kept table, such as a workshop's capacity tests, in ISO 8601."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from packsight_ingest.readers.times import numeric
from packsight_ingest.readers.times.written_dates import WrittenDates

_ISO_PATTERN = "%Y-%m-%dT%H:%M:%S%.fZ"
_SPREADSHEET_DAYS = r"^[3-6][0-9]{4}([.,][0-9]+)?$"
"""A serial date from 1982 to 2091."""
_UNIX_MILLISECONDS = r"^[1-3][0-9]{12}$"
"""A Unix time from 2001 to 2096."""


def as_iso(texts: NDArray[Any]) -> NDArray[Any]:
    """Rewrite each date in ISO 8601 and UTC. A time that states no offset is taken to be in UTC.

    A text that is no date stays as it is, for the caller to report. So do all of them, if the day and the
    month cannot be told apart.
    """
    text = pl.Series(texts, dtype=pl.String)
    is_spreadsheet_days = text.str.contains(_SPREADSHEET_DAYS)
    if (is_spreadsheet_days | text.str.contains(_UNIX_MILLISECONDS)).all():
        numbers = text.str.replace(",", ".").cast(pl.Float64).to_numpy()
        times = np.where(
            is_spreadsheet_days.to_numpy(),
            numeric.from_spreadsheet_days(numbers),
            numeric.from_unix(numbers, "unix_ms"),
        )
        return pl.Series(times).dt.strftime(_ISO_PATTERN).to_numpy()

    dates = WrittenDates(text)
    orders = dates.possible_orders()
    if len(orders) > 1 and dates.first_ambiguous():
        return texts
    local, utc_offset_min = dates.to_times(min(orders))
    utc = local - (60_000_000 * utc_offset_min.fill_null(0)).cast(pl.Duration("us"))
    return utc.dt.strftime(_ISO_PATTERN).fill_null(text).to_numpy()
