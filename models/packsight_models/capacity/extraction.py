"""Extract from a span of rows all that capacity is inferred from, with no fitted model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from packsight_models.calibration.field.calibration import Calibration
from packsight_models.capacity.anchors import VoltageLimits, anchored_counts
from packsight_models.capacity.drive_counts import capacity_from_drives
from packsight_models.capacity.evidence import CapacityEvidence, capacity_from_bms_soc, capacity_from_voltage
from packsight_models.capacity.soc_scale_shift import RestedReading, rested_readings
from packsight_models.capacity.voltage_bins import BinnedCharge, bin_charge
from packsight_models.preprocessing.count_windows import (
    CoulombCountWindow,
    charge_spans,
    charge_windows,
    discharge_windows,
)
from packsight_models.preprocessing.episodes import Episode
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries


@dataclass(frozen=True)
class CapacityRecords:
    """What some weeks of one vehicle's rows hold. Each record belongs to the weeks in which it ends."""

    charge_spans: list[tuple[int, int]]
    """The first and the last row of each charge, however short."""
    windows: list[CoulombCountWindow]
    """The charges that are long enough to be placed on a calibrated curve, or else the discharges."""
    binned_charges: list[BinnedCharge]
    counts: list[CapacityEvidence]
    """The counts between anchors, and over the BMS's SoC."""
    rested_readings: list[RestedReading]

    def evidence(self, calibration: Calibration | None) -> list[CapacityEvidence]:
        """Return the counts in time order. With a calibration, each window is also placed on its curve."""
        placed = [capacity_from_voltage(window, calibration) for window in self.windows if calibration]
        return sorted([item for item in placed if item] + self.counts, key=lambda item: item.time_s)


def extract_capacity_records(
    series: EquivalentCellSeries,
    episodes: list[Episode],
    limits: VoltageLimits | None,
    is_wanted: Callable[[float], bool] = lambda time_s: True,
) -> CapacityRecords:
    """Extract the records.

    Args:
        series: The rows, which may reach beyond the weeks that are wanted.
        episodes: Their drives, charges and rests.
        limits: The cells' empty and full. None if the chemistry is unknown, so that no row is an anchor.
        is_wanted: Tells whether a record that ends at this Unix time is kept.
    """
    spans = [span for span in charge_spans(series, episodes) if is_wanted(series.time_s[span[1]])]
    windows = charge_windows(series, spans)
    binned_charges = [bin_charge(series, first_row, last_row) for first_row, last_row in spans]

    counts = [capacity_from_bms_soc(window) for window in windows]
    wanted_episodes = [episode for episode in episodes if is_wanted(series.time_s[episode.stop - 1])]
    counts += capacity_from_drives(series, wanted_episodes)
    if limits and np.isfinite(series.cell_v).any():
        counts += [count for count in anchored_counts(series, limits) if is_wanted(count.time_s)]
    if not windows:
        # A charge's steady current shows the curve far better, so discharges only stand in for charges.
        windows = [window for window in discharge_windows(series, episodes) if is_wanted(window.time_s)]
    return CapacityRecords(
        charge_spans=spans,
        windows=windows,
        binned_charges=[charge for charge in binned_charges if charge],
        counts=[count for count in counts if count],
        rested_readings=[each for each in rested_readings(series, episodes) if is_wanted(each.time_s)],
    )
