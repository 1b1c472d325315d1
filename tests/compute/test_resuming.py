"""An analysis resumes from its checkpoint, reads few blocks, and gives the results of a full one."""

import numpy as np
import pytest

from packsight_compute.analysis.blocks import VehicleHistory
from packsight_compute.analysis.fleet_pipeline import analyse_fleet
from packsight_compute.queries.health import fleet_report
from packsight_compute.runtime.cluster import dask_client
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.protocol.signals import Telemetry, concatenate
from packsight_models.simulator.plans import plan_fleet, with_fault
from packsight_models.simulator.vehicle import simulate_vehicle

pytestmark = pytest.mark.slow

# Blocks end on days 227 and 257, and the profile rests on the first 167 days throughout.
START = np.datetime64("2024-01-01", "us")
DAYS = 270
ALL_BLOCKS = 10


def day(number):
    return START + np.timedelta64(number, "D")


@pytest.fixture(scope="module")
def client():
    with dask_client() as client:
        yield client


@pytest.fixture
def scanned_blocks(monkeypatch):
    """A list that gains each block that an analysis scans."""
    blocks = []
    original_scan = VehicleHistory.scan

    def recording_scan(history, block, signals):
        blocks.append(block)
        return original_scan(history, block, signals)

    monkeypatch.setattr(VehicleHistory, "scan", recording_scan)
    return blocks


def stored_results(store, vehicle_id):
    trace = store.results.read_trace(vehicle_id)
    return {
        "report": fleet_report(store),
        "summary": store.results.get(vehicle_id).summary,
        "detail": store.results.detail(vehicle_id),
        "trace_time": trace.time.tolist(),
        "trace_soc": trace.signals["soc"].tolist(),
    }


@pytest.mark.parametrize(("plan_index", "fault"), [(0, "leak"), (3, "cooling")], ids=["cells", "extremes"])
def test_new_late_and_removed_rows_give_the_results_of_a_full_run(
    store, client, scanned_blocks, plan_index, fault
):
    plan = with_fault(plan_fleet(4, 5)[plan_index], fault, DAYS)
    rows = concatenate([mask_invalid(period.telemetry) for period in simulate_vehicle(plan, START, DAYS)])

    def rows_of_days(first, end):
        return rows.rows((rows.time >= day(first)) & (rows.time < day(end)))

    def store_days(first, end):
        store.write(plan.id, [rows_of_days(first, end)], plan.spec)

    def analyse_and_count_blocks():
        """Analyse, check the results against a full run's, and return how many blocks the first read."""
        scanned_blocks.clear()
        assert analyse_fleet(store, client).analysed == [plan.id]
        # The cells and the temperature probes each scan a block for their own signals.
        block_count = len(set(scanned_blocks))
        resumed = stored_results(store, plan.id)
        analyse_fleet(store, client, full=True)
        assert stored_results(store, plan.id) == resumed
        return block_count

    # The first analysis has no checkpoint.
    store_days(0, 200)
    store_days(200, 245)
    assert analyse_and_count_blocks() == 9
    assert fleet_report(store)["vehicles"][0]["alerts"]

    # A file repeats what is stored, and adds some days within the open block.
    store_days(0, 250)
    assert analyse_and_count_blocks() == 1

    # New days close that block and start the next.
    store_days(250, 262)
    assert analyse_and_count_blocks() == 2

    # A damaged checkpoint is passed over.
    store_days(262, DAYS)
    for checkpoint in store.root.glob("checkpoints/*/*/*"):
        checkpoint.write_bytes(checkpoint.read_bytes()[:-8] + b"bit rot!")
    assert analyse_and_count_blocks() == ALL_BLOCKS

    # Late rows overwrite some that the checkpoint covers.
    late = rows_of_days(240, 246)
    store.write(plan.id, [Telemetry(late.time, {"current_a": late.signals["current_a"].round()})])
    assert analyse_and_count_blocks() == ALL_BLOCKS

    # Some rows that it covers are removed.
    store.remove(plan.id, day(250), day(255))
    assert analyse_and_count_blocks() == ALL_BLOCKS
