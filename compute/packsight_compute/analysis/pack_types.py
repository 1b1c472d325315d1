"""Group vehicles into pack types, and choose the data from which each type's models are fitted."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from packsight_compute.alerts.fleet_rules import last_seen_s
from packsight_compute.analysis.blocks import BLOCK_S, Block, VehicleHistory
from packsight_ingest.store import Registration, Store, Vehicle
from packsight_models.numerics.arrays import evenly_spaced_indices
from packsight_models.preprocessing.count_windows import (
    CoulombCountWindow,
    charge_spans,
    charge_windows,
    operating_windows,
)
from packsight_models.preprocessing.episodes import split_episodes
from packsight_models.preprocessing.layout import Layout, infer_layout

# A calibration uses no more than this, whatever the size of the fleet. The values were chosen by judgement.
_MAX_SAMPLE_BLOCKS = 64
_MAX_SAMPLE_CHARGES = 600
_MAX_SAMPLE_OPERATING_WINDOWS = 1200

_OPEN_BLOCKS = 2
"""How many of a vehicle's newest blocks a new row can reach: its own, and by the margin the one before."""
_MIN_BLOCKS_FOR_MONTHLY_FIT = 3
"""With this many older blocks, the open ones are left out of a calibration. Chosen by judgement."""
_MIN_BLOCKS_FOR_QUARTERLY_FIT = 6
"""With this many blocks in past quarters, only those are sampled. Chosen by judgement."""
_QUARTER_S = 3 * BLOCK_S


@dataclass(frozen=True)
class PackTypeMember:
    """A vehicle, with the layout that its nameplate and its data give."""

    vehicle: Vehicle
    layout: Layout

    @property
    def pack_type(self) -> str:
        return pack_type_name(self.vehicle, self.layout)

    @property
    def can_be_modelled(self) -> bool:
        """Whether enough of the layout is known for a cell profile to describe the pack."""
        return bool(self.layout.series and self.layout.chemistry and self.layout.nominal_ah)


@dataclass(frozen=True)
class SourceBlock:
    """One block of one vehicle, chosen as data for a calibration or for training."""

    member: PackTypeMember
    block: Block


def pack_type_name(vehicle: Registration, layout: Layout) -> str:
    """Return the name that the operator gave, or else the nameplate. Failing both, it is its own type."""
    spec = vehicle.spec
    if spec.pack_type:
        name = spec.pack_type
    elif spec.rated_ah and layout.chemistry and layout.series:
        name = f"{layout.chemistry.upper()} {layout.series}s {spec.rated_ah:g} Ah"
    else:
        name = f"Pack of {vehicle.id}"
    return f"{name} (simulated)" if vehicle.simulated else name


def find_layout(store: Store, vehicle: Vehicle) -> Layout:
    """Infer the layout from the first block that shows all of it, so that later data does not change it."""
    best = Layout(series=None, chemistry=vehicle.spec.chemistry, nominal_ah=vehicle.spec.rated_ah)
    history = VehicleHistory(store, vehicle.id)
    for block in history.blocks:
        layout = infer_layout(history.pack_signals(block), vehicle.spec)
        if layout.series and layout.nominal_ah:
            return layout
        if layout.nominal_ah or not best.nominal_ah:
            best = layout
    return best


def chemistry_mismatches(members: list[PackTypeMember]) -> list[PackTypeMember]:
    """Return the members whose chemistry is not the type's most common one."""
    modelled = [member for member in members if member.can_be_modelled]
    if not modelled:
        return []
    usual_chemistry, _ = Counter(member.layout.chemistry for member in modelled).most_common(1)[0]
    return [member for member in modelled if member.layout.chemistry != usual_chemistry]


def choose_calibration_sources(store: Store, members: list[PackTypeMember]) -> list[SourceBlock]:
    """Choose blocks that are spread over the type's vehicles and their histories.

    Every result of the type is worked out again when this sample changes. So the newest blocks are left
    out once there are enough others, and the sample then changes once a month, and later once a quarter.
    """
    sampled_members = _sample_members(members)
    newest_s = max((last_seen_s(member.vehicle) for member in sampled_members), default=0.0)
    # A quarter counts as past one block after its end, by when new rows no longer reach it.
    last_quarter_end_s = (newest_s - BLOCK_S) // _QUARTER_S * _QUARTER_S
    sources = []
    for position, member in enumerate(sampled_members):
        blocks = _stable_blocks(VehicleHistory(store, member.vehicle.id).blocks, last_quarter_end_s)
        chosen = _spread_over(blocks, _MAX_SAMPLE_BLOCKS // len(sampled_members), offset=position)
        sources += [SourceBlock(member, block) for block in chosen]
    return sources


def choose_recent_sources(store: Store, members: list[PackTypeMember]) -> list[SourceBlock]:
    """Choose each vehicle's newest blocks, for retraining."""
    sampled_members = _sample_members(members)
    sources = []
    for member in sampled_members:
        block_count = _MAX_SAMPLE_BLOCKS // len(sampled_members)
        blocks = VehicleHistory(store, member.vehicle.id).blocks
        if block_count == 1 and len(blocks) > 1:
            # The newest block may have barely begun, so it should not be a vehicle's only one.
            blocks = blocks[:-1]
        sources += [SourceBlock(member, block) for block in blocks[-block_count:]]
    return sources


def _sample_members(members: list[PackTypeMember]) -> list[PackTypeMember]:
    return [members[index] for index in evenly_spaced_indices(len(members), _MAX_SAMPLE_BLOCKS)]


def _stable_blocks(blocks: list[Block], last_quarter_end_s: float) -> list[Block]:
    """Leave out as many of the newest blocks as the length of the history allows."""
    in_past_quarters = [block for block in blocks if block.end_s <= last_quarter_end_s]
    if len(in_past_quarters) >= _MIN_BLOCKS_FOR_QUARTERLY_FIT:
        return in_past_quarters
    if len(blocks) >= _MIN_BLOCKS_FOR_MONTHLY_FIT + _OPEN_BLOCKS:
        return blocks[:-_OPEN_BLOCKS]
    return blocks


def _spread_over(blocks: list[Block], max_count: int, offset: int) -> list[Block]:
    """Pick evenly spaced blocks. Each vehicle has another offset, so that the sample sees every season."""
    if not blocks:
        return []
    count = min(len(blocks), max_count)
    indices = (np.arange(count) * len(blocks) // count + offset) % len(blocks)
    return [blocks[index] for index in sorted(indices)]


def sample_windows(store: Store, source: SourceBlock, source_count: int) -> list[CoulombCountWindow]:
    """Return this block's share of the windows for a calibration that reads `source_count` blocks."""
    layout = source.member.layout
    assert layout.nominal_ah
    history = VehicleHistory(store, source.member.vehicle.id)
    cell_series = history.equivalent_cell(source.block, layout.series, layout.nominal_ah)
    if not len(cell_series):
        return []
    charges = charge_windows(cell_series, charge_spans(cell_series, split_episodes(cell_series)))
    chosen = evenly_spaced_indices(len(charges), _MAX_SAMPLE_CHARGES // source_count)
    windows = [charges[index] for index in chosen]
    windows += operating_windows(cell_series, _MAX_SAMPLE_OPERATING_WINDOWS // source_count)
    return [window for window in windows if source.block.contains(window.time_s)]
