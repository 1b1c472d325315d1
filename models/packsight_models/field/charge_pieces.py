"""A track's charges as the pieces that capacity models read."""

import numpy as np

from packsight_models.capacity.learned.features import SHORTEST_SHARE
from packsight_models.capacity.pieces import Piece, find_piece
from packsight_models.cell.profile import CellProfile
from packsight_models.field.filtering import first_guess
from packsight_models.field.track import Track


def charge_pieces(
    track: Track, spans: list[tuple[int, int]], rated_ah: float, profile: CellProfile | None
) -> dict[float, Piece]:
    """Those long enough for any model, by the time at which their charge ended.

    With `profile`, the voltage loses what a typical pack's would owe to that charger on that day, so that
    a model need not learn all chargers and seasons from a few vehicles.
    """
    pieces, guess = {}, first_guess(track, profile) if profile else None
    for first, last in spans:
        if track.charge_ah[last] - track.charge_ah[first] >= SHORTEST_SHARE * rated_ah:
            rows = np.arange(first, last + 1)
            time_s, currents_a, heat_c = track.time_s[rows], track.currents_a[rows], track.temperature_c[rows]
            cell_v = track.cell_v[rows]
            if profile and guess is not None:
                cell_v = cell_v - profile.overpotential(guess[rows], heat_c, currents_a)
            pieces[float(time_s[-1])] = find_piece(time_s, currents_a[:, 0], cell_v, heat_c, rated_ah)
    return pieces
