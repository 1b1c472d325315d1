"""A filter's SoC is brought to the pack's own scale, by its capacity and its anchors."""

from dataclasses import replace

import numpy as np
import pytest

from packsight_models.deployment.bundle import Bundle
from packsight_models.preprocessing.equivalent_cell import build_equivalent_cell
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.protocol.signals import Telemetry
from packsight_models.soc.interface import SocTrace
from packsight_models.soc.pack_scale import PackScale, on_pack_scale

PROFILE = replace(Bundle.generic(PackSpec(100.0, Chemistry.NMC, 1)).profile, voltage_std_v=0.002)
TRUE_AH = 80.0
ROWS = 121
NO_ANCHORS = PackScale(TRUE_AH, 0.02, 0.0, np.empty(0, np.int64), np.empty(0), np.empty(0))
FULL_AT_START = NO_ANCHORS._replace(
    anchor_rows=np.array([0]), anchor_soc=np.ones(1), anchor_std=np.array([0.006])
)


def discharge(current_a=-40.0, gap_at_row=ROWS):
    """Return a discharge of 40 Ah from full, its true SoC, and that of a filter that counts with 100 Ah."""
    drawn_ah = np.linspace(0, 40, ROWS)
    time_s = drawn_ah / -current_a * 3600 + np.where(np.arange(ROWS) >= gap_at_row, 3 * 86400, 0)
    true_soc = 1 - drawn_ah / TRUE_AH
    signals = {"current_a": np.full(ROWS, current_a), "voltage_v": PROFILE.ocv(true_soc)}
    telemetry = Telemetry(np.datetime64("2024-05-01", "us") + time_s.round().astype("m8[s]"), signals)
    filtered = SocTrace(1 - drawn_ah / 100, np.full(ROWS, 0.005))
    return build_equivalent_cell(telemetry, 1, 100.0), true_soc, filtered


def test_the_soc_is_referred_to_the_measured_capacity():
    series, true_soc, filtered = discharge()
    np.testing.assert_allclose(on_pack_scale(filtered, series, PROFILE, NO_ANCHORS).soc, true_soc)


def test_a_log_with_no_rest_is_less_sure_the_higher_its_current():
    scale = NO_ANCHORS._replace(capacity_ah=100.0)
    stds = []
    for current_a in (-10.0, -100.0):
        series, _, filtered = discharge(current_a)
        stds.append(on_pack_scale(filtered, series, PROFILE, scale).soc_std[0])
    assert 0.005 < stds[0] < stds[1] / 3


def test_an_anchor_overrules_a_filter_that_is_off_but_only_as_far_as_the_count_holds():
    series, true_soc, filtered = discharge(gap_at_row=100)
    misled = SocTrace(filtered.soc - 0.08, filtered.soc_std)
    result = on_pack_scale(misled, series, PROFILE, FULL_AT_START)
    error = result.soc - true_soc
    assert np.abs(error[:100]).max() < 0.005
    assert result.soc_std[0] < result.soc_std[99] < 0.02
    assert error[100:] == pytest.approx(-0.1)
    assert result.soc_std[100:].min() > 0.06
