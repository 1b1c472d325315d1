"""How the fleet's SoH figures would move, were one version used in place of another."""

from typing import Any

import numpy as np
from distributed import Client

from packsight_compute.analysis.accumulators.capacity import CapacityAccumulator
from packsight_compute.analysis.blocks import VehicleHistory
from packsight_compute.analysis.pack_type_models import (
    empty_on_failure,
    load_pack_type_models,
    versions_in_use,
)
from packsight_compute.analysis.pack_types import PackTypeMember
from packsight_compute.analysis.vehicle_pipeline import PackTypeModels
from packsight_compute.queries.health import fleet_health
from packsight_compute.registry.versions import ModelKind, ModelVersion, update_version
from packsight_ingest.store import Store
from packsight_models.numerics.arrays import evenly_spaced_indices
from packsight_models.preprocessing.episodes import split_episodes
from packsight_models.preprocessing.equivalent_cell import build_equivalent_cell

_MOST_VEHICLES, _BLOCKS, _LISTED = 100, 3, 10


def analysed_members(store: Store, pack_type: str) -> list[PackTypeMember]:
    members = (
        PackTypeMember(h.vehicle, h.summary.layout)
        for h in fleet_health(store)
        if h.summary and h.summary.pack_type == pack_type
    )
    return [member for member in members if member.can_be_modelled]


def add_preview(store: Store, client: Client, version: ModelVersion, against: ModelVersion | None) -> None:
    """Into the version's metrics, from the last months of up to 100 vehicles."""
    if (kind := ModelKind(version.kind)) is ModelKind.ONBOARD or (against and against.id == version.id):
        return
    others = {own: v for own, v in versions_in_use(store, version.pack_type).items() if own is not kind}
    sides = [
        client.submit(load_pack_type_models, store, others | ({kind: v} if v else {}), pure=False)
        for v in (against, version)
    ]
    members = analysed_members(store, version.pack_type)
    chosen = [members[k] for k in evenly_spaced_indices(len(members), _MOST_VEHICLES)]
    tasks = {
        m.vehicle.id: client.submit(empty_on_failure, _both_ways, store, m, sides, pure=False) for m in chosen
    }
    found = {name: figures for name, task in tasks.items() if (figures := task.result())}
    moves = {name: round(after - before, 4) for name, (before, after) in found.items() if before and after}
    shift: dict[str, Any] = {
        "against": against and against.id,
        "vehicles": len(found),
        "mean": round(float(np.mean([*moves.values()] or [0])), 4),
        "largest": dict(sorted(moves.items(), key=lambda move: -abs(move[1]))[:_LISTED]),
        "newly_known": sum(bool(after and not before) for before, after in found.values()),
        "newly_unknown": sum(bool(before and not after) for before, after in found.values()),
    }
    update_version(store, version.id, metrics=version.metrics | {"soh_shift": shift})


def _both_ways(store: Store, member: PackTypeMember, sides: list[PackTypeModels]) -> list[float | None]:
    layout, watches = (
        member.layout,
        [CapacityAccumulator(member, side.calibration, side.models) for side in sides],
    )
    assert layout.nominal_ah
    history = VehicleHistory(store, member.vehicle.id)
    for block in history.blocks[-_BLOCKS:]:
        cell_series = build_equivalent_cell(history.pack_signals(block), layout.series, layout.nominal_ah)
        episodes = split_episodes(cell_series)
        for watch in watches:
            watch.add(cell_series, episodes, block)
    return [now.value / layout.nominal_ah if (now := watch.result().now) else None for watch in watches]
