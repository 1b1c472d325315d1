"""When a field fit counts as converged."""

import numpy as np
import pytest

from packsight_models.calibration.field.fit_checks import has_settled


@pytest.mark.parametrize(
    ("log_capacities", "is_settled"),
    [
        ([0.0, 0.004, 0.0, 0.004, 0.0], True),
        ([0.0, 0.03, 0.0, 0.03, 0.0], False),
        ([0.0, 0.004, 0.008, 0.012, 0.016], False),
    ],
    ids=["a cycle within its error", "a cycle beyond it", "still moving"],
)
def test_a_fit_that_goes_round_a_small_cycle_has_converged(log_capacities, is_settled):
    assert has_settled(np.array(log_capacities)[:, None], scale_std=0.01) is is_settled
