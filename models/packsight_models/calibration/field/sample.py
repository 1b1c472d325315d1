"""The stretches that a calibration is fitted to, as flat arrays."""

from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.preprocessing.count_windows import CoulombCountWindow, WindowPoints

_MIN_CORRECTION = 0.005
_MIN_CORRECTIONS, _MIN_SHARE_CORRECTED = 6, 0.1
_LOW_SOC = 0.35
_FULL_SOC = 0.995


@dataclass(frozen=True)
class CalibrationSample:
    """A source is some weeks of one vehicle, so its stretches share a capacity."""

    stretches: list[CoulombCountWindow]
    source: Ints
    charge_ah: Floats
    bms_start: Floats
    bms_end: Floats
    woke_correction: Floats
    points: WindowPoints
    stretch_of_point: Ints

    @classmethod
    def of(cls, sources: list[list[CoulombCountWindow]]) -> "CalibrationSample":
        """`sources` must hold a stretch, and each stretch a point."""
        stretches = [stretch for source in sources for stretch in source]
        source = np.repeat(np.arange(len(sources)), list(map(len, sources)))
        charge_ah, bms_start, bms_end, woke_correction = np.array(
            [(s.charge_ah, s.bms_start, s.bms_end, s.woke_correction) for s in stretches]
        ).T
        points = WindowPoints(
            *map(np.concatenate, zip(*(vars(s.points).values() for s in stretches), strict=True))
        )
        owner = np.repeat(np.arange(len(stretches)), [len(s.points.cell_v) for s in stretches])
        return cls(stretches, source, charge_ah, bms_start, bms_end, woke_correction, points, owner)

    @property
    def sources(self) -> int:
        return int(self.source[-1]) + 1

    def by_source(self, values: Floats) -> Floats:
        """Each source's median of a value for each stretch; NaN if it has none."""
        known = [values[(self.source == k) & np.isfinite(values)] for k in range(self.sources)]
        return np.array([np.median(own) if len(own) else np.nan for own in known])

    def bms_capacity_ah(self) -> Floats:
        """What each source's BMS counts with."""
        gain = self.bms_end - self.bms_start
        return self.by_source(self.charge_ah / np.where((self.charge_ah > 0) & (gain > 0.1), gain, np.nan))

    def corrected(self) -> Ints:
        """The stretches before which the BMS read its SoC off the rested voltage, if it visibly does so."""
        rested = np.isfinite(self.woke_correction) & (self.bms_start < _FULL_SOC)
        jumped = rested & (np.abs(self.woke_correction) > _MIN_CORRECTION)
        # Any BMS loses a point overnight now and then, to rounding and to loads that it does not log.
        clear = jumped & ((self.woke_correction > 0) | (self.woke_correction < -0.015))
        # On LFP a BMS can read the voltage only near empty.
        corrects = any(
            (clear & among).sum() >= max(_MIN_CORRECTIONS, share * among.sum())
            for among, share in ((rested, _MIN_SHARE_CORRECTED), (rested & (self.bms_start < _LOW_SOC), 0.2))
        )
        return np.flatnonzero(jumped & corrects)
