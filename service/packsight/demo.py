"""The demo's fleet."""

import os
import socket
from collections.abc import Callable

import numpy as np

from packsight.logs import log_as_json
from packsight.parts import url_of
from packsight.supervisor import supervise
from packsight_compute.access import tokens, users
from packsight_compute.access.callers import Role
from packsight_compute.analysis.fleet import AnalysisReport, analyse_fleet
from packsight_compute.cluster import dask_client
from packsight_compute.settings import Settings
from packsight_compute.simulation import simulate_into
from packsight_ingest.store import Store
from packsight_models.errors import InputError
from packsight_models.simulate.plans import plan_fleet, with_fault

_SEED = 0
_FAULTS = ("leak", "cooling", "weak_cell", "open_probe", "loose_joint", "wet", "fast_ageing", "modem")
_SIMULATING_SHARE = 0.4


def prepare_demo(store: Store, vehicles: int, days: int, progress: Callable[[float], None]) -> AnalysisReport:
    """Simulate the vehicles that the store lacks, up to today, and analyse them."""
    present = store.vehicles()
    if not all(vehicle.simulated for vehicle in present):
        raise InputError(f"{store.root} holds real vehicles. Give the demo a folder of its own with --fleet.")
    ids = {vehicle.id for vehicle in present}
    plans = plan_fleet(vehicles, _SEED)
    for number, fault in zip(range(2, vehicles, 5), _FAULTS, strict=False):
        plans[number] = with_fault(plans[number], fault, days)
    plans = [plan for plan in plans if plan.id not in ids]
    start = np.datetime64("today") - np.timedelta64(days, "D")
    with dask_client(processes=bool(plans)) as client:
        simulate_into(store, client, plans, start, days, lambda share: progress(_SIMULATING_SHARE * share))
        return analyse_fleet(
            store,
            client,
            progress=lambda share: progress(_SIMULATING_SHARE + (1 - _SIMULATING_SHARE) * share),
        )


def serve_demo(
    store: Store, settings: Settings, listener: socket.socket, announce: Callable[[str], None]
) -> None:
    """`announce` is given a link that signs in, once, as an admin who has no password."""
    users.set_role(store, "demo", Role.ADMIN)
    link = (
        f"{url_of(listener, settings)}/sign-in?code={tokens.issue(store, tokens.Kind.VISIT, 'demo')['token']}"
    )
    os.environ.setdefault("PACKSIGHT_LOG", "warning")
    log_as_json("supervisor")
    supervise(store.root, settings, listener, lambda: announce(link))
