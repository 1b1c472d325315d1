"""The installed package does the main job with the checkout out of reach."""

import json
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_imports_analyses_and_has_its_pages(source, simulated, tmp_path):
    def run(*command, **options):
        done = subprocess.run(
            list(map(str, command)), cwd=tmp_path, capture_output=True, text=True, **options
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    pip = [sys.executable, "-m", "pip"]
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    if source == "wheel":
        run(*pip, "wheel", *offline, CHECKOUT)
        requirement = next(tmp_path.glob("*.whl"))
    else:
        requirement = f"git+{CHECKOUT.as_uri()}"
    run(*pip, "install", *offline, "--target", "site", requirement)
    assert (tmp_path / "site" / "packsight_dashboard" / "assets" / "style.css").is_file()

    # With -S, Python finds the dependencies here but not the editable install's paths.
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    }
    # Compiling every kernel again would take a minute, and the rest of the suite runs them compiled.
    environment["NUMBA_DISABLE_JIT"] = "1"
    packsight = [sys.executable, "-S", tmp_path / "site" / "bin" / "packsight"]
    run(*packsight, "import", simulated / "files" / "bus-004.parquet", env=environment)
    run(*packsight, "remove", "bus-004", "--from", "2024-01-09", env=environment)
    run(*packsight, "analyze", env=environment)
    (health,) = json.loads(run(*packsight, "report", "--json", env=environment))["vehicles"]
    assert 0.7 < health["soh"]["value"] < 1.1
