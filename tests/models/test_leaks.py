"""The test of each cell's rate (docs/methods/leaks.md), on made-up daily offsets."""

import numpy as np
import pytest

from packsight_models.pack.bleed_errors import BleedErrors
from packsight_models.pack.leaks import DailyOffsets, LossRate, find_leaks
from packsight_models.protocol.timestamps import DAY_S

DAYS = np.arange(120.0)
CELLS = 48
CELL = 20
ONSET = 30
NOISE = 0.001
LIMIT = 0.005


def leaks_in(change, cells=CELL, cell_count=CELLS, noise=NOISE):
    """Add a change of SoC on each day to some cells of a noisy pack, and test it."""
    offset = np.random.default_rng(0).normal(0, noise, (len(DAYS), cell_count))
    offset[:, np.atleast_1d(cells)] += change[:, None]
    return find_leaks(DailyOffsets(DAY_S * DAYS, offset, np.full(len(DAYS), noise**2)), LIMIT)


def sinking(soc_a_day):
    return -soc_a_day * np.maximum(DAYS - ONSET, 0)


@pytest.mark.parametrize(("soc_a_day", "days_allowed"), [(0.0025, 10), (0.01 / 30, 60)])
@pytest.mark.parametrize(("cell", "cell_count"), [(CELL, CELLS), (0, CELLS), (2, 6), (0, 1)])
def test_a_leak_is_found_in_time_with_its_rate(soc_a_day, days_allowed, cell, cell_count):
    leaks = leaks_in(sinking(soc_a_day), cell, cell_count)
    assert np.flatnonzero(leaks.is_found.any(axis=0)).tolist() == [cell]
    assert ONSET < leaks.is_found[:, cell].argmax() <= ONSET + days_allowed
    assert leaks.rate_on(len(DAYS) - 1).value[cell] == pytest.approx(30 * soc_a_day, rel=0.15)


@pytest.mark.parametrize(
    "change",
    [
        np.full(len(DAYS), -0.05),
        -0.05 * (DAYS >= ONSET),
        -0.05 * (DAYS == ONSET),
        -sinking(0.0025),
        sinking(0.003 / 30),
        np.maximum(sinking(0.0025), -0.01),
    ],
    ids=["steady offset", "step", "one odd day", "gain", "below the limit", "a point by the balancer"],
)
def test_what_is_no_leak_is_not_found(change):
    assert not leaks_in(change).is_found.any()


def test_a_module_that_sinks_as_a_whole_is_no_leak_of_its_cells():
    assert not leaks_in(sinking(0.001), cells=np.arange(12, 24)).is_found.any()


def test_a_fall_within_the_packs_scatter_is_not_found():
    change = sinking(0.006 / 30)
    assert leaks_in(change).is_found.any()
    # By the end the cell has lost 1.8 points, which is less than these cells scatter from day to day.
    assert not leaks_in(change, noise=0.04).is_found[:, CELL].any()


def test_days_without_a_reading_do_not_hide_a_leak():
    change = sinking(0.0025)
    change[:10] = np.nan
    assert leaks_in(change).is_found[ONSET + 10, CELL]


def test_a_point_a_month_of_144_ah_is_two_milliamperes():
    current_ma = LossRate(np.array([0.01]), np.array([0.001])).as_current_ma(144.0)
    np.testing.assert_allclose(current_ma, [[2.0], [0.2]])


def test_the_bleed_currents_error_is_removed_and_a_bled_cell_stays_high():
    rng = np.random.default_rng(0)
    true_v = np.tile(3.8 + 0.01 * (np.arange(CELLS) % 5 == 0), (400, 1))
    flags = (rng.random(true_v.shape) < np.where(true_v > 3.805, 0.8, 0.1)).astype(np.float32)
    read_v = true_v - 0.005 * flags
    read_v[:, 1:] += 0.0025 * flags[:, :-1]
    errors = BleedErrors()
    errors.learn(read_v, flags)
    np.testing.assert_allclose(errors.removed_from(read_v, flags), true_v, atol=0.0004)
