"""Ctrl-C ends an analysis quietly, and leaves no process behind."""

import os
import signal
import subprocess
import sys

import psutil
import pytest

from benchmarks.running import eventually

pytestmark = pytest.mark.slow

# The real command, with worker processes even for an empty fleet, and an analysis that never ends.
ENDLESS_ANALYSIS = """
import signal, time
import dask.system
signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background inherits an ignored one.
dask.system.CPU_COUNT = 1
from packsight.cli import main
from packsight_compute.analysis import fleet_pipeline

def analyse_fleet(store, client, **_):
    client.submit(time.sleep, 600).result()

fleet_pipeline.analyse_fleet = analyse_fleet
fleet_pipeline.needs_processes = lambda *_: True
main()
"""


def workers_of(process):
    children = psutil.Process(process.pid).children()
    return [child for child in children if "spawn_main" in " ".join(child.cmdline())]


def test_ctrl_c_while_the_workers_start_prints_no_traceback(store):
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS_ANALYSIS, "analyze", "--fleet", store.root],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        workers = eventually(lambda: workers_of(process))
        # A terminal signals the command's whole process group.
        os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate(timeout=120)
    assert (process.returncode, errors.strip()) == (130, "")
    assert not any(worker.is_running() for worker in workers)
