"""An analysis goes on from its checkpoint, reads little, and comes to what a full one does."""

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

# Blocks of 30 days end on days 227 and 257, and the profile rests on the first 167 days throughout.
START, DAYS = np.datetime64("2024-01-01", "us"), 270


def day(number):
    return START + np.timedelta64(number, "D")


@pytest.fixture(scope="module")
def client():
    with dask_client() as client:
        yield client


@pytest.fixture
def blocks_read(monkeypatch):
    read, scan = [], VehicleHistory.scan
    monkeypatch.setattr(
        VehicleHistory, "scan", lambda self, *given: (read.append(given[0]), scan(self, *given))[1]
    )
    return read


def everything(store, name):
    trace = store.results.read_trace(name)
    return fleet_report(store), store.results.detail(name), trace.time.tolist(), trace.signals["soc"].tolist()


@pytest.mark.parametrize(("number", "fault"), [(0, "leak"), (3, "cooling")], ids=["cells", "extremes"])
def test_new_late_and_removed_rows_give_the_results_of_a_full_run(store, client, blocks_read, number, fault):
    plan = with_fault(plan_fleet(4, 5)[number], fault, DAYS)
    rows = concatenate([mask_invalid(span.telemetry) for span in simulate_vehicle(plan, START, DAYS)])

    def store_days(first, end):
        store.write(plan.id, [rows.rows((rows.time >= day(first)) & (rows.time < day(end)))], plan.spec)

    def blocks_redone():
        blocks_read.clear()
        assert analyse_fleet(store, client).analysed == [plan.id]
        count, resumed = len(blocks_read), everything(store, plan.id)
        analyse_fleet(store, client, full=True)
        assert everything(store, plan.id) == resumed
        return count

    store_days(0, 200)
    store_days(200, 245)
    assert blocks_redone() == 9
    assert fleet_report(store)["vehicles"][0]["alerts"]
    # A file that repeats what is stored, and adds some days.
    store_days(0, 250)
    assert blocks_redone() == 1
    store_days(250, 262)
    assert blocks_redone() == 2

    store_days(262, DAYS)
    for state in store.root.glob("checkpoints/*/*/*"):
        state.write_bytes(state.read_bytes()[:-8] + b"bit rot!")
    assert blocks_redone() == 10
    late = rows.rows(slice(*np.searchsorted(rows.time, [day(240), day(246)])))
    store.write(plan.id, [Telemetry(late.time, {"current_a": late.signals["current_a"].round()})])
    assert blocks_redone() == 10
    store.remove(plan.id, day(250), day(255))
    assert blocks_redone() == 10
