"""A track's charges as the pieces that capacity models read."""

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
    """Those long enough for any model, by the time at which their charge ended.

    With `profile`, the voltage loses what a typical pack's would owe to that charger on that day, so that
    a model need not learn all chargers and seasons from a few vehicles.
    """
    pieces, guess = {}, rough_soc(cell_series, profile) if profile else None
    for first, last in spans:
        if cell_series.charge_ah[last] - cell_series.charge_ah[first] >= MIN_WINDOW_SHARE * rated_ah:
            rows = np.arange(first, last + 1)
            time_s, currents_a, heat_c = (
                cell_series.time_s[rows],
                cell_series.currents_a[rows],
                cell_series.temperature_c[rows],
            )
            cell_v = cell_series.cell_v[rows]
            if profile and guess is not None:
                cell_v = cell_v - profile.overpotential(guess[rows], heat_c, currents_a)
            pieces[float(time_s[-1])] = find_charge_curve(time_s, currents_a[:, 0], cell_v, heat_c, rated_ah)
    return pieces
