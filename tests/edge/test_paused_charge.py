"""The agent gives its capacity network a charge's pauses, and counts no charge in them."""

from dataclasses import replace

import numpy as np
import pytest

from packsight_edge.onboard import OnboardEstimators
from packsight_models.capacity.learned.model import CapacityPredictions
from packsight_models.deployment.bundle import Bundle
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.protocol.signals import Telemetry

PACK = PackSpec(150.0, Chemistry.NMC, 96)


class RecordingNetwork:
    """Keeps the curves that it is given, and declines them."""

    rated_ah = PACK.rated_ah

    def __init__(self):
        self.curves = []

    def judge(self, curves):
        self.curves += curves
        return CapacityPredictions(np.full(1, np.nan), np.full(1, np.nan), ["It only records."])


def test_a_pause_that_leaves_no_trace_in_the_voltage_is_not_counted_as_charge():
    network = RecordingNetwork()
    generic = Bundle.generic(PACK)
    onboard = OnboardEstimators(replace(generic, id=1, network=network), PACK, None, None)
    time_s = np.arange(0, 2000, 10)
    current_a = np.where(time_s < 1900, 150.0, -20.0)
    current_a[(time_s >= 900) & (time_s < 990)] = 0.0
    soc = 0.2 + np.cumsum(current_a) / 360 / PACK.rated_ah
    signals = {"current_a": current_a, "voltage_v": 96 * generic.profile.ocv(soc)}

    onboard.update(Telemetry(np.datetime64("2024-05-01") + time_s.astype("m8[s]"), signals))

    (curve,) = network.curves
    assert len(curve.pauses) == 1
    # It charged at 1C from 0 to its last sample at 1,880 s, but for the 90 s of the pause.
    assert curve.share == pytest.approx((1880 - 90) / 3600, abs=0.004)
