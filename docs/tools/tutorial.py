"""Run the tutorial's commands. `python -m docs.tools.tutorial` writes their present output into the page.

A `console` block holds commands, each after `$ ` and followed by its output. A `python` block is followed
by a `text` block with its output.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

PAGE = Path(__file__).parents[1] / "operators" / "tutorial.md"

_STEP = re.compile(
    r"```console\n(?P<session>.*?)```|```python\n(?P<code>.*?)```\n\n```text\n.*?```", re.DOTALL
)


def with_fresh_output(page: str, folder: Path) -> str:
    """Run each step of the page in `folder`, and return the page with the output that they gave."""

    def run_step(step: re.Match[str]) -> str:
        if step["code"]:
            output = _run([sys.executable, "-c", step["code"]], folder)
            return f"```python\n{step['code']}```\n\n```text\n{output}```"
        commands = re.findall(r"^\$ (.*)$", step["session"], re.MULTILINE)
        session = "".join(f"$ {command}\n{_run(['bash', '-c', command], folder)}" for command in commands)
        return f"```console\n{session}```"

    return _STEP.sub(run_step, page)


def _run(command: list[str], folder: Path) -> str:
    """Return a command's standard output, without blank lines and trailing spaces."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    finished = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True, timeout=600
    )
    if finished.returncode:
        raise RuntimeError(f"{command[-1]} failed: {finished.stderr}")
    return "".join(f"{line.rstrip()}\n" for line in finished.stdout.splitlines() if line.strip())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        PAGE.write_text(with_fresh_output(PAGE.read_text("utf-8"), Path(scratch)), "utf-8")
