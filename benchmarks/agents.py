"""Real agents in processes of their own, for tests and benchmarks."""

import json
import subprocess
import sys
from pathlib import Path

from packsight_models.protocol.batches import to_json
from packsight_models.protocol.signals import Telemetry

QUICK = {"save_every_s": 0.2, "send_every_s": 0.3, "update_every_s": 0.3}
CAR = '{ rated_ah = 150, chemistry = "nmc", series = 96 }'


def as_lines(rows: Telemetry) -> str:
    """Write rows as the JSON Lines that the agent reads from standard input."""
    batch = to_json(rows)
    names = ["time", *batch["signals"]]
    return "".join(
        json.dumps(dict(zip(names, row, strict=True))) + "\n"
        for row in zip(batch["time"], *batch["signals"].values(), strict=True)
    )


class RunningAgent:
    """An agent's config file and its commands. Inside `with`, the agent runs and can be fed rows."""

    def __init__(
        self, folder: Path, url: str, source: str = '{ kind = "stdin" }', pack: str = CAR, **settings
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.config = folder / "agent.toml"
        self.state = folder / "state"
        self.process = None
        lines = [
            f"{name} = {json.dumps(value)}"
            for name, value in ({"server": url, "state": "state"} | QUICK | settings).items()
        ]
        self.config.write_text("\n".join([*lines, f"pack = {pack}", f"source = {source}"]))

    def command(self, *arguments: str) -> list[str]:
        return [sys.executable, "-m", "packsight_edge", *arguments, "--config", str(self.config)]

    def do(self, *arguments: str, stdin: str = "", code: int = 0) -> subprocess.CompletedProcess:
        """Run one command to its end, and check its exit code."""
        done = subprocess.run(
            self.command(*arguments), input=stdin, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == code, done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        return done

    def __enter__(self) -> "RunningAgent":
        self.process = subprocess.Popen(self.command("run"), stdin=subprocess.PIPE, text=True)
        return self

    def __exit__(self, *_) -> None:
        self.process.kill()
        self.process.communicate()

    def feed(self, rows: Telemetry) -> None:
        self.process.stdin.write(as_lines(rows))
        self.process.stdin.flush()
