"""Cyclers' exports and tables of ageing tests."""

import json

import numpy as np
import pytest

from packsight import InputError
from packsight_ingest.lab.ageing_tables import read_capacities
from packsight_ingest.lab.recordings import read_recording
from packsight_models.protocol.nameplate import Chemistry


@pytest.mark.slow
def test_every_cyclers_export_agrees_with_its_manifest(data_dir):
    entries = json.loads((data_dir / "drive" / "manifest.json").read_text())["raw"]
    assert len(entries) >= 8
    for entry in entries:
        recording = read_recording(data_dir / "drive" / entry["file"], capacity_ah=30, reference=False)
        summary = {
            "data_rows": len(recording.time_s),
            "duration_s": np.ptp(recording.time_s),
            "last_voltage_v": recording.voltage_v[-1],
            "net_ah_backward_hold": recording.current_a @ recording.step_s / 3600,
        }
        assert summary == pytest.approx({name: entry[name] for name in summary}, abs=1e-3), entry["file"]


@pytest.mark.slow
def test_without_a_reference_soc_charge_is_counted_from_full(data_dir):
    path = data_dir / "drive" / "raw" / "digatron_lg_hg2_1c.csv"
    discharged_ah = 2.7264
    recording = read_recording(path, capacity_ah=3.0, reference=True, chemistry=Chemistry.NMC)
    assert [recording.soc[0], recording.soc[-1]] == pytest.approx([1, 1 - discharged_ah / 3], abs=1e-3)


@pytest.mark.slow
def test_charge_is_not_counted_for_a_cell_that_is_never_full_or_empty(data_dir):
    path = data_dir / "drive" / "raw" / "maccor_sample.csv"
    with pytest.raises(InputError, match="never seen full or empty"):
        read_recording(path, capacity_ah=60, reference=True, chemistry=Chemistry.NMC)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,1,3700,25\n1,1,3700,25", "Convert millivolts"),
        ("0,1000,3.7,25\n1,1000,3.7,25", "Convert milliamperes"),
        ("0,1,3.7,298\n1,1,3.7,298", "degrees Celsius"),
        ("0,1,3.7,25\n2,1,3.7,25\n1,1,3.7,25", "backwards at data row 3"),
    ],
)
def test_a_recording_that_cannot_be_one_cells_is_refused(tmp_path, rows, message):
    path = tmp_path / "cell.csv"
    path.write_text(f"time_s,current_a,voltage_v,temperature_c\n{rows}")
    with pytest.raises(InputError, match=message):
        read_recording(path, capacity_ah=2, reference=False)


def test_a_row_of_totals_is_no_cell(tmp_path):
    path = tmp_path / "cells.csv"
    path.write_text("cell,cycle,discharge_capacity_ah\na,1,1.1\na,2,1.0\nTotal,3,2.1")
    assert list(read_capacities(path)) == ["a"]
