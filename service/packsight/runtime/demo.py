"""The demo's fleet."""

import os
import socket
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from packsight.runtime.logs import log_as_json
from packsight.runtime.processes import url_of
from packsight.runtime.supervisor import supervise
from packsight_compute.analysis.fleet_pipeline import AnalysisReport, analyse_fleet
from packsight_compute.auth import tokens, users
from packsight_compute.auth.callers import Role
from packsight_compute.inventory.devices import register
from packsight_compute.inventory.vehicle_records import change_records
from packsight_compute.operations.simulation import simulate_into
from packsight_compute.ota.enrolment import make_enrolment_code
from packsight_compute.runtime.cluster import dask_client
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.simulator.plans import DESIGNS, plan_fleet, with_fault

_SEED = 0
_FAULTS = ("leak", "cooling", "weak_cell", "open_probe", "loose_joint", "wet", "fast_ageing", "modem")
_GROUPS = ("North depot", "South depot", "Airport")
_SIMULATING_SHARE = 0.4
_AGENTS, _LIVE_DAYS, _LIVE_DESIGN = 3, 8, DESIGNS["car"]
_QUICK = {
    "LOG": "warning",
    "COMPACT_EVERY_S": "10",
    "ANALYSE_EVERY_S": "20",
    "ROLLOUTS_EVERY_S": "5",
    "ROLLOUT_HOURS": "0.5",
}
_AGENT_CONFIG = """server = "{url}"
state = "{name}"
save_every_s = 2
send_every_s = 5
update_every_s = 5
pack = {{ rated_ah = {design.rated_ah}, chemistry = "{design.chemistry}", series = {design.series} }}
source = {{ kind = "replay", file = "{name}.csv", speed = 40 }}
"""


def prepare_demo(store: Store, vehicles: int, days: int, progress: Callable[[float], None]) -> AnalysisReport:
    """Simulate the vehicles that the store lacks, up to today, and analyse them."""
    present = store.vehicles()
    if not all(vehicle.simulated for vehicle in present):
        raise InputError(f"{store.root} holds real vehicles. Give the demo a folder of its own with --fleet.")
    ids = {vehicle.id for vehicle in present}
    plans = plan_fleet(vehicles, _SEED)
    for number, fault in zip(range(2, vehicles, 5), _FAULTS, strict=False):
        plans[number] = with_fault(plans[number], fault, days)
    live = [plan.id for plan in plans if plan.design is _LIVE_DESIGN and not plan.fault][:_AGENTS]
    held_back = {name: (min(_LIVE_DAYS, days // 2), store.root / "agents" / f"{name}.csv") for name in live}
    plans = [plan for plan in plans if plan.id not in ids]
    start = np.datetime64("today") - np.timedelta64(days, "D")
    with dask_client(processes=bool(plans)) as client:
        simulate_into(
            store, client, plans, start, days, lambda share: progress(_SIMULATING_SHARE * share), held_back
        )
        for number, plan in enumerate(plans):
            register(store, plan.id, PackSpec(), _GROUPS[number % len(_GROUPS)])
            change_records(store, plan.id, str(start - round(365.25 * plan.age_years)), None)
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
    code = tokens.issue(store, tokens.TokenKind.VISIT, "demo")["token"]
    link = f"{url_of(listener, settings)}/sign-in?code={code}"
    for name, value in _QUICK.items():
        os.environ.setdefault(f"PACKSIGHT_{name}", value)
    agents = {
        path.stem: _agent(store, path, url_of(listener, settings))
        for path in sorted(store.root.glob("agents/*.csv"))
    }
    log_as_json("supervisor")
    supervise(store.root, settings, listener, lambda: announce(link), agents)


def _agent(store: Store, recording: Path, url: str) -> list[str]:
    """The command that enrols a real agent, and has it replay the vehicle's last days."""
    name, config = recording.stem, recording.with_suffix(".toml")
    config.write_text(_AGENT_CONFIG.format(url=url, name=name, design=_LIVE_DESIGN))
    code = make_enrolment_code(store, name, PackSpec())
    return [sys.executable, "-m", "packsight_edge", "run", code, "--config", str(config), "--supervised"]
