"""The deployment files, as far as they can be checked with no container engine."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from kubernetes_validate import utils as kubernetes

from packsight_compute.runtime.settings import Settings

pytestmark = pytest.mark.slow

INFRA = Path(__file__).parents[1] / "infra"
BIN = Path(sys.executable).parent
COMPOSE = yaml.safe_load((INFRA / "compose.yaml").read_text())
MANIFESTS = [
    document
    for name in yaml.safe_load((INFRA / "kubernetes/kustomization.yaml").read_text())["resources"]
    for document in yaml.safe_load_all((INFRA / "kubernetes" / name).read_text())
]


def test_the_files_fit_their_schemas():
    subprocess.run(
        [BIN / "check-jsonschema", "--builtin-schema", "compose-spec", INFRA / "compose.yaml"], check=True
    )
    for document in MANIFESTS:
        kubernetes.validate(document, kubernetes.latest_version(), strict=True)


def test_the_containers_run_only_commands_that_exist():
    deployments = [manifest for manifest in MANIFESTS if manifest["kind"] == "Deployment"]
    containers = list(COMPOSE["services"].values())
    containers += [deployment["spec"]["template"]["spec"]["containers"][0] for deployment in deployments]
    commands = {tuple(container["command"]) for container in containers if container["image"] == "packsight"}
    assert len(commands) >= 5
    for program, *arguments in commands:
        subprocess.run([BIN / program, *arguments, "--help"], check=True, capture_output=True)


def test_the_files_name_only_settings_that_exist():
    text = "".join(path.read_text() for path in INFRA.rglob("*") if path.is_file())
    named_settings = {name.lower() for name in re.findall(r"PACKSIGHT_(\w+)", text)}
    assert "database_url" in named_settings
    assert named_settings <= {"fleet", *Settings.model_fields}


@pytest.mark.parametrize("name", ["packsight", "packsight-edge"])
def test_systemd_accepts_the_unit(name, tmp_path, lacking):
    if not shutil.which("systemd-analyze"):
        lacking("systemd is not installed")
    unit = tmp_path / f"{name}.service"
    unit.write_text((INFRA / "systemd" / unit.name).read_text().replace(f"/opt/{name}/bin", str(BIN)))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, unit.name in done.stderr) == (0, False), done.stderr
