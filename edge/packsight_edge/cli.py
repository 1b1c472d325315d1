"""The `packsight-edge` command."""

import argparse
import json
import logging
import os
import sys
from pathlib import Path

from packsight_models.protocol.errors import InputError, PacksightError


def main() -> None:
    # Where these happen to be installed, our libraries would load them, at more memory than all the rest.
    for name in ("numba", "boto3", "click"):
        sys.modules[name] = None  # type: ignore[assignment]
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    parser = argparse.ArgumentParser(prog="packsight-edge", description="Packsight's on-board agent.")
    parser.add_argument("command", choices=("enrol", "run", "status"))
    parser.add_argument(
        "code", nargs="?", help="the one-time code from `packsight enrol`; with run, it enrols first"
    )
    parser.add_argument("--supervised", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--config", type=Path, default=Path("/etc/packsight-edge.toml"), metavar="FILE")
    parser.add_argument("--json", action="store_true", help="for status")
    given = parser.parse_intermixed_args()
    logging.basicConfig(format="%(levelname)s %(message)s")
    logging.getLogger("packsight").setLevel(os.environ.get("PACKSIGHT_LOG", "info").upper())
    try:
        _do(given)
    except PacksightError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _do(given: argparse.Namespace) -> None:
    from packsight_edge.agent import Agent, status
    from packsight_edge.config import load_config
    from packsight_edge.link import enrol
    from packsight_edge.spool import Spool
    from packsight_edge.updates import digest
    from packsight_models.protocol.supervision import die_with_supervisor

    config = load_config(given.config)
    spool = Spool(config.state, config.spool_mib)
    if given.command == "enrol":
        if not given.code:
            raise InputError("Give the code that `packsight enrol ID` printed.")
        print(f"Enrolled as {enrol(config, spool, given.code)}.")
    elif given.command == "run":
        if given.code and spool.get("code") != digest(given.code.encode()):
            enrol(config, spool, given.code)
            spool.keep("code", digest(given.code.encode()))
        if given.supervised:
            die_with_supervisor()
        Agent(config, spool).run(stay=given.supervised)
    elif given.json:
        print(json.dumps(status(spool), indent=2))
    else:
        print("\n".join(f"{name}: {json.dumps(value)}" for name, value in status(spool).items()))
