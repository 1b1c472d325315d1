"""In any order of events, a fleet keeps every row and record that it was not told to delete.

A state machine does the same to a real fleet and to a plain model of one, and compares them after each step.
"""

import copy
import itertools
import shutil
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from distributed import Client
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from packsight import Fleet, InputError
from packsight_compute.alerts.lifecycle import list_alerts
from packsight_compute.analysis import fleet_pipeline
from packsight_compute.auth import tokens
from packsight_compute.inventory.devices import register
from packsight_compute.live.compaction import compact
from packsight_compute.live.inbox import Inbox, IncomingBatch
from packsight_ingest.store import Store
from packsight_ingest.store.backup import back_up, restore
from packsight_models.protocol.batches import to_binary
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.signals import Telemetry

FIRST_DAY = np.datetime64("2024-01-01", "us")
DAY = np.timedelta64(1, "D")
WRONG_DAY = -9000
"""A day in 1999, so that a batch with it is set aside."""

vehicle_ids = st.sampled_from(["a", "b", "c/1"])
days = st.integers(0, 40)
currents_by_day = st.dictionaries(days, st.integers(-9, -1), min_size=1, max_size=4)
choices = st.integers(0, 2)


def date(day):
    return str(FIRST_DAY + day * DAY)[:10]


def ignore(fraction):
    pass


@dataclass
class ModelVehicle:
    """What the fleet must have of one vehicle. Rows are currents by day."""

    rows: dict = field(default_factory=dict)
    waiting_rows: dict = field(default_factory=dict)
    set_aside_count: int = 0
    rated_ah: float | None = None
    in_service: str | None = None
    test_dates: set = field(default_factory=set)
    retired: str | None = None
    pack_change_dates: list = field(default_factory=list)
    token: str | None = None
    has_result: bool = False


class FleetMachine(RuleBasedStateMachine):
    def __init__(self, client):
        super().__init__()
        self.client = client
        self.folder = Path(tempfile.mkdtemp())
        self.numbers = itertools.count()
        self.model = {}
        self.backup = None
        self.open_new_fleet()

    def teardown(self):
        self.store.close()
        shutil.rmtree(self.folder)

    def new_path(self):
        return self.folder / str(next(self.numbers))

    def open_new_fleet(self):
        self.store = Store(self.new_path(), create=True)
        self.fleet = Fleet(self.store)

    def write_table(self, *lines):
        path = self.new_path().with_suffix(".csv")
        path.write_text("\n".join(lines) + "\n")
        return path

    def pick(self, choice):
        vehicle_id = sorted(self.model)[choice % len(self.model)]
        return vehicle_id, self.model[vehicle_id]

    has_vehicles = precondition(lambda self: self.model)

    @initialize(currents=currents_by_day)
    def start_with_a_vehicle_that_has_everything(self, currents):
        self.import_file("a", currents)
        self.register_from_list("a", rated_ah=100, day=0)
        self.add_workshop_test(choice=0, day=1)
        self.send_batch(choice=0, currents=currents, has_wrong_time=True)

    @rule(vehicle_id=vehicle_ids, currents=currents_by_day)
    def import_file(self, vehicle_id, currents):
        rows = [f"{date(day)}T00:00:00Z,{current_a},360" for day, current_a in sorted(currents.items())]
        self.fleet.import_files(self.write_table("time,current_a,voltage_v", *rows), vehicle=vehicle_id)
        self.model.setdefault(vehicle_id, ModelVehicle()).rows |= currents

    @rule(vehicle_id=vehicle_ids, rated_ah=st.sampled_from([100, 120]), day=st.integers(-9, 0))
    def register_from_list(self, vehicle_id, rated_ah, day):
        self.fleet.register(
            self.write_table("vehicle,rated_ah,in_service", f"{vehicle_id},{rated_ah},{date(day)}")
        )
        vehicle = self.model.setdefault(vehicle_id, ModelVehicle())
        vehicle.rated_ah = rated_ah
        vehicle.in_service = date(day)

    @has_vehicles
    @rule(choice=choices, day=days)
    def add_workshop_test(self, choice, day):
        vehicle_id, vehicle = self.pick(choice)
        self.fleet.import_tests(self.write_table("vehicle,time,capacity_ah", f"{vehicle_id},{date(day)},95"))
        vehicle.test_dates.add(date(day))

    @has_vehicles
    @rule(choice=choices, currents=currents_by_day, has_wrong_time=st.booleans())
    def send_batch(self, choice, currents, has_wrong_time):
        vehicle_id, vehicle = self.pick(choice)
        register(self.store, vehicle_id, PackSpec())
        vehicle.token = (
            vehicle.token or tokens.issue(self.store, tokens.TokenKind.VEHICLE, vehicle_id)["token"]
        )
        sent = dict(sorted((currents | ({WRONG_DAY: -1} if has_wrong_time else {})).items()))
        rows = Telemetry(
            FIRST_DAY + np.array(list(sent)) * DAY, {"current_a": np.array(list(sent.values()), float)}
        )
        batch = IncomingBatch(vehicle_id, str(next(self.numbers)), rows, to_binary(rows))
        (receipt,) = Inbox(self.store).take([batch])
        assert receipt["rows"] == len(sent)
        vehicle.waiting_rows |= currents
        vehicle.set_aside_count += has_wrong_time

    @rule()
    def compact(self):
        compact(self.store)
        for vehicle_id, vehicle in self.model.items():
            vehicle.rows |= vehicle.waiting_rows
            vehicle.waiting_rows = {}
            assert len(self.store.inbox.set_aside(vehicle_id, 0, 99)) == vehicle.set_aside_count

    @has_vehicles
    @rule(choice=choices, bounds=st.sampled_from([(0, 41), (0, 15), (10, 30), (25, 41)]))
    def remove_range(self, choice, bounds):
        vehicle_id, vehicle = self.pick(choice)
        kept = {day: current_a for day, current_a in vehicle.rows.items() if day not in range(*bounds)}
        removed_count = self.fleet.remove(vehicle_id, start=date(bounds[0]), end=date(bounds[1]))
        assert removed_count == len(vehicle.rows) - len(kept)
        vehicle.rows = kept
        vehicle.has_result = vehicle.has_result and bool(kept)

    @has_vehicles
    @rule(choice=choices, new_id=vehicle_ids)
    def rename(self, choice, new_id):
        vehicle_id, _ = self.pick(choice)
        if new_id in self.model:
            with pytest.raises(InputError):
                self.fleet.rename(vehicle_id, new_id)
        else:
            self.fleet.rename(vehicle_id, new_id)
            self.model[new_id] = self.model.pop(vehicle_id)

    @has_vehicles
    @rule(choice=choices, day=days)
    def retire(self, choice, day):
        vehicle_id, vehicle = self.pick(choice)
        self.fleet.retire(vehicle_id, date(day))
        vehicle.retired = date(day)

    @has_vehicles
    @rule(choice=choices)
    def replace_pack(self, choice):
        vehicle_id, vehicle = self.pick(choice)
        vehicle.pack_change_dates.append(date(5 * (len(vehicle.pack_change_dates) + 1)))
        self.fleet.change_pack(vehicle_id, vehicle.pack_change_dates[-1])

    @precondition(lambda self: len(self.model) > 1)
    @rule(choice=choices)
    def delete(self, choice):
        vehicle_id, vehicle = self.pick(choice)
        assert self.fleet.delete(vehicle_id) == len(vehicle.rows)
        del self.model[vehicle_id]
        assert self.holder_of(vehicle.token or "") is None

    @rule(failing_step=st.sampled_from([None, "find_layout", "analyse_vehicle"]))
    def analyse(self, failing_step):
        def fail(*_):
            raise MemoryError

        with mock.patch.dict(vars(fleet_pipeline), {failing_step: fail} if failing_step else {}):
            report = fleet_pipeline.analyse_fleet(self.store, self.client, full=True)
        assert not (report.analysed if failing_step else report.failed)
        for vehicle_id in report.analysed:
            self.model[vehicle_id].has_result = True

    @rule()
    def back_up(self):
        folder = self.new_path()
        back_up(self.store, folder, ignore)
        self.backup = folder, copy.deepcopy(self.model)

    @precondition(lambda self: self.backup)
    @rule()
    def restore(self):
        folder, model = self.backup
        self.store.close()
        self.open_new_fleet()
        restore(folder, self.store, ignore)
        self.model = copy.deepcopy(model)

    def holder_of(self, token):
        caller = tokens.find_caller(self.store, token, [tokens.TokenKind.VEHICLE])
        return caller.name if caller else None

    def stored_rows(self, vehicle_id):
        if not self.store.find_vehicle(vehicle_id):
            return {}
        rows = self.store.read(vehicle_id)
        return dict(
            zip(((rows.time - FIRST_DAY) // DAY).tolist(), rows.signals["current_a"].tolist(), strict=True)
        )

    @invariant()
    def the_fleet_has_all_that_the_model_has(self):
        # A sweep with no grace, and an empty cache, show at once any file that would later be missed.
        self.store.sweep(grace_s=0)
        self.store.files.forget()
        registrations = self.fleet.registrations()
        assert registrations.keys() == self.model.keys()
        for vehicle_id, vehicle in self.model.items():
            recorded = registrations[vehicle_id]
            result = self.store.results.get(vehicle_id)
            alert_kinds = [alert.kind for alert in list_alerts(self.store, vehicle_id)]
            assert self.stored_rows(vehicle_id) == vehicle.rows
            assert recorded["rated_ah"] == vehicle.rated_ah
            assert (recorded["in_service"] or "")[:10] == (vehicle.in_service or "")
            assert (recorded["retired"] or "")[:10] == (vehicle.retired or "")
            assert {test["time"][:10] for test in recorded["tests"]} == vehicle.test_dates
            assert [change["time"][:10] for change in recorded["pack_changes"]] == vehicle.pack_change_dates
            assert ("clock_fault" in alert_kinds) == bool(vehicle.set_aside_count)
            assert bool(result and result.summary) == vehicle.has_result
            assert vehicle.token is None or self.holder_of(vehicle.token) == vehicle_id
        waiting_ids = {vehicle_id for vehicle_id, vehicle in self.model.items() if vehicle.waiting_rows}
        assert set(self.store.inbox.waiting_vehicles()) == waiting_ids


@pytest.mark.slow
def test_no_order_of_events_loses_a_row_or_a_record():
    # Shrinking a failure would take many minutes, and the steps that led to it are printed anyway.
    budget = settings(
        max_examples=5,
        stateful_step_count=30,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        run_state_machine_as_test(lambda: FleetMachine(client), settings=budget)
