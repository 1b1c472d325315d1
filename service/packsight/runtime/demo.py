"""Simulate the demo's fleet, and serve it with a few live agents."""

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
from packsight_compute.runtime.private_folder import runtime_folder
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.timestamps import DAY_S, YEAR_S
from packsight_models.simulator.plans import DESIGNS, VehiclePlan, plan_fleet, with_fault

_SEED = 0
_FAULTS = ("leak", "cooling", "weak_cell", "open_probe", "loose_joint", "wet", "fast_ageing", "modem")
_FAULTY_VEHICLES = slice(2, None, 5)
"""Every fifth vehicle from the third gets the next of the faults, until they run out."""
_GROUPS = ("North depot", "South depot", "Airport")

_SIMULATION_PROGRESS = 0.4
"""The part of the progress bar that simulation fills. Analysis fills the rest."""

_AGENT_COUNT = 3
_AGENT_DESIGN = DESIGNS["car"]
_REPLAYED_DAYS = 8
"""An agent's vehicle has this many of its last days kept out of the store, for the agent to replay."""

# The schedule is much faster than in service, so that a visitor sees things happen.
_DEMO_SETTINGS = {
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
    """Simulate the vehicles that the store lacks, up to today, and analyse the fleet.

    Raises:
        InputError: The store holds real vehicles.
    """
    stored_vehicles = store.vehicles()
    if not all(vehicle.simulated for vehicle in stored_vehicles):
        raise InputError(f"{store.root} holds real vehicles. Give the demo a folder of its own with --fleet.")
    stored_ids = {vehicle.id for vehicle in stored_vehicles}
    plans = _plan_demo_fleet(vehicles, days)
    replays = _plan_replays(plans, days, store.root)
    new_plans = [plan for plan in plans if plan.id not in stored_ids]
    start = np.datetime64("today") - np.timedelta64(days, "D")

    def simulation_progress(fraction_done: float) -> None:
        progress(_SIMULATION_PROGRESS * fraction_done)

    def analysis_progress(fraction_done: float) -> None:
        progress(_SIMULATION_PROGRESS + (1 - _SIMULATION_PROGRESS) * fraction_done)

    with dask_client(processes=bool(new_plans)) as client:
        simulate_into(store, client, new_plans, start, days, simulation_progress, replays)
        _record_groups_and_ages(store, new_plans, start)
        return analyse_fleet(store, client, progress=analysis_progress)


def serve_demo(
    store: Store, settings: Settings, listener: socket.socket, announce: Callable[[str], None]
) -> None:
    """Run the service and the demo's agents until a signal comes.

    Once the service answers, `announce` is given a link that signs in, once, as an admin with no password.
    """
    url = url_of(listener, settings)
    users.set_role(store, "demo", Role.ADMIN)
    code = tokens.issue(store, tokens.TokenKind.VISIT, "demo")["token"]
    for name, value in _DEMO_SETTINGS.items():
        os.environ.setdefault(f"PACKSIGHT_{name}", value)
    recordings = sorted(store.root.glob("agents/*.csv"))
    agent_commands = {recording.stem: _prepare_agent(store, recording, url) for recording in recordings}
    log_as_json("supervisor")
    supervise(
        store.root,
        settings,
        listener,
        on_ready=lambda: announce(f"{url}/sign-in?code={code}"),
        extra_commands=agent_commands,
    )


def _plan_demo_fleet(vehicles: int, days: int) -> list[VehiclePlan]:
    plans = plan_fleet(vehicles, _SEED)
    for index, fault in zip(range(vehicles)[_FAULTY_VEHICLES], _FAULTS, strict=False):
        plans[index] = with_fault(plans[index], fault, days)
    return plans


def _plan_replays(plans: list[VehiclePlan], days: int, root: Path) -> dict[str, tuple[int, Path]]:
    """Choose healthy cars for the agents. Return, by id, the days to replay and the file to put them in."""
    healthy_cars = [plan for plan in plans if plan.design is _AGENT_DESIGN and not plan.fault]
    replayed_days = min(_REPLAYED_DAYS, days // 2)
    return {
        plan.id: (replayed_days, root / "agents" / f"{plan.id}.csv") for plan in healthy_cars[:_AGENT_COUNT]
    }


def _record_groups_and_ages(store: Store, plans: list[VehiclePlan], start: np.datetime64) -> None:
    for index, plan in enumerate(plans):
        register(store, plan.id, PackSpec(), _GROUPS[index % len(_GROUPS)])
        age_days = round(YEAR_S / DAY_S * plan.age_years)
        change_records(store, plan.id, str(start - age_days), None)


def _prepare_agent(store: Store, recording: Path, url: str) -> list[str]:
    """Write a real agent's configuration, and return the command that enrols it and replays the recording."""
    vehicle_id = recording.stem
    config = recording.with_suffix(".toml")
    config.write_text(_AGENT_CONFIG.format(url=url, name=vehicle_id, design=_AGENT_DESIGN))
    # Every user can read a command line, so the code goes in a file that only this one can.
    code_file = runtime_folder(store.root) / f"{vehicle_id}.code"
    code_file.write_text(make_enrolment_code(store, vehicle_id, PackSpec()))
    options = ["--config", str(config), "--code-file", str(code_file), "--supervised"]
    return [sys.executable, "-m", "packsight_edge", "run", *options]
