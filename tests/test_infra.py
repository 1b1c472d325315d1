"""The deployment files, as far as they can be checked with no container engine."""

import os
import re
import shutil
import subprocess
import sys
import time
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
PODS = [
    manifest["spec"]["template"]["spec"] for manifest in MANIFESTS if "template" in manifest.get("spec", {})
]


def test_the_files_fit_their_schemas():
    subprocess.run(
        [BIN / "check-jsonschema", "--builtin-schema", "compose-spec", INFRA / "compose.yaml"], check=True
    )
    for document in MANIFESTS:
        kubernetes.validate(document, kubernetes.latest_version(), strict=True)


def test_the_containers_run_only_commands_that_exist():
    containers = list(COMPOSE["services"].values())
    containers += [pod["containers"][0] for pod in PODS]
    commands = {tuple(container["command"]) for container in containers if container["image"] == "packsight"}
    assert len(commands) >= 5
    for program, *arguments in commands:
        arguments = [re.sub(r"\$\{\w+:-(.*)\}", r"\1", argument) for argument in arguments]
        subprocess.run([BIN / program, *arguments, "--help"], check=True, capture_output=True)


def test_every_container_has_a_memory_limit_and_every_pod_a_liveness_probe():
    assert len(PODS) == 6
    for pod in PODS:
        (container,) = pod["containers"]
        assert container["resources"]["limits"]["memory"], container["name"]
        assert container["livenessProbe"], container["name"]
    assert [name for name, service in COMPOSE["services"].items() if "mem_limit" not in service] == []


def test_the_dask_workers_keep_their_compiled_kernels_in_a_lasting_volume():
    cache = re.search(r"NUMBA_CACHE_DIR=(\S+)", (INFRA / "Containerfile").read_text())[1]
    assert f"kernels:{cache}" in COMPOSE["services"]["dask-worker"]["volumes"]
    (workers,) = [manifest["spec"] for manifest in MANIFESTS if manifest["kind"] == "StatefulSet"]
    (mount,) = workers["template"]["spec"]["containers"][0]["volumeMounts"]
    (claim,) = workers["volumeClaimTemplates"]
    assert (mount["mountPath"], mount["name"]) == (cache, claim["metadata"]["name"])


def test_the_heartbeat_probes_fail_for_a_missing_or_an_old_file(tmp_path):
    heartbeat = tmp_path / "heartbeat"
    probes = [pod["containers"][0]["livenessProbe"].get("exec", {}).get("command", []) for pod in PODS]
    probes.append([part.replace("$$", "$") for part in COMPOSE["x-heartbeat"]["test"][1:]])
    probes = [probe for probe in probes if "HEARTBEAT" in " ".join(probe)]
    environment = os.environ | {"PACKSIGHT_HEARTBEAT_FILE": str(heartbeat)}

    def passes():
        return [
            subprocess.run(probe, env=environment, capture_output=True).returncode == 0 for probe in probes
        ]

    assert passes() == [False] * 3
    heartbeat.touch()
    assert passes() == [True] * 3
    os.utime(heartbeat, (0, time.time() - 3600))
    assert passes() == [False] * 3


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
