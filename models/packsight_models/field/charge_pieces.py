"""A track's charges as the pieces that capacity models read."""

import numpy as np

from packsight_models.capacity.learned.features import SHORTEST_SHARE
from packsight_models.capacity.pieces import Piece, find_piece
from packsight_models.field.track import Track


def charge_pieces(track: Track, spans: list[tuple[int, int]], rated_ah: float) -> dict[float, Piece]:
    """Those long enough for any model, by the time at which their charge ended."""
    pieces = {}
    for first, last in spans:
        if track.charge_ah[last] - track.charge_ah[first] >= SHORTEST_SHARE * rated_ah:
            rows = np.arange(first, last + 1)
            signals = (track.time_s, track.currents_a[:, 0], track.cell_v, track.temperature_c)
            time_s, current_a, cell_v, heat_c = (values[rows] for values in signals)
            pieces[float(time_s[-1])] = find_piece(time_s, current_a, cell_v, heat_c, rated_ah)
    return pieces
