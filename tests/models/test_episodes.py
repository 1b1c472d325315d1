import numpy as np
import pytest

from packsight_models.capacity.evidence import capacity_from_bms_soc
from packsight_models.preprocessing.count_windows import charge_spans, charge_windows
from packsight_models.preprocessing.episodes import split_episodes
from packsight_models.preprocessing.equivalent_cell import build_equivalent_cell
from packsight_models.preprocessing.gaps import Continuity
from packsight_models.protocol.signals import Telemetry


def track_of(*phases):
    """A 100 Ah pack, sampled every 10 s, through (minutes, amperes, logged) phases."""
    current_a, logged = (np.repeat([p[k] for p in phases], [6 * p[0] for p in phases]) for k in (1, 2))
    time = np.datetime64("2024-01-01", "us") + np.arange(len(logged)) * np.timedelta64(10, "s")
    soc = 0.3 + np.cumsum(current_a) / 360 / 100
    rows = Telemetry(time, {"current_a": current_a * 1.0, "voltage_v": 340 + 60 * soc, "bms_soc": soc})
    return build_equivalent_cell(rows.rows(logged), 96, 100.0)


def charges_of(cell_series):
    return charge_windows(cell_series, charge_spans(cell_series, split_episodes(cell_series)))


def test_braking_and_red_lights_stay_within_a_drive():
    cell_series = track_of(
        (5, -40, True), (1, 30, True), (2, 0, True), (5, -40, True), (20, 0, True), (60, 50, True)
    )
    assert [episode.activity for episode in split_episodes(cell_series)] == ["drive", "rest", "charge"]


def test_no_charge_is_counted_across_a_gap():
    cell_series = track_of((30, 50, True), (20, 50, False), (30, 50, True))
    assert (
        list(cell_series.continuity[cell_series.continuity != Continuity.LOGGED]) == [Continuity.BROKEN] * 2
    )
    assert cell_series.charge_ah[-1] == pytest.approx(50, abs=0.3)
    assert [round(charge.charge_ah) for charge in charges_of(cell_series)] == [25, 25]


def test_a_night_in_which_nothing_moved_is_a_sleep():
    cell_series = track_of((10, -40, True), (480, 0, False), (10, -40, True))
    assert cell_series.continuity[60] == Continuity.ASLEEP
    assert len(split_episodes(cell_series)) == 2


def test_a_paused_charge_is_one_charge_and_gives_the_capacity():
    (charge,) = charges_of(track_of((30, 50, True), (10, 0, True), (30, 50, True)))
    assert capacity_from_bms_soc(charge).capacity_ah == pytest.approx(100, rel=0.005)
