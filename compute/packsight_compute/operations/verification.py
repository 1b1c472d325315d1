"""Find what is damaged in a fleet: its catalog, its segments, its inbox, its results and its models."""

from collections.abc import Callable, Iterator

from packsight_compute.registry.versions import (
    ModelKind,
    list_versions,
    load_calibration,
    load_capacity_model,
    load_pack_type_scale,
)
from packsight_compute.results.schema import VehicleDetail, VehicleSummary
from packsight_ingest.store import Store, backup
from packsight_models.protocol.batches import from_binary, gunzip
from packsight_models.protocol.errors import InputError


def find_damage(store: Store, progress: Callable[[float], None]) -> Iterator[str]:
    """Read all that is stored, and yield a line for each thing that is damaged."""
    yield from backup.find_store_damage(store, progress)
    yield from _damaged_batches(store)
    yield from _damaged_results(store)
    yield from _damaged_models(store)


def _damaged_batches(store: Store) -> Iterator[str]:
    for batch in store.inbox.scan():
        try:
            from_binary(gunzip(batch.body))
        except InputError:
            yield f"{batch.vehicle_id}: the batch {batch.batch_id} in the inbox is damaged."


def _damaged_results(store: Store) -> Iterator[str]:
    for vehicle_id, result in store.results.all().items():
        if not result.summary:
            continue
        try:
            VehicleSummary.model_validate(result.summary)
            VehicleDetail.model_validate(store.results.detail(vehicle_id))
        except ValueError:
            yield f"{vehicle_id}: its result is damaged. `packsight analyze --full` works it out anew."


def _damaged_models(store: Store) -> Iterator[str]:
    for version in list_versions(store):
        try:
            if version.is_failed_fit:
                load_pack_type_scale(store, version)
            elif version.kind == ModelKind.PROFILE:
                load_calibration(store, version)
            else:
                load_capacity_model(store, version)
        except (ValueError, KeyError, TypeError) as error:
            yield f"Model {version.id} is damaged ({error})."
