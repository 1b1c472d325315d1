"""The slow rule for a probe that runs warmer than its pack, on logs that hold nothing but temperatures."""

import numpy as np
import pytest

from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.signals import Telemetry

HOURS = np.arange(40 * 24)
TIME = np.datetime64("2024-04-01", "us") + HOURS * np.timedelta64(1, "h")
DAY = HOURS // 24
PROBE = 5


def probes_c(added_c):
    weather_c = 20 + 8 * np.sin(2 * np.pi * HOURS / 24)
    readings_c = weather_c[:, None] + np.random.default_rng(0).normal(0, 0.5, (len(HOURS), 16))
    readings_c[:, PROBE - 1] += added_c
    return readings_c.round().astype(np.float32)


def extremes_c(added_c):
    readings_c = probes_c(added_c).astype(float)
    return {"temperature_min_c": readings_c.min(axis=1), "temperature_max_c": readings_c.max(axis=1)}


@pytest.mark.slow
def test_only_a_lasting_excess_is_raised_and_a_repair_resolves_it(store, fleet):
    logs = {
        "warm": {"probe_temperature_c": probes_c(5 * (DAY >= 15))},
        "repaired": {"probe_temperature_c": probes_c(5 * (DAY < 20))},
        "two-days": {"probe_temperature_c": probes_c(8 * np.isin(DAY, (15, 16)))},
        "afternoons": {"probe_temperature_c": probes_c(8 * (HOURS % 24 == 15))},
        "cold": {"probe_temperature_c": probes_c(-5)},
        "extremes": extremes_c(7 * (DAY >= 15)),
        "extremes-by-design": extremes_c(7),
    }
    for vehicle_id, signals in logs.items():
        store.write(vehicle_id, [Telemetry(TIME, signals)], PackSpec())
    assert not fleet.analyze().failed

    alerts = {alert["vehicle"]: alert for alert in fleet.alerts() if alert["kind"] == "warm_probe"}
    states = {vehicle_id: alert["state"] for vehicle_id, alert in alerts.items()}
    assert states == {"warm": "open", "repaired": "resolved", "extremes": "open"}
    assert alerts["warm"]["time"].startswith("2024-04-21")
    assert alerts["warm"]["message"].startswith("Probe 5 runs up to 5.0 °C warmer than the median probe.")
