"""The `packsight-edge` command."""

import argparse
import json
import logging
import os
import sys
from pathlib import Path

from packsight_models.protocol.errors import InputError, PacksightError

_UNWANTED_MODULES = ("numba", "boto3", "click")
"""Where these are installed, our libraries would load them, which takes more memory than all the rest."""


def main() -> None:
    """Run the command. The exit code is 2 for bad input, and 1 for any other error."""
    for name in _UNWANTED_MODULES:
        sys.modules[name] = None  # type: ignore[assignment]
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    arguments = _parser().parse_intermixed_args()
    logging.basicConfig(format="%(levelname)s %(message)s")
    logging.getLogger("packsight").setLevel(os.environ.get("PACKSIGHT_LOG", "info").upper())

    # This loads NumPy and the estimators, which must come after the settings above.
    from packsight_edge import commands

    try:
        if arguments.command == "enrol":
            print(f"Enrolled as {commands.enrol_vehicle(arguments.config, _enrolment_code(arguments))}.")
        elif arguments.command == "run":
            commands.run_agent(arguments.config, _enrolment_code(arguments), arguments.supervised)
        else:
            _print_status(commands.read_status(arguments.config), arguments.json)
    except PacksightError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="packsight-edge", description="Packsight's on-board agent.")
    parser.add_argument(
        "command",
        choices=("enrol", "run", "status"),
        help="enrol with the server, run the agent, or show how it is doing",
    )
    parser.add_argument(
        "code", nargs="?", help="the one-time code from `packsight enrol`; with run, it enrols first"
    )
    parser.add_argument(
        "--code-file",
        metavar="FILE",
        help="read the code from this file, or with enrol from standard input if it is -; "
        "other users can see a code on the command line",
    )
    parser.add_argument("--supervised", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument(
        "--config",
        type=Path,
        default=Path("/etc/packsight-edge.toml"),
        metavar="FILE",
        help="the agent's settings (default: %(default)s)",
    )
    parser.add_argument("--json", action="store_true", help="print the status as JSON")
    return parser


def _enrolment_code(arguments: argparse.Namespace) -> str | None:
    """Return the code from wherever the arguments say that it is, or None if they give none."""
    if arguments.code_file is None:
        code: str | None = arguments.code
        return code
    if arguments.code:
        raise InputError("Give either the code or --code-file.")
    if arguments.code_file == "-" and arguments.command == "enrol":
        if sys.stdin.isatty():
            print("Code: ", end="", file=sys.stderr, flush=True)
        return sys.stdin.readline().strip()
    try:
        return Path(arguments.code_file).read_text(errors="replace").strip()
    except OSError as error:
        raise InputError(
            f"{arguments.code_file} cannot be read: {error.strerror}. Check --code-file."
        ) from error


def _print_status(status: dict[str, object], as_json: bool) -> None:
    if as_json:
        print(json.dumps(status, indent=2))
        return
    for name, value in status.items():
        print(f"{name}: {json.dumps(value)}")
