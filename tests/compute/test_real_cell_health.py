"""Leaks added to a real log, and packs of measured cells, through the whole analysis."""

import numpy as np
import pytest

from benchmarks.altered_logs import read_log
from benchmarks.leaks import Leak, with_leak
from benchmarks.measured_packs import build_pack
from benchmarks.real_packs import DEVELOPMENT_SOURCES, score_measured_pack

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("data_dir")]


def test_a_quarter_point_a_day_in_a_real_car_is_raised_in_ten_days_with_its_current(store, fleet):
    log = read_log("car4")
    leak = Leak(points_a_day=0.25, start_s=log.logged_days[24], cells=(31,))
    store.write("car", [with_leak(log, leak, np.random.default_rng(0))], log.spec)
    fleet.analyze()

    (alert,) = (alert for alert in fleet.alerts() if alert["kind"] == "cell_drift")
    assert alert["cell"] == 31
    assert alert["message"].startswith("Cell 31 is losing 0.")
    assert "points of SoC a day, a leakage current of about" in alert["message"]
    (reported,) = fleet.report()["vehicles"][0]["pack_health"]["leaks"]
    assert reported["self_discharge"]["value"] == pytest.approx(0.075, rel=0.35)
    # Charge over the BMS's SoC gives this car about 135 Ah, of which a quarter point a day is 14 mA.
    assert reported["leakage_current_ma"]["value"] == pytest.approx(14, rel=0.35)
    assert fleet.cells("car")["leakage_current_ma"][30] == reported["leakage_current_ma"]["value"]


@pytest.mark.parametrize("source", ["CALCE CS2_35", "A123, odd cells"])
def test_capacities_of_measured_cells_beat_calling_them_equal_and_lie_in_their_intervals(source):
    scores = score_measured_pack(build_pack(DEVELOPMENT_SOURCES[source], seed=1))
    assert scores["capacity"] < 0.7 * scores["all_equal"]
    assert scores["capacity_covered"] >= 80
