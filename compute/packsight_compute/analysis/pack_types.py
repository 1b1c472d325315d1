"""Group vehicles into pack types, and gather what each type's profile is calibrated from."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from packsight_compute.alerts.fleet_rules import last_seen_s
from packsight_compute.analysis.blocks import Block, VehicleHistory
from packsight_ingest.store import Store, Vehicle
from packsight_models.calibration.field.calibration import Calibration
from packsight_models.calibration.field.fit import calibrate
from packsight_models.numerics.arrays import evenly_spaced_indices
from packsight_models.preprocessing.count_windows import (
    CoulombCountWindow,
    charge_spans,
    charge_windows,
    operating_windows,
)
from packsight_models.preprocessing.episodes import split_episodes
from packsight_models.preprocessing.equivalent_cell import build_equivalent_cell
from packsight_models.preprocessing.layout import Layout, infer_layout

# A calibration reads this much, whatever the size of the fleet.
_SAMPLE_BLOCKS = 64
_SAMPLE_CHARGES, _SAMPLE_RUNS = 600, 1200
_SETTLED_AFTER_BLOCKS = 3
_QUARTER_S = 90 * 86400


@dataclass(frozen=True)
class PackTypeMember:
    vehicle: Vehicle
    layout: Layout

    @property
    def pack_type(self) -> str:
        """The name given, or the nameplate; a vehicle with neither is a type of its own."""
        spec, layout = self.vehicle.spec, self.layout
        if spec.pack_type:
            name = spec.pack_type
        elif spec.rated_ah and layout.chemistry and layout.series:
            name = f"{layout.chemistry.upper()} {layout.series}s {spec.rated_ah:g} Ah"
        else:
            name = f"Pack of {self.vehicle.id}"
        return f"{name} (simulated)" if self.vehicle.simulated else name

    @property
    def can_be_modelled(self) -> bool:
        return bool(self.layout.series and self.layout.chemistry and self.layout.nominal_ah)


@dataclass(frozen=True)
class SourceBlock:
    member: PackTypeMember
    block: Block


def find_layout(store: Store, vehicle: Vehicle) -> Layout:
    """The layout by the first block that settles it, so that later data does not unsettle it."""
    best = Layout(None, vehicle.spec.chemistry, vehicle.spec.rated_ah)
    history = VehicleHistory(store, vehicle.id)
    for block in history.blocks:
        layout = infer_layout(history.pack_signals(block), vehicle.spec)
        if layout.series and layout.nominal_ah:
            return layout
        if layout.nominal_ah or not best.nominal_ah:
            best = layout
    return best


def chemistry_mismatches(members: list[PackTypeMember]) -> list[PackTypeMember]:
    """Members of a named type whose chemistry is not that of most: one profile cannot serve them."""
    counts = Counter(member.layout.chemistry for member in members if member.can_be_modelled)
    return [m for m in members if m.can_be_modelled and m.layout.chemistry != counts.most_common(1)[0][0]]


def choose_sources(store: Store, members: list[PackTypeMember], latest: bool = False) -> list[SourceBlock]:
    """Blocks spread over the type's vehicles and their histories.

    The blocks that new data still reaches are left out once there are enough others, so the profile,
    and with it every result of the type, is worked out again once a month, and later once a quarter.
    With `latest`, each vehicle gives its newest blocks instead.
    """
    chosen = [members[k] for k in evenly_spaced_indices(len(members), _SAMPLE_BLOCKS)]
    newest_s = max((last_seen_s(member.vehicle) for member in chosen), default=0.0)
    sources, settled_s = [], (newest_s - _QUARTER_S / 3) // _QUARTER_S * _QUARTER_S
    for number, member in enumerate(chosen):
        blocks = VehicleHistory(store, member.vehicle.id).blocks
        if latest:
            blocks = blocks[-max(_SAMPLE_BLOCKS // len(chosen), 2) :]
            blocks = blocks[:-1] if len(blocks) > _SAMPLE_BLOCKS // len(chosen) else blocks
        elif len(settled := [b for b in blocks if b.end_s <= settled_s]) >= 2 * _SETTLED_AFTER_BLOCKS:
            blocks = settled
        elif len(blocks) >= _SETTLED_AFTER_BLOCKS + 2:
            blocks = blocks[:-2]
        share = min(len(blocks), _SAMPLE_BLOCKS // len(chosen))
        # Each vehicle starts at another point, so that the sample sees every season.
        picks = (np.arange(share) * len(blocks) // share + number) % max(len(blocks), 1)
        sources += [SourceBlock(member, blocks[k]) for k in sorted(picks)]
    return sources


def sample_windows(store: Store, source: SourceBlock, sources: int) -> list[CoulombCountWindow]:
    """This source's share of a calibration that has `sources` of them."""
    layout = source.member.layout
    assert layout.nominal_ah
    telemetry = VehicleHistory(store, source.member.vehicle.id).pack_signals(source.block)
    cell_series = build_equivalent_cell(telemetry, layout.series, layout.nominal_ah)
    if not len(cell_series):
        return []
    charges = charge_windows(cell_series, charge_spans(cell_series, split_episodes(cell_series)))
    charges = [charges[k] for k in evenly_spaced_indices(len(charges), _SAMPLE_CHARGES // sources)]
    stretches = charges + operating_windows(cell_series, _SAMPLE_RUNS // sources)
    return [stretch for stretch in stretches if source.block.holds(stretch.time_s)]


def calibrate_type(samples: list[list[CoulombCountWindow]], layout: Layout) -> Calibration | None:
    assert layout.chemistry
    assert layout.nominal_ah
    return calibrate(samples, layout.chemistry, layout.nominal_ah)
