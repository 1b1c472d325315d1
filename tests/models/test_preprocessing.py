"""Gaps, episodes and charge detection."""

from typing import NamedTuple

import numpy as np
import pytest

from packsight_models.capacity.evidence import capacity_from_bms_soc
from packsight_models.preprocessing.charge_detection import (
    ends_charge,
    find_finished_charges,
    find_largest_charge,
    find_runs,
)
from packsight_models.preprocessing.count_windows import charge_spans, charge_windows
from packsight_models.preprocessing.episodes import split_episodes
from packsight_models.preprocessing.equivalent_cell import build_equivalent_cell
from packsight_models.preprocessing.gaps import Continuity
from packsight_models.protocol.signals import Telemetry


class Phase(NamedTuple):
    minutes: int
    current_a: float
    logged: bool = True


def series_of(*phases):
    """Take a 100 Ah pack, sampled every 10 s, through these phases."""
    row_counts = [6 * phase.minutes for phase in phases]
    current_a = np.repeat([float(phase.current_a) for phase in phases], row_counts)
    logged = np.repeat([phase.logged for phase in phases], row_counts)
    time = np.datetime64("2024-01-01", "us") + np.arange(len(logged)) * np.timedelta64(10, "s")
    soc = 0.3 + np.cumsum(current_a) / 360 / 100
    rows = Telemetry(time, {"current_a": current_a, "voltage_v": 340 + 60 * soc, "bms_soc": soc})
    return build_equivalent_cell(rows.rows(logged), 96, 100.0)


def charges_of(cell_series):
    return charge_windows(cell_series, charge_spans(cell_series, split_episodes(cell_series)))


def test_braking_and_red_lights_stay_within_a_drive():
    cell_series = series_of(
        Phase(5, -40), Phase(1, 30), Phase(2, 0), Phase(5, -40), Phase(20, 0), Phase(60, 50)
    )
    assert [episode.activity for episode in split_episodes(cell_series)] == ["drive", "rest", "charge"]


def test_no_charge_is_counted_across_a_gap():
    cell_series = series_of(Phase(30, 50), Phase(20, 50, logged=False), Phase(30, 50))
    after_gaps = cell_series.continuity[cell_series.continuity != Continuity.LOGGED]
    # The first row also counts as following a gap.
    assert list(after_gaps) == [Continuity.BROKEN] * 2
    assert cell_series.charge_ah[-1] == pytest.approx(50, abs=0.3)
    assert [round(charge.charge_ah) for charge in charges_of(cell_series)] == [25, 25]


def test_a_night_in_which_nothing_moved_is_a_sleep():
    cell_series = series_of(Phase(10, -40), Phase(480, 0, logged=False), Phase(10, -40))
    assert cell_series.continuity[60] == Continuity.ASLEEP
    assert len(split_episodes(cell_series)) == 2


def test_a_paused_charge_is_one_charge_and_gives_the_capacity():
    (charge,) = charges_of(series_of(Phase(30, 50), Phase(10, 0), Phase(30, 50)))
    assert capacity_from_bms_soc(charge).capacity_ah == pytest.approx(100, rel=0.005)


def test_a_run_ends_at_a_new_label_or_at_a_gap():
    runs = find_runs(np.array([1, 1, 0, 0, 0]), after_gap=np.array([True, False, False, False, True]))
    assert list(zip(*runs, strict=True)) == [(0, 2), (2, 4), (4, 5)]


def test_a_charge_is_finished_only_if_it_was_long_and_a_discharge_followed():
    discharge = [-1.0] * 10
    current_a = np.array(discharge + [1.0] * 6 + discharge + [1.0] * 30 + discharge + [1.0] * 30)
    assert find_finished_charges(10.0 * np.arange(len(current_a)), current_a, rated_ah=2.0) == [slice(26, 56)]


def test_the_largest_charge_is_chosen_by_ampere_hours_and_not_by_rows():
    current_a = np.array([0.5] * 100 + [-1.0] * 5 + [3.6] * 31)
    time_s = 10.0 * np.arange(len(current_a))
    charge = find_largest_charge(time_s, current_a, np.full(len(time_s), 3.7), rated_ah=2.0)
    assert list(charge.rows) == list(range(105, 136))
    assert np.ptp(charge.charge_ah) == pytest.approx(3.6 * 300 / 3600)


@pytest.mark.parametrize(
    ("current_a", "since_charging_s", "ends"),
    [(1.0, 10, False), (0.0, 10, False), (-1.0, 10, True), (1.0, 500, True), (1.0, -500, True)],
)
def test_a_live_charge_ends_at_a_discharge_or_a_gap(current_a, since_charging_s, ends):
    assert ends_charge(current_a, since_charging_s, rated_ah=2.0) == ends


def test_signals_in_rows_of_their_own_join_the_nearest_current_unless_it_is_far():
    seconds = np.array([0, 1, 2, 59, 60, 120, 150])
    rows = Telemetry(
        np.datetime64("2024-01-01", "us") + seconds.astype("m8[s]"),
        {
            "current_a": np.array([5, np.nan, np.nan, np.nan, 6, 7, np.nan]),
            "voltage_v": np.array([np.nan, 3.6, np.nan, 3.7, np.nan, np.nan, 3.8]),
            "bms_soc": np.array([np.nan, np.nan, 0.5, 0.9, 0.51, np.nan, np.nan]),
        },
    )
    cell_series = build_equivalent_cell(rows, 1, 100.0)
    np.testing.assert_allclose(cell_series.cell_v, [3.6, 3.7, np.nan])
    np.testing.assert_allclose(cell_series.bms_soc, [0.5, 0.51, np.nan])
