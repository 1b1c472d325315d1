import numpy as np
import pytest

from packsight_models.capacity.evidence import count_by_bms
from packsight_models.field.continuity import Link
from packsight_models.field.episodes import split_episodes
from packsight_models.field.stretches import charge_spans, charge_stretches
from packsight_models.field.track import build_track
from packsight_models.signals import Telemetry


def track_of(*phases):
    """A 100 Ah pack, sampled every 10 s, through (minutes, amperes, logged) phases."""
    current_a, logged = (np.repeat([p[k] for p in phases], [6 * p[0] for p in phases]) for k in (1, 2))
    time = np.datetime64("2024-01-01", "us") + np.arange(len(logged)) * np.timedelta64(10, "s")
    soc = 0.3 + np.cumsum(current_a) / 360 / 100
    rows = Telemetry(time, {"current_a": current_a * 1.0, "voltage_v": 340 + 60 * soc, "bms_soc": soc})
    return build_track(rows.rows(logged), 96, 100.0)


def charges_of(track):
    return charge_stretches(track, charge_spans(track, split_episodes(track)))


def test_braking_and_red_lights_stay_within_a_drive():
    track = track_of(
        (5, -40, True), (1, 30, True), (2, 0, True), (5, -40, True), (20, 0, True), (60, 50, True)
    )
    assert [episode.activity for episode in split_episodes(track)] == ["drive", "rest", "charge"]


def test_no_charge_is_counted_across_a_gap():
    track = track_of((30, 50, True), (20, 50, False), (30, 50, True))
    assert list(track.link[track.link != Link.LOGGED]) == [Link.BROKEN] * 2
    assert track.charge_ah[-1] == pytest.approx(50, abs=0.3)
    assert [round(charge.charge_ah) for charge in charges_of(track)] == [25, 25]


def test_a_night_in_which_nothing_moved_is_a_sleep():
    track = track_of((10, -40, True), (480, 0, False), (10, -40, True))
    assert track.link[60] == Link.ASLEEP
    assert len(split_episodes(track)) == 2


def test_a_paused_charge_is_one_charge_and_gives_the_capacity():
    (charge,) = charges_of(track_of((30, 50, True), (10, 0, True), (30, 50, True)))
    assert count_by_bms(charge).capacity_ah == pytest.approx(100, rel=0.005)
