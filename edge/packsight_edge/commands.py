"""What each subcommand of `packsight-edge` does."""

from pathlib import Path
from typing import Any

from packsight_edge.agent import Agent
from packsight_edge.bundle_history import sha256_hex
from packsight_edge.config import Config, load_config
from packsight_edge.server_client import enrol
from packsight_edge.spool import Key, Spool
from packsight_edge.status import status
from packsight_models.deployment.bundle import can_run_networks
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.supervision import die_with_supervisor


def enrol_vehicle(config_path: Path, code: str | None) -> str:
    """Enrol with a one-time code, and return the vehicle's id."""
    config, spool = _open(config_path)
    if not code:
        raise InputError("Give the code that `packsight enrol ID` printed.")
    return enrol(config, spool, code)


def run_agent(config_path: Path, code: str | None, supervised: bool) -> None:
    """Run the agent until it is stopped or its source ends.

    Args:
        config_path: The agent's settings.
        code: A code to enrol with first. It is used once, so the same command can restart the agent.
        supervised: Whether the demo's supervisor runs the agent, which then lives exactly as long as it.
    """
    config, spool = _open(config_path)
    if code:
        code_hash = sha256_hex(code.encode())
        if spool.get(Key.ENROLMENT_CODE_HASH) != code_hash:
            enrol(config, spool, code)
            spool.put(Key.ENROLMENT_CODE_HASH, code_hash)
    if supervised:
        die_with_supervisor()
    Agent(config, spool).run(outlive_source=supervised)


def read_status(config_path: Path) -> dict[str, Any]:
    _, spool = _open(config_path)
    return status(spool) | {"can_run_network": can_run_networks()}


def _open(config_path: Path) -> tuple[Config, Spool]:
    config = load_config(config_path)
    return config, Spool(config.state, config.spool_mib)
