"""Stand in for the pack's voltage in a file that lacks it."""

import numpy as np

from packsight_models.protocol.signals import Telemetry

LOST_WITHOUT_VOLTAGE = (
    "Without it there is no resistance, and no state of charge or capacity that is independent of the BMS."
)
_SUM_DECIMALS = 4
"""Rounding here removes the noise of the cells' single precision."""


def with_sum_of_cells(rows: Telemetry, series: int | None) -> Telemetry:
    """Give each row that has all its cells their sum as its pack voltage.

    Args:
        rows: Rows without a pack voltage.
        series: The cells in series, if known. If the rows have another number, they are left as they are.
    """
    cells_v = rows.signals.get("cell_voltage_v")
    if cells_v is None or series not in (None, cells_v.shape[1]):
        return rows
    pack_v = np.round(cells_v.sum(axis=1, dtype=np.float64), _SUM_DECIMALS)
    return Telemetry(rows.time, {**rows.signals, "voltage_v": pack_v})
