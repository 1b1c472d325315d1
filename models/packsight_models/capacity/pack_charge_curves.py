"""Turn a pack's charges into the curves that the learned capacity models read."""

import numpy as np

from packsight_models.capacity.charge_curves import PartialChargeCurve, find_charge_curve
from packsight_models.capacity.learned.features import MIN_WINDOW_SHARE
from packsight_models.cell.profile import CellProfile
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries
from packsight_models.soc.pack_inputs import rough_soc


def charge_curves(
    cell_series: EquivalentCellSeries,
    spans: list[tuple[int, int]],
    rated_ah: float,
    profile: CellProfile | None,
) -> dict[float, PartialChargeCurve]:
    """Make a curve of each charge that is long enough for a model to read.

    Args:
        cell_series: The pack's rows.
        spans: The first and the last row of each charge.
        rated_ah: The pack's rated capacity.
        profile: If given, its overpotential at the charge's current and temperature is taken off the
            voltage, so that a model need not learn every charger and season from a few vehicles.

    Returns:
        The curves, by the Unix time at which each charge ended.
    """
    soc = rough_soc(cell_series, profile) if profile else None
    curves = {}
    for first, last in spans:
        if cell_series.charge_ah[last] - cell_series.charge_ah[first] < MIN_WINDOW_SHARE * rated_ah:
            continue
        rows = np.arange(first, last + 1)
        time_s = cell_series.time_s[rows]
        currents_a = cell_series.currents_a[rows]
        temperature_c = cell_series.temperature_c[rows]
        cell_v = cell_series.cell_v[rows]
        if profile and soc is not None:
            cell_v = cell_v - profile.overpotential(soc[rows], temperature_c, currents_a)
        curve = find_charge_curve(time_s, currents_a[:, 0], cell_v, temperature_c, rated_ah)
        curves[float(time_s[-1])] = curve
    return curves
