"""Make a bundle from a pack type's promoted versions, and find the one that is signed for a vehicle."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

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
from packsight_ingest.store.catalog.bundles import BundleFacts
from packsight_models.deployment.bundle import NO_BUNDLE, ONBOARD_ESTIMATORS, Bundle
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import PackSpec

_Value = TypeVar("_Value")


def make_bundle(store: Store, pack_type: str, method: str) -> int:
    """Store a bundle of a pack type's models in use and its settings, and return the bundle's id.

    Raises:
        InputError: `method` is no on-board SoC estimator, or the pack type has no cell profile.
    """
    if method not in ONBOARD_ESTIMATORS:
        raise InputError(f"The on-board method is one of {', '.join(ONBOARD_ESTIMATORS)}.")
    members = analysed_members(store, pack_type)
    profile_version = promoted_version(store, pack_type, ModelKind.PROFILE)
    if not members or profile_version is None:
        raise InputError(
            f"The pack type {pack_type!r} has no cell profile yet. Analyse some of its data first."
        )
    network_version = promoted_version(store, pack_type, ModelKind.ONBOARD)
    settings = read_settings(store, pack_type)
    profile = load_calibration(store, profile_version).profile
    series = _common_value(member.layout.series for member in members)
    pack = PackSpec(
        rated_ah=_common_value(member.vehicle.spec.rated_ah for member in members),
        chemistry=profile.chemistry,
        series=int(series) if series else None,
    )
    bundle = Bundle(
        id=0,  # The catalog assigns the id.
        pack=pack,
        profile=profile,
        limits=settings.safety_limits(profile.chemistry),
        method=method,
        balancer_a=settings.balancer_a,
        network=load_capacity_model(store, network_version) if network_version else None,
    ).with_self_test()
    made_of = {
        "profile": profile_version.id,
        "network": network_version.id if network_version else None,
        "method": method,
    }
    return store.bundles.add(pack_type, made_of, lambda bundle_id: replace(bundle, id=bundle_id).to_bytes())


def bundle_for(store: Store, vehicle_id: str) -> bytes:
    """Return the bundle that is signed for a vehicle, or `NO_BUNDLE`."""
    device = find_device(store, vehicle_id)
    if device is None or device.bundle_id is None:
        return NO_BUNDLE
    return store.bundles.content(device.bundle_id) or NO_BUNDLE


def bundle_facts(store: Store, bundle_id: int) -> BundleFacts:
    """Return a bundle's SHA-256, and the versions that it was made of."""
    return store.bundles.facts(bundle_id)


def _common_value(values: Iterable[_Value]) -> _Value | None:
    """Return the value that all share, or None if they differ."""
    distinct = set(values)
    return distinct.pop() if len(distinct) == 1 else None
