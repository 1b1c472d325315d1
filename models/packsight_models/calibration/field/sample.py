"""The coulomb-count windows that a calibration is fitted to, as flat arrays."""

from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.preprocessing.count_windows import CoulombCountWindow, WindowPoints

# These constants were chosen by judgement.
_MIN_SOC_SPAN = 0.1
"""A charge must raise the BMS's SoC by this much to show the capacity that the BMS counts with."""

_MIN_CORRECTION = 0.005
"""A smaller change of the BMS's SoC on waking is no correction."""

_MAX_OVERNIGHT_LOSS = 0.015
"""Any BMS may lose this much SoC overnight, to rounding and to loads that it does not log."""

_MIN_CORRECTIONS = 6
_MIN_SHARE_CORRECTED = 0.1
"""A BMS corrects itself from the voltage if it clearly did so that often, and after this share of rests."""

_LOW_SOC = 0.35
_MIN_SHARE_CORRECTED_AT_LOW_SOC = 0.2
"""On LFP a BMS can read the voltage only near empty, so the rests below that SoC are also tested alone."""

_FULL_SOC = 0.995
"""A rest at or above this SoC is not used."""


@dataclass(frozen=True)
class CalibrationSample:
    """The windows of all sources. A source is some weeks of one vehicle, so its windows share a capacity."""

    windows: list[CoulombCountWindow]
    source_of_window: Ints
    charge_ah: Floats
    bms_soc_start: Floats
    bms_soc_end: Floats
    wake_soc_correction: Floats
    points: WindowPoints
    window_of_point: Ints

    @classmethod
    def of(cls, sources: list[list[CoulombCountWindow]]) -> "CalibrationSample":
        """Flatten the sources, each of which must hold a window, and each window a point."""
        windows = [window for source in sources for window in source]
        return cls(
            windows=windows,
            source_of_window=np.repeat(np.arange(len(sources)), [len(source) for source in sources]),
            charge_ah=np.array([window.charge_ah for window in windows]),
            bms_soc_start=np.array([window.bms_soc_start for window in windows]),
            bms_soc_end=np.array([window.bms_soc_end for window in windows]),
            wake_soc_correction=np.array([window.wake_soc_correction for window in windows]),
            points=WindowPoints.concatenate([window.points for window in windows]),
            window_of_point=np.repeat(np.arange(len(windows)), [len(w.points.cell_v) for w in windows]),
        )

    @property
    def source_count(self) -> int:
        return int(self.source_of_window[-1]) + 1

    def median_by_source(self, values: Floats) -> Floats:
        """Return each source's median of a value for each window, or NaN if it has none."""
        medians = np.full(self.source_count, np.nan)
        for source in range(self.source_count):
            known = values[(self.source_of_window == source) & np.isfinite(values)]
            if len(known):
                medians[source] = np.median(known)
        return medians

    def bms_capacity_ah(self) -> Floats:
        """Return the capacity that each source's BMS counts with, or NaN if no charge shows it."""
        soc_span = self.bms_soc_end - self.bms_soc_start
        usable = (self.charge_ah > 0) & (soc_span > _MIN_SOC_SPAN)
        return self.median_by_source(self.charge_ah / np.where(usable, soc_span, np.nan))

    def corrected_windows(self) -> Ints:
        """Return the windows before which the BMS read its SoC off the rested voltage, if it visibly does."""
        correction = self.wake_soc_correction
        rested = np.isfinite(correction) & (self.bms_soc_start < _FULL_SOC)
        jumped = rested & (np.abs(correction) > _MIN_CORRECTION)
        clearly_corrected = jumped & ((correction > 0) | (correction < -_MAX_OVERNIGHT_LOSS))

        def corrects_among(rests: Mask, min_share: float) -> bool:
            return bool((clearly_corrected & rests).sum() >= max(_MIN_CORRECTIONS, min_share * rests.sum()))

        corrects_at_any_soc = corrects_among(rested, _MIN_SHARE_CORRECTED)
        rested_at_low_soc = rested & (self.bms_soc_start < _LOW_SOC)
        corrects_at_low_soc = corrects_among(rested_at_low_soc, _MIN_SHARE_CORRECTED_AT_LOW_SOC)
        return np.flatnonzero(jumped & (corrects_at_any_soc or corrects_at_low_soc))
