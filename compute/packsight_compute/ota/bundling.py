"""Make a bundle from a pack type's promoted versions, and find the one that is signed for a vehicle."""

import hashlib
from dataclasses import replace

import sqlalchemy as sa

from packsight_compute.inventory.devices import find_device
from packsight_compute.inventory.pack_settings import read_settings
from packsight_compute.registry.versions import (
    ModelKind,
    load_calibration,
    load_capacity_model,
    promoted_version,
)
from packsight_compute.retraining.preview import analysed_members
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.schema import bundles
from packsight_models.deployment.bundle import NO_BUNDLE, ONBOARD_ESTIMATORS, Bundle
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import PackSpec


def make_bundle(store: Store, pack_type: str, method: str) -> int:
    if method not in ONBOARD_ESTIMATORS:
        raise InputError(f"The on-board method is one of {', '.join(ONBOARD_ESTIMATORS)}.")
    members = analysed_members(store, pack_type)
    if not (members and (profile := promoted_version(store, pack_type, ModelKind.PROFILE))):
        raise InputError(
            f"The pack type {pack_type!r} has no cell profile yet. Analyse some of its data first."
        )
    network, settings, cell = (
        promoted_version(store, pack_type, ModelKind.ONBOARD),
        read_settings(store, pack_type),
        load_calibration(store, profile).profile,
    )
    shared: list[set[float | None]] = [
        {member.layout.series for member in members},
        {member.vehicle.spec.rated_ah for member in members},
    ]
    series, rated_ah = (values.pop() if len(values) == 1 else None for values in shared)
    pack = PackSpec(rated_ah, cell.chemistry, int(series) if series else None)
    bundle = Bundle(
        0,
        pack,
        cell,
        settings.safety_limits(cell.chemistry),
        method,
        settings.balancer_a,
        load_capacity_model(store, network) if network else None,
    ).with_self_test()
    with store.catalog.writing() as connection:
        values = {
            "pack_type": pack_type,
            "made_of": {"profile": profile.id, "network": network and network.id, "method": method},
        }
        added: int = connection.execute(
            sa.insert(bundles).values(**values, digest="", content=b"").returning(bundles.c.id)
        ).scalar_one()
        content = replace(bundle, id=added).to_bytes()
        connection.execute(
            sa.update(bundles)
            .where(bundles.c.id == added)
            .values(content=content, digest=hashlib.sha256(content).hexdigest())
        )
    return added


def bundle_for(store: Store, vehicle_id: str) -> bytes:
    device = find_device(store, vehicle_id)
    with store.catalog.reading() as connection:
        content = connection.scalar(
            sa.select(bundles.c.content).where(bundles.c.id == (device.bundle_id if device else None))
        )
    return bytes(content or NO_BUNDLE)


def bundle_facts(store: Store, bundle_id: int) -> tuple[str, dict[str, object]]:
    """Its SHA-256, and the versions that it was made of."""
    with store.catalog.reading() as connection:
        row = connection.execute(
            sa.select(bundles.c.digest, bundles.c.made_of).where(bundles.c.id == bundle_id)
        ).one()
    return row.digest, row.made_of
