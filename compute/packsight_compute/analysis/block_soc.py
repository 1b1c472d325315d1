"""Estimate a pack's SoC over one block, and write it to the vehicle's SoC trace."""

import math
from dataclasses import dataclass, replace

import numpy as np

from packsight_compute.analysis.blocks import BlockSeries
from packsight_compute.inventory.pack_settings import PackSettings
from packsight_compute.results.schema import Estimate
from packsight_ingest.store import Segment, Store
from packsight_models.calibration.field.calibration import Calibration, SocScale
from packsight_models.capacity.anchors import VoltageLimits, find_anchors
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.statistics import Z_90
from packsight_models.protocol.signals import TIME_DTYPE, Telemetry, concatenate
from packsight_models.protocol.timestamps import datetime64_from_unix
from packsight_models.soc.interface import SocTrace
from packsight_models.soc.pack_inputs import resistance_scale, rough_soc
from packsight_models.soc.pack_scale import PackScale, on_pack_scale
from packsight_models.soc.pack_soc import estimate_pack_soc

_MAX_BUFFERED_ROWS = 200_000
"""A trace file is written once more rows than this are waiting. Chosen by judgement, to bound memory."""

_RESCALED_METHODS = ("default", "smoother")
"""The other methods are for comparison, and their intervals are too poor to weigh them against a count."""

# These errors were chosen on the development cells (docs/methods/soc-fleet.md).
_UNMEASURED_CAPACITY_STD = 0.15
"""The least relative error of the profile's capacity, for a pack whose own has not been measured."""
_MAX_CAPACITY_STD = 0.5
_GENERIC_FULL_STD = 0.06
_GENERIC_FULL_STD_SHARE = 0.4
"""With no BMS, the error of where the curve puts full is the former, and this share of its scale's error."""


@dataclass(frozen=True)
class BlockSoc:
    """A block's SoC, with the parts of the cell model that later stages use again."""

    profile: CellProfile
    """The pack type's profile at this pack's recent capacity."""
    rough_soc: Floats
    """A first guess of the SoC at every row, margins included."""
    measured_resistance_scale: float | None
    """The pack's resistance over the profile's; None if the block's load did not show it."""
    overpotential_v: Floats
    """The equivalent cell's overpotential at every row, margins included, at the pack's resistance."""
    filtered: SocTrace
    """The SoC method's own result at every row, margins included. It is on the scale of `profile`."""
    soc: Floats
    """The estimate at the block's inner rows, as a fraction."""
    soc_std: Floats
    """Its standard deviation; NaN for a method that gives none."""

    @property
    def resistance_scale(self) -> float:
        """The pack's resistance over the profile's, taken as 1 where it could not be measured."""
        return self.measured_resistance_scale or 1.0


def estimate_block_soc(series: BlockSeries, profile: CellProfile, settings: PackSettings) -> BlockSoc:
    """Scale the profile's resistance to the pack, and run the pack type's SoC method over the block."""
    cell_series = series.cell_series
    first_guess = rough_soc(cell_series, profile)
    overpotential_v = profile.overpotential(first_guess, cell_series.temperature_c, cell_series.currents_a)
    measured_scale = resistance_scale(cell_series, overpotential_v)
    scale = measured_scale or 1.0
    estimate = estimate_pack_soc(
        cell_series, profile, first_guess, scale, settings.soc_method, settings.trained
    )
    return BlockSoc(
        profile=profile,
        rough_soc=first_guess,
        measured_resistance_scale=measured_scale,
        overpotential_v=overpotential_v * scale,
        filtered=estimate,
        soc=estimate.soc[series.inner_rows],
        soc_std=estimate.soc_std[series.inner_rows],
    )


def rescale_block_soc(
    soc: BlockSoc,
    series: BlockSeries,
    calibration: Calibration,
    capacity_ah: Estimate | None,
    limits: VoltageLimits | None,
    settings: PackSettings,
) -> BlockSoc:
    """Refer the block's SoC to the pack's own capacity and anchors, and add the profile's lasting errors.

    Args:
        soc: What `estimate_block_soc` gave.
        series: The block's rows.
        calibration: The pack type's calibration.
        capacity_ah: The pack's fused capacity during the block, or None if nothing has measured it.
        limits: The cells' voltage limits, without which there are no anchors.
        settings: The pack type's settings.
    """
    if settings.soc_method not in _RESCALED_METHODS:
        return soc
    if capacity_ah:
        # The interval reaches further down than up if the BMS only repeats the rating.
        widest_ratio = max(capacity_ah.high / capacity_ah.value, capacity_ah.value / capacity_ah.low)
        capacity_std = math.log(widest_ratio) / Z_90
    else:
        capacity_std = max(calibration.scale_std, _UNMEASURED_CAPACITY_STD)
    full_std = 0.0
    if calibration.scale is SocScale.GENERIC_CURVE:
        full_std = math.hypot(_GENERIC_FULL_STD, _GENERIC_FULL_STD_SHARE * calibration.scale_std)

    anchors = find_anchors(series.cell_series, limits) if limits else []
    scale = PackScale(
        capacity_ah=capacity_ah.value if capacity_ah else soc.profile.capacity_ah,
        capacity_std=min(capacity_std, _MAX_CAPACITY_STD),
        full_std=full_std,
        anchor_rows=np.array([anchor.row for anchor in anchors], np.int64),
        anchor_soc=np.array([anchor.soc for anchor in anchors]),
        anchor_std=np.array([anchor.soc_std for anchor in anchors]),
    )
    rescaled = on_pack_scale(soc.filtered, series.cell_series, soc.profile, scale)
    return replace(soc, soc=rescaled.soc[series.inner_rows], soc_std=rescaled.soc_std[series.inner_rows])


class SocTraceWriter:
    """Collects the SoC of consecutive blocks, and writes it in a few large files."""

    def __init__(self, store: Store, vehicle_id: str) -> None:
        self._store = store
        self._vehicle_id = vehicle_id
        self._buffer: list[Telemetry] = []
        self.segments: list[Segment] = []
        """The files of the trace so far, in time order."""

    def reuse(self, segments: list[Segment], until_s: float) -> None:
        """Start the trace with those of an earlier analysis's files that end before `until_s`."""
        until = datetime64_from_unix(until_s)
        self.segments = [segment for segment in segments if segment.last_time < until]

    def add(self, series: BlockSeries, soc: BlockSoc) -> None:
        """Append a block's SoC, rounded to a hundredth of a percentage point."""
        time_s = series.cell_series.time_s[series.inner_rows]
        times = np.round(time_s * 1e6).astype(np.int64).astype(TIME_DTYPE)
        columns = {"soc": soc.soc.round(4), "soc_std": soc.soc_std.round(4)}
        known_columns = {name: values for name, values in columns.items() if np.isfinite(values).any()}
        self._buffer.append(Telemetry(times, known_columns))
        if sum(len(rows) for rows in self._buffer) > _MAX_BUFFERED_ROWS:
            self.flush()

    def flush(self) -> None:
        """Write the rows that are waiting, if there are any."""
        if self._buffer:
            rows = concatenate(self._buffer)
            self._buffer = []
            self.segments.append(self._store.results.write_trace(self._vehicle_id, rows))
