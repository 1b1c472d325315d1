"""The rule that decides whether a newly trained model goes into use."""

import pytest

from packsight_compute.analysis.pseudo_labels import should_promote


@pytest.mark.parametrize(
    ("errors", "promoted"),
    [
        pytest.param({"error": 0.010, "baseline_error": 0.040}, True, id="first model, well ahead"),
        pytest.param({"error": 0.037, "baseline_error": 0.040}, True, id="7.5% ahead of the fleet's mean"),
        pytest.param({"error": 0.039, "baseline_error": 0.040}, False, id="2.5% ahead of the fleet's mean"),
        pytest.param({"error": 0.010, "baseline_error": 0.040, "current_error": 0.011}, True, id="better"),
        pytest.param({"error": 0.010, "baseline_error": 0.040, "current_error": 0.010}, False, id="a tie"),
        pytest.param({"error": 0.012, "baseline_error": 0.040, "current_error": 0.010}, False, id="worse"),
        pytest.param({"error": 0.050, "baseline_error": 0.040, "current_error": 0.090}, False, id="both bad"),
    ],
)
def test_a_model_must_clearly_beat_the_fleets_mean_and_also_the_model_in_use(errors, promoted):
    assert should_promote(**errors) is promoted
