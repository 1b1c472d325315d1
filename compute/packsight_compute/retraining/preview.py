"""Work out how the fleet's SoH figures would move if one model version replaced another."""

from typing import Any, NamedTuple

import numpy as np
from distributed import Client

from packsight_compute.analysis.accumulators.capacity import CapacityAccumulator
from packsight_compute.analysis.blocks import VehicleHistory
from packsight_compute.analysis.pack_type_models import (
    PackTypeModels,
    empty_on_failure,
    load_pack_type_models,
    versions_in_use,
)
from packsight_compute.analysis.pack_types import PackTypeMember
from packsight_compute.inventory.pack_changes import as_its_pack
from packsight_compute.inventory.pack_settings import read_settings
from packsight_compute.queries.health import fleet_health
from packsight_compute.registry.versions import ModelKind, ModelVersion, update_version
from packsight_ingest.store import Store
from packsight_models.numerics.arrays import evenly_spaced_indices
from packsight_models.preprocessing.episodes import split_episodes

# The values below were chosen by judgement, to keep a preview quick and short.
_MAX_VEHICLES = 100
_RECENT_BLOCKS = 3
_MAX_SHIFTS_LISTED = 10


class _SohChange(NamedTuple):
    """A vehicle's SoH with the old version and with the new; None where it is unknown."""

    before: float | None
    after: float | None


def analysed_members(store: Store, pack_type: str) -> list[PackTypeMember]:
    """Return the type's vehicles that have a valid result and a layout that can be modelled."""
    members = [
        PackTypeMember(as_its_pack(store, health.vehicle), health.summary.layout)
        for health in fleet_health(store)
        if health.summary and health.summary.pack_type == pack_type
    ]
    return [member for member in members if member.can_be_modelled and member.vehicle.rows]


def add_preview(store: Store, client: Client, version: ModelVersion, against: ModelVersion | None) -> None:
    """Store under `soh_shift`, in the version's metrics, how it would move the SoH of a sample of vehicles.

    Args:
        store: The fleet.
        client: The Dask cluster that does the work.
        version: The version to preview. An on-board model moves no stored figure, and gets no preview.
        against: The version that it would replace, or None to compare with having none of its kind.
    """
    kind = ModelKind(version.kind)
    if kind is ModelKind.ONBOARD or (against and against.id == version.id):
        return
    other_versions = versions_in_use(store, version.pack_type)
    other_versions.pop(kind, None)
    versions_before = other_versions | {kind: against} if against else other_versions
    versions_after = other_versions | {kind: version}
    alternatives = [
        client.submit(load_pack_type_models, store, versions, pure=False)
        for versions in (versions_before, versions_after)
    ]

    members = analysed_members(store, version.pack_type)
    sampled_members = [members[index] for index in evenly_spaced_indices(len(members), _MAX_VEHICLES)]
    tasks = {
        member.vehicle.id: client.submit(
            empty_on_failure, _recent_soh_with_each, store, member, alternatives, pure=False
        )
        for member in sampled_members
    }
    changes = {}
    for vehicle_id, task in tasks.items():
        if before_and_after := task.result():
            changes[vehicle_id] = _SohChange(*before_and_after)
    soh_shift = {"against": against.id if against else None} | _summarise(changes)
    update_version(store, version.id, metrics=version.metrics | {"soh_shift": soh_shift})


def _recent_soh_with_each(
    store: Store, member: PackTypeMember, alternatives: list[PackTypeModels]
) -> list[float | None]:
    """Estimate the capacity over the nominal one from the last months, with each set of models."""
    layout = member.layout
    assert layout.nominal_ah
    settings = read_settings(store, member.pack_type)
    accumulators = [CapacityAccumulator(member, models, settings) for models in alternatives]
    history = VehicleHistory(store, member.vehicle.id)
    for block in history.blocks[-_RECENT_BLOCKS:]:
        cell_series = history.equivalent_cell(block, layout.series, layout.nominal_ah)
        episodes = split_episodes(cell_series)
        for accumulator in accumulators:
            accumulator.add(cell_series, episodes, block)
    capacities = [accumulator.result().latest for accumulator in accumulators]
    return [capacity.value / layout.nominal_ah if capacity else None for capacity in capacities]


def _summarise(changes: dict[str, _SohChange]) -> dict[str, Any]:
    shifts = {
        vehicle_id: round(change.after - change.before, 4)
        for vehicle_id, change in changes.items()
        if change.before and change.after
    }
    largest_first = sorted(shifts, key=lambda vehicle_id: -abs(shifts[vehicle_id]))
    return {
        "vehicles": len(changes),
        "mean": round(float(np.mean(list(shifts.values()))), 4) if shifts else 0.0,
        "largest": {vehicle_id: shifts[vehicle_id] for vehicle_id in largest_first[:_MAX_SHIFTS_LISTED]},
        "newly_known": sum(1 for change in changes.values() if change.after and not change.before),
        "newly_unknown": sum(1 for change in changes.values() if change.before and not change.after),
    }
