"""How the fleet's SoH figures would move, were one version used in place of another."""

from typing import Any

import numpy as np
from distributed import Client

from packsight_compute.analysis.blocks import History
from packsight_compute.analysis.capacity import CapacityWatch
from packsight_compute.analysis.knowledge import knowledge_of, or_nothing, versions_in_use
from packsight_compute.analysis.pack_types import Member
from packsight_compute.analysis.vehicle import TypeKnowledge
from packsight_compute.health import fleet_health
from packsight_compute.registry.versions import Kind, Version, amend
from packsight_ingest.store import Store
from packsight_models.field.episodes import split_episodes
from packsight_models.field.stretches import spread_evenly
from packsight_models.field.track import build_track

_MOST_VEHICLES, _BLOCKS, _LISTED = 100, 3, 10


def members_of(store: Store, pack_type: str) -> list[Member]:
    members = (
        Member(h.vehicle, h.summary.layout)
        for h in fleet_health(store)
        if h.summary and h.summary.pack_type == pack_type
    )
    return [member for member in members if member.can_be_modelled]


def add_preview(store: Store, client: Client, version: Version, against: Version | None) -> None:
    """Into the version's metrics, from the last months of up to 100 vehicles."""
    if (kind := Kind(version.kind)) is Kind.ONBOARD or (against and against.id == version.id):
        return
    others = {own: v for own, v in versions_in_use(store, version.pack_type).items() if own is not kind}
    sides = [
        client.submit(knowledge_of, store, others | ({kind: v} if v else {}), pure=False)
        for v in (against, version)
    ]
    members = members_of(store, version.pack_type)
    chosen = [members[k] for k in spread_evenly(len(members), _MOST_VEHICLES)]
    tasks = {m.vehicle.id: client.submit(or_nothing, _both_ways, store, m, sides, pure=False) for m in chosen}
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
    amend(store, version.id, metrics=version.metrics | {"soh_shift": shift})


def _both_ways(store: Store, member: Member, sides: list[TypeKnowledge]) -> list[float | None]:
    layout, watches = member.layout, [CapacityWatch(member, side.calibration, side.models) for side in sides]
    assert layout.nominal_ah
    history = History(store, member.vehicle.id)
    for block in history.blocks[-_BLOCKS:]:
        track = build_track(history.pack_signals(block), layout.series, layout.nominal_ah)
        episodes = split_episodes(track)
        for watch in watches:
            watch.add(track, episodes, block)
    return [now.value / layout.nominal_ah if (now := watch.result().now) else None for watch in watches]
