"""Counts between anchors, counts over drives, and the charge between fixed voltages, on an ideal cell."""

import numpy as np
import pytest

from packsight_models.capacity.anchors import VoltageLimits
from packsight_models.capacity.evidence import CapacityMethod
from packsight_models.capacity.extraction import extract_capacity_records
from packsight_models.capacity.voltage_bins import fit_reference, peer_indices, stitch
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.cell.profile import OCV_SOC
from packsight_models.preprocessing.episodes import split_episodes
from packsight_models.preprocessing.equivalent_cell import build_equivalent_cell
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.signals import Telemetry

RATED_AH = 100.0
STEP_S = 20.0
RESISTANCE_OHM = 0.0009
TAPERED_CHARGE = [(0.95, 40.0), (0.98, 15.0), (1.0, 5.0)]


def records_of(capacity_ah, start_soc, legs, bms_soc=None, limits_v=None, lost_soc=None):
    """Run a cell through legs of (SoC to reach, current in A), and extract its capacity records.

    `bms_soc` turns the true SoC into the BMS's. The rows whose SoC is within `lost_soc` are not logged.
    """
    currents_a = []
    for end_soc, current_a in legs:
        soc = start_soc + sum(currents_a) * STEP_S / 3600 / capacity_ah
        currents_a += [current_a] * round((end_soc - soc) * capacity_ah * 3600 / current_a / STEP_S)
    current_a = np.array([0.0] * 5 + currents_a + [0.0] * 5)
    soc = start_soc + np.cumsum(current_a) * STEP_S / 3600 / capacity_ah
    voltage_v = np.interp(soc, OCV_SOC, generic_ocv(Chemistry.NCA)) + RESISTANCE_OHM * current_a
    signals = {"current_a": current_a, "voltage_v": voltage_v}
    if bms_soc:
        signals["bms_soc"] = np.round(bms_soc(soc), 2)
    time = np.datetime64("2024-01-01", "us") + (np.arange(len(soc)) * STEP_S * 1e6).astype("m8[us]")

    kept = np.ones(len(soc), bool) if lost_soc is None else (soc < lost_soc[0]) | (soc > lost_soc[1])
    telemetry = Telemetry(time[kept], {name: values[kept] for name, values in signals.items()})
    series = build_equivalent_cell(telemetry, 1, RATED_AH)
    return extract_capacity_records(series, split_episodes(series), VoltageLimits.of(Chemistry.NCA, limits_v))


def capacities_ah(records, method):
    return [count.capacity_ah for count in records.counts if count.method is method]


def test_one_charge_from_empty_to_full_gives_the_capacity_with_no_bms():
    records = records_of(80.0, 0.0, TAPERED_CHARGE)
    assert capacities_ah(records, CapacityMethod.ANCHORS) == [pytest.approx(80, rel=0.015)]


def test_a_whole_cycle_gives_the_capacity_twice_although_the_bms_counts_on_the_nameplate():
    legs = [*TAPERED_CHARGE, (0.0, -30.0), *TAPERED_CHARGE]
    records = records_of(80.0, 0.5, legs, bms_soc=lambda soc: 1 - (1 - soc) * 80 / RATED_AH)
    assert capacities_ah(records, CapacityMethod.ANCHORS) == [pytest.approx(80, rel=0.015)] * 2
    assert np.median(capacities_ah(records, CapacityMethod.BMS_COUNT)) == pytest.approx(RATED_AH, rel=0.02)


@pytest.mark.parametrize(
    ("start_soc", "legs", "lost_soc"),
    [
        (0.15, TAPERED_CHARGE, None),
        (0.0, [(0.8, 40.0), (0.82, 5.0)], None),
        (0.0, TAPERED_CHARGE, (0.4, 0.6)),
    ],
    ids=["not from empty", "not to full", "rows lost"],
)
def test_a_count_that_misses_an_end_or_some_rows_gives_no_capacity(start_soc, legs, lost_soc):
    records = records_of(80.0, start_soc, legs, lost_soc=lost_soc)
    assert capacities_ah(records, CapacityMethod.ANCHORS) == []


def test_stated_voltage_limits_make_a_lower_top_of_charge_full():
    legs = [(0.85, 40.0), (0.88, 5.0)]
    top_v = float(np.interp(0.88, OCV_SOC, generic_ocv(Chemistry.NCA)))
    assert capacities_ah(records_of(80.0, 0.0, legs), CapacityMethod.ANCHORS) == []
    with_limits = records_of(80.0, 0.0, legs, limits_v=(2.75, top_v))
    assert capacities_ah(with_limits, CapacityMethod.ANCHORS) == [pytest.approx(0.88 * 80, rel=0.015)]


def test_a_drive_gives_the_capacity_that_the_bms_counts_with():
    records = records_of(80.0, 0.9, [(0.3, -30.0)], bms_soc=lambda soc: soc)
    assert capacities_ah(records, CapacityMethod.BMS_COUNT) == [pytest.approx(80, rel=0.02)]


def test_packs_that_charge_through_different_voltages_are_ranked_by_their_capacity():
    charges = [
        records_of(capacity_ah, start_soc, [(start_soc + 0.4, 30.0)]).binned_charges
        for capacity_ah, start_soc in [(100.0, 0.2), (90.0, 0.3), (80.0, 0.4), (100.0, 0.5)]
    ]
    reference_ah = fit_reference([stitch(of_pack) for of_pack in charges])
    indices = np.array([peer_indices(of_pack, reference_ah, RATED_AH)[0].value for of_pack in charges])
    assert np.exp(indices - indices[0]) == pytest.approx([1.0, 0.9, 0.8, 1.0], abs=0.01)
