"""Move the inbox's rows into segments. Doing any of it twice changes nothing."""

from collections.abc import Callable
from typing import Any

import sqlalchemy as sa

from packsight_compute.inventory.devices import find_device
from packsight_compute.live.inbox import ASIDE, STORED, WAITING, has_plausible_time
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.schema import inbox
from packsight_ingest.store.catalog.vehicles import find_vehicle
from packsight_models.protocol.batches import from_binary, gunzip, to_json
from packsight_models.protocol.errors import PacksightError, StorageError
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.protocol.timestamps import now_us

_BATCHES_AT_ONCE = 500
# A batch that is repeated after this is merged again, to the same rows.
_REMEMBERED_US = 30 * 86400 * 10**6


def waiting_batches(store: Store) -> int:
    with store.catalog.reading() as connection:
        return connection.scalar(sa.select(sa.func.count()).where(inbox.c.state == WAITING)) or 0


def compact(store: Store, progress: Callable[[float], None] = lambda share: None) -> int:
    """Count the batches stored. One vehicle's failure stops no other, and is raised at the end."""
    began_us, stored, failures = now_us(), 0, []
    with store.catalog.reading() as connection:
        names = list(
            connection.scalars(sa.select(inbox.c.vehicle_id).where(inbox.c.state == WAITING).distinct())
        )
    for number, name in enumerate(names, 1):
        try:
            while count := _compact_some(store, name, began_us):
                stored += count
        except PacksightError as error:
            failures.append(f"{name}: {error}")
        progress(number / len(names))
    if names:
        with store.catalog.writing() as connection:
            connection.execute(
                sa.delete(inbox).where(
                    inbox.c.state == STORED, inbox.c.received_us < began_us - _REMEMBERED_US
                )
            )
    if failures:
        raise StorageError(f"The batches of {len(failures)} vehicles are still waiting. {failures[0]}")
    return stored


def set_aside_batches(store: Store, vehicle_id: str, offset: int, limit: int) -> list[dict[str, Any]]:
    """The rows whose time could not be right, batch by batch, to be corrected and sent again."""
    query = (
        sa.select(inbox)
        .where(inbox.c.vehicle_id == vehicle_id, inbox.c.state == ASIDE)
        .order_by(inbox.c.received_us)
    )
    with store.catalog.reading() as connection:
        batches = connection.execute(query.offset(offset).limit(limit)).all()
    found = []
    for batch in batches:
        rows = from_binary(gunzip(batch.body))
        aside = to_json(rows.rows(~has_plausible_time(rows, batch.received_us, batch.sent_us)))
        found.append({"batch": batch.batch_id, "received": batch.received_us / 1e6} | aside)
    return found


def _compact_some(store: Store, name: str, until_us: int) -> int:
    own = (inbox.c.vehicle_id == name) & (inbox.c.state == WAITING)
    query = sa.select(inbox).where(own, inbox.c.received_us <= until_us).order_by(inbox.c.received_us)
    with store.catalog.reading() as connection:
        batches = connection.execute(query.limit(_BATCHES_AT_ONCE)).all()
        # Once it has data its nameplate is the store's, which an import may have corrected.
        device = None if find_vehicle(connection, name) else find_device(store, name)
    if not batches:
        return 0
    done: dict[str, list[str]] = {STORED: [], ASIDE: []}
    with store.transaction() as transaction:
        for batch in batches:
            rows = from_binary(gunzip(batch.body))
            sound = has_plausible_time(rows, batch.received_us, batch.sent_us)
            transaction.add(
                name,
                mask_invalid(rows.rows(sound)),
                device.spec if device else None,
                bool(device and device.simulated),
            )
            done[STORED if sound.all() else ASIDE].append(batch.batch_id)
        transaction.commit()
    with store.catalog.writing() as connection:
        connection.execute(
            sa.update(inbox).where(own, inbox.c.batch_id.in_(done[STORED])).values(state=STORED, body=None)
        )
        connection.execute(sa.update(inbox).where(own, inbox.c.batch_id.in_(done[ASIDE])).values(state=ASIDE))
    return len(batches)
