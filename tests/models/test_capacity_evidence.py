"""Counts between anchors, counts over drives, and the charge between fixed voltages, on an ideal cell."""

from dataclasses import replace

import numpy as np
import pytest

from packsight_models.calibration.field.calibration import Calibration, SocScale
from packsight_models.calibration.field.priors import generic_profile
from packsight_models.capacity.anchors import VoltageLimits
from packsight_models.capacity.evidence import CapacityMethod
from packsight_models.capacity.extraction import extract_capacity_records
from packsight_models.capacity.levels import latest_index_level
from packsight_models.capacity.peer_index import fit_reference, peer_indices
from packsight_models.capacity.voltage_bins import BinnedCharge
from packsight_models.cell.electrodes import generic_electrodes
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.cell.profile import OCV_SOC
from packsight_models.preprocessing.episodes import split_episodes
from packsight_models.preprocessing.equivalent_cell import build_equivalent_cell
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import WEEK_S

RATED_AH = 100.0
STEP_S = 20.0
RESISTANCE_OHM = 0.0009
TAPERED_CHARGE = [(0.95, 40.0), (0.98, 15.0), (1.0, 5.0)]


def records_of(
    capacity_ah, start_soc, legs, bms_soc=None, limits_v=None, lost_soc=None, every=1, offset_a=0.0
):
    """Run a cell through legs of (SoC to reach, current in A), and extract its capacity records.

    `bms_soc` turns the true SoC into the BMS's. The rows whose SoC is within `lost_soc` are not logged,
    and of the others only one in `every`. The current sensor reads `offset_a` too much.
    """
    currents_a = []
    for end_soc, current_a in legs:
        soc = start_soc + sum(currents_a) * STEP_S / 3600 / capacity_ah
        currents_a += [current_a] * round((end_soc - soc) * capacity_ah * 3600 / current_a / STEP_S)
    current_a = np.array([0.0] * 5 + currents_a + [0.0] * 5)
    soc = start_soc + np.cumsum(current_a) * STEP_S / 3600 / capacity_ah
    voltage_v = np.interp(soc, OCV_SOC, generic_ocv(Chemistry.NCA)) + RESISTANCE_OHM * current_a
    signals = {"current_a": current_a + offset_a, "voltage_v": voltage_v}
    if bms_soc:
        signals["bms_soc"] = np.round(bms_soc(soc), 2)
    time = np.datetime64("2024-01-01", "us") + (np.arange(len(soc)) * STEP_S * 1e6).astype("m8[us]")

    kept = np.ones(len(soc), bool) if lost_soc is None else (soc < lost_soc[0]) | (soc > lost_soc[1])
    kept &= np.arange(len(soc)) % every == 0
    telemetry = Telemetry(time[kept], {name: values[kept] for name, values in signals.items()})
    series = build_equivalent_cell(telemetry, 1, RATED_AH)
    return extract_capacity_records(series, split_episodes(series), VoltageLimits.of(Chemistry.NCA, limits_v))


def capacities_ah(records, method):
    return [count.capacity_ah for count in records.counts if count.method is method]


def test_one_charge_from_empty_to_full_gives_the_capacity_with_no_bms():
    records = records_of(80.0, 0.0, TAPERED_CHARGE)
    assert capacities_ah(records, CapacityMethod.ANCHORS) == [pytest.approx(80, rel=0.015)]


def test_a_whole_cycle_gives_its_discharge_although_the_bms_counts_on_the_nameplate():
    legs = [*TAPERED_CHARGE, (0.0, -30.0), *TAPERED_CHARGE]
    records = records_of(80.0, 0.5, legs, bms_soc=lambda soc: 1 - (1 - soc) * 80 / RATED_AH)
    (count,) = [count for count in records.counts if count.method is CapacityMethod.ANCHORS]
    assert count.capacity_ah == pytest.approx(80, rel=0.015)
    assert count.soc_end < count.soc_start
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


def test_a_charge_from_a_household_socket_is_counted():
    records = records_of(80.0, 0.3, [(0.7, 1.0)], bms_soc=lambda soc: soc)
    assert capacities_ah(records, CapacityMethod.BMS_COUNT) == [pytest.approx(80, rel=0.03)]


def test_a_slow_charge_is_seen_by_its_voltage_where_there_is_no_soc():
    assert len(records_of(80.0, 0.3, [(0.7, 1.0)]).charge_spans) == 1


@pytest.mark.parametrize("bms_soc", [None, lambda soc: soc], ids=["no SoC", "SoC"])
def test_the_offset_of_a_sensor_is_no_slow_charge(bms_soc):
    assert records_of(80.0, 0.5, [(0.499, -0.005)], bms_soc, offset_a=1.0).charge_spans == []


def test_a_steady_charge_is_counted_from_rows_15_minutes_apart():
    records = records_of(80.0, 0.2, [(0.9, 8.0)], bms_soc=lambda soc: soc, every=45)
    assert capacities_ah(records, CapacityMethod.BMS_COUNT) == [pytest.approx(80, rel=0.02)]


def test_a_drive_is_not_counted_from_rows_15_minutes_apart():
    assert records_of(80.0, 0.9, [(0.2, -8.0)], bms_soc=lambda soc: soc, every=45).counts == []


@pytest.mark.parametrize(("lost_soc", "capacities"), [((0.5, 0.502), [80]), ((0.45, 0.55), [])])
def test_with_no_bms_a_count_holds_across_a_gap_only_if_the_rested_voltage_is_the_same(lost_soc, capacities):
    legs = [(0.44, 40.0), (0.56, 0.2), *TAPERED_CHARGE]
    records = records_of(80.0, 0.0, legs, lost_soc=lost_soc)
    assert capacities_ah(records, CapacityMethod.ANCHORS) == pytest.approx(capacities, rel=0.02)


def test_the_rests_of_a_discharge_are_placed_on_the_calibrated_curve():
    legs = [leg for soc in (0.8, 0.65, 0.5, 0.35) for leg in ((soc + 0.002, -30.0), (soc, -0.1))]
    records = records_of(80.0, 0.9, legs)
    profile = generic_profile(Chemistry.NCA, RATED_AH, np.empty(0))
    ideal = replace(profile, hysteresis_v=0 * profile.hysteresis_v, voltage_std_v=0.002)
    calibration = Calibration(
        ideal, generic_electrodes(Chemistry.NCA), 0.0, 0.0, SocScale.BMS_AT_REST, 0.01, 9
    )
    (evidence,) = records.evidence(calibration)
    assert evidence.method is CapacityMethod.VOLTAGE
    assert (evidence.soc_start, evidence.soc_end) == pytest.approx((0.9, 0.35), abs=0.02)
    assert evidence.capacity_ah == pytest.approx(80, rel=0.03)


def test_packs_that_lose_capacity_at_one_voltage_are_sized_by_the_charges_that_pass_it():
    """Bins 5 to 9 hold all of the loss. The charges through bins 12 to 19 alone can say nothing."""
    capacities = np.array([95.0, 90.0, 85.0, 80.0, 75.0])
    packs = []
    for capacity_ah in capacities:
        curve_ah = np.full(20, 4.0)
        curve_ah[5:10] += (capacity_ah - 80) / 5
        packs.append(
            [
                BinnedCharge(week * WEEK_S + first, 50 + first, curve_ah[first : first + 8])
                for week in range(8)
                for first in (0, 4, 8, 12)
            ]
        )
    reference = fit_reference(packs, RATED_AH)
    sizes = np.exp([latest_index_level(peer_indices(pack, reference)).value for pack in packs])
    assert sizes == pytest.approx(capacities / 85, abs=0.02)


def test_packs_that_charge_through_different_voltages_are_ranked_by_their_capacity():
    charges = [
        records_of(capacity_ah, start_soc, [(start_soc + 0.4, 30.0)]).binned_charges
        for capacity_ah, start_soc in [(100.0, 0.2), (90.0, 0.3), (80.0, 0.4), (100.0, 0.5)]
    ]
    reference = fit_reference(charges, RATED_AH)
    indices = np.array([peer_indices(of_pack, reference)[0].value for of_pack in charges])
    assert np.exp(indices - indices[0]) == pytest.approx([1.0, 0.9, 0.8, 1.0], abs=0.01)
