"""Follow a vehicle's cells through its history: one filter each, and a deviation for each day."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from packsight_compute.results import Cell
from packsight_models.arrays import Floats, Mask
from packsight_models.cell.profile import CellProfile
from packsight_models.field.continuity import seconds
from packsight_models.field.stretches import spread_evenly
from packsight_models.pack.deviation import RECENT_DAYS, CellRanking, deviation_v, median_of_known, rank_cells
from packsight_models.signals import Telemetry
from packsight_models.soc.cell_ekf import filter_cells, initial_state

_ROWS_A_DAY = 60
_DAY_S = 86400


class CellWatch:
    def __init__(self, cells: int) -> None:
        self._cells = cells
        self._state: Floats | None = None
        self._deviations_v: deque[Floats] = deque(maxlen=RECENT_DAYS)
        self._soc_offsets: deque[Floats] = deque(maxlen=RECENT_DAYS)

    def add_block(
        self,
        parts: Iterable[Telemetry],
        time_s: Floats,
        calm: Mask,
        model: tuple[CellProfile, Floats, Floats] | None,
    ) -> None:
        """`model` holds the profile, and the filter's steps and the pack's SoC at each of `time_s`."""
        wanted = _calm_sample(time_s, calm)
        voltage_v, soc = np.full((2, len(wanted), self._cells), np.nan, np.float32)
        for part in parts:
            part_s = seconds(part.time)
            start, stop = np.searchsorted(time_s, part_s[0]), np.searchsorted(time_s, part_s[-1], "right")
            cell_v = part.signals["cell_voltage_v"]
            if stop - start < len(part):
                cell_v = cell_v[np.searchsorted(part_s, time_s[start:stop])]
            if cell_v.shape[1] < self._cells:
                cell_v = np.pad(cell_v, ((0, 0), (0, self._cells - cell_v.shape[1])), constant_values=np.nan)
            here = (wanted >= start) & (wanted < stop)
            voltage_v[here] = cell_v[wanted[here] - start]
            if model and stop > start:
                profile, steps, pack_soc = model
                if self._state is None:
                    self._state = initial_state(
                        np.full(self._cells, pack_soc[start]), 0.1, profile.voltage_std_v
                    )
                soc[here] = filter_cells(profile.ocv_v, steps[start:stop], cell_v, self._state)[0][
                    wanted[here] - start
                ]

        day = time_s[wanted] // _DAY_S
        for rows in np.split(np.arange(len(wanted)), np.flatnonzero(np.diff(day)) + 1):
            if (deviation := deviation_v(voltage_v[rows])) is not None:
                self._deviations_v.append(deviation)
                self._soc_offsets.append((soc[rows] - median_of_known(soc[rows])[:, None]).mean(axis=0))

    def result(self) -> tuple[CellRanking, list[Cell]] | None:
        if not self._deviations_v:
            return None
        ranking = rank_cells(np.array(self._deviations_v))
        offsets = median_of_known(np.array(self._soc_offsets).T)
        cells = [
            Cell(
                number=number + 1,
                deviation_mv=None if np.isnan(volts) else round(1000 * float(volts), 2),
                soc_offset=None if np.isnan(volts + offset) else round(float(offset), 5),
            )
            for number, (volts, offset) in enumerate(zip(ranking.deviation_v, offsets, strict=True))
        ]
        return ranking, cells


def _calm_sample(time_s: Floats, calm: Mask) -> np.ndarray:
    rows = np.flatnonzero(calm)
    days = np.split(rows, np.flatnonzero(np.diff(time_s[rows] // _DAY_S)) + 1)
    return np.concatenate([day[spread_evenly(len(day), _ROWS_A_DAY)] for day in days])
