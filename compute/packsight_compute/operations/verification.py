"""Find what is damaged in a fleet: its catalog, its segments, its inbox, its results and its models."""

from collections.abc import Callable, Iterator

import sqlalchemy as sa

from packsight_compute.registry.versions import (
    ModelKind,
    list_versions,
    load_calibration,
    load_capacity_model,
)
from packsight_compute.results.schema import VehicleDetail, VehicleSummary
from packsight_ingest.store import Store, backup
from packsight_ingest.store.catalog.schema import inbox
from packsight_models.protocol.batches import from_binary, gunzip
from packsight_models.protocol.errors import InputError


def find_damage(store: Store, progress: Callable[[float], None]) -> Iterator[str]:
    yield from backup.find_store_damage(store, progress)
    with store.catalog.reading() as connection:
        for batch in connection.execute(
            sa.select(inbox).where(inbox.c.body.is_not(None)), execution_options={"yield_per": 100}
        ):
            try:
                from_binary(gunzip(batch.body))
            except InputError:
                yield f"{batch.vehicle_id}: the batch {batch.batch_id} in the inbox is damaged."
    for name, result in store.results.all().items():
        try:
            if result.summary:
                VehicleSummary.model_validate(result.summary)
                VehicleDetail.model_validate(store.results.detail(name))
        except ValueError:
            yield f"{name}: its result is damaged. `packsight analyze --full` works it out anew."
    for version in list_versions(store):
        try:
            (load_calibration if version.kind == ModelKind.PROFILE else load_capacity_model)(store, version)
        except (ValueError, KeyError, TypeError) as error:
            yield f"Model {version.id} is damaged ({error})."
