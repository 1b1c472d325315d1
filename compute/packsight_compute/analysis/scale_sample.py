"""Read the capacity evidence of a pack type's sampled blocks, and fit the type's scale to it."""

from collections import defaultdict
from collections.abc import Sequence

from packsight_compute.analysis.blocks import VehicleHistory
from packsight_compute.analysis.charges import read_capacity_records
from packsight_compute.analysis.pack_types import SourceBlock
from packsight_compute.inventory.pack_settings import PackSettings
from packsight_compute.inventory.vehicle_records import vehicle_records, workshop_evidence
from packsight_ingest.store import Store
from packsight_models.calibration.field.calibration import Calibration
from packsight_models.capacity.evidence import CapacityEvidence
from packsight_models.capacity.levels import MAX_DISTANCE_S
from packsight_models.capacity.pack_type_fit import VehicleSample, fit_pack_type_scale
from packsight_models.capacity.pack_type_scale import PackTypeScale
from packsight_models.capacity.voltage_bins import BinnedCharge

BlockSample = list[CapacityEvidence | BinnedCharge]


def sample_block(
    store: Store, source: SourceBlock, calibration: Calibration | None, settings: PackSettings
) -> BlockSample:
    """Return a block's counts and its binned charges."""
    layout = source.member.layout
    if not layout.nominal_ah:
        return []
    history = VehicleHistory(store, source.member.vehicle.id)
    cell_series = history.equivalent_cell(source.block, layout.series, layout.nominal_ah)
    records = read_capacity_records(cell_series, source.block, layout, settings)
    return [*records.evidence(calibration), *records.binned_charges]


def new_pack_time_s(source: SourceBlock) -> float | None:
    """Return when the vehicle entered service, if that was so near the block that its pack was still new."""
    in_service = vehicle_records(source.member.vehicle).in_service
    if in_service is None:
        return None
    time_s = in_service.timestamp()
    return time_s if source.block.start_s - MAX_DISTANCE_S <= time_s < source.block.end_s else None


def fit_scale(
    sources: Sequence[SourceBlock],
    samples: Sequence[BlockSample],
    calibration: Calibration | None,
    settings: PackSettings,
) -> PackTypeScale:
    """Fit the scale to what `sample_block` returned for each source, and to the vehicles' workshop tests."""
    blocks_by_vehicle = defaultdict(list)
    for source, sample in zip(sources, samples, strict=True):
        blocks_by_vehicle[source.member.vehicle.id].append((source, sample))
    rating = settings.stated_rating(calibration.scale if calibration else None)
    new_share = rating.baseline_share if rating else 1.0
    vehicles = [_vehicle_sample(blocks, new_share) for blocks in blocks_by_vehicle.values()]

    layout = sources[0].member.layout
    assert layout.chemistry
    assert layout.nominal_ah
    return fit_pack_type_scale(vehicles, calibration, layout.chemistry, layout.nominal_ah)


def _vehicle_sample(blocks: list[tuple[SourceBlock, BlockSample]], new_share: float | None) -> VehicleSample:
    """Gather the blocks of one vehicle. `new_share` is None if nothing says what a new pack makes usable."""
    vehicle = blocks[0][0].member.vehicle
    records = [record for _, sample in blocks for record in sample] + workshop_evidence(vehicle)
    records.sort(key=lambda record: record.time_s)
    new_at_s = next(filter(None, (new_pack_time_s(source) for source, _ in blocks)), None)
    return VehicleSample(
        evidence=[record for record in records if isinstance(record, CapacityEvidence)],
        binned_charges=[record for record in records if isinstance(record, BinnedCharge)],
        rated_ah=vehicle.spec.rated_ah,
        new_at_s=new_at_s if new_share else None,
        new_share_of_rating=new_share or 1.0,
    )
