"""The balancing current ratio, and the cells that limit a pack."""

import numpy as np
import pytest

from benchmarks.bcr import score_rig
from packsight_models.pack.bcr import split_batches
from packsight_models.pack.limiting_cells import pack_limits
from packsight_models.simulator.balancing_rig import PASSIVE


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_on_the_rig_one_static_model_is_within_a_point_and_a_half(seed):
    errors = score_rig(seed)
    assert errors["valid, %"] == 100
    assert max(errors[name] for name in errors if name.startswith("BCR")) <= 1.5


@pytest.mark.slow
def test_with_a_passive_balancer_the_ratio_is_wrong_and_is_refused():
    errors = score_rig(0, PASSIVE)
    assert errors["BCR, static model 4"] > 4
    assert errors["valid, %"] == 0


def test_a_batch_outlasts_a_moment_of_braking():
    drive_with_braking = np.tile([-1.0] * 25 + [0.5] * 5, 40)
    c_rate = np.concatenate([np.zeros(100), drive_with_braking, np.zeros(2000), np.ones(500)])
    batches = split_batches(np.ones(len(c_rate)), c_rate, np.zeros(len(c_rate), bool))
    # The filtered current takes two or three seconds to leave the idle band.
    np.testing.assert_allclose(batches[:, 0], [102, 3302], atol=2)


def test_the_limiting_cells_and_the_gains_from_mending_them_match_arithmetic():
    soc_offset = np.zeros(10)
    soc_offset[2] = -0.2
    capacity_deficit = np.zeros(10)
    capacity_deficit[5] = 1 / 0.9 - 1
    no_error = np.zeros(10)
    limits = pack_limits(soc_offset, capacity_deficit, no_error, no_error)
    # Cell 3 is empty at 20%, and cell 6, with 90% of the others' capacity, is full at 95%.
    assert (limits.first_empty, limits.first_full) == (3, 6)
    assert limits.by_rebalancing[0] == pytest.approx(0.9 / 0.75 - 1)
    assert limits.by_replacing[1][0] == pytest.approx(1 / 0.75 - 1)
