"""Degradation modes and voltage curves as users get them, from the real check-ups of one cell."""

import pytest

from benchmarks.degradation import MODES, p45b_check_ups, p45b_log, p45b_reference, replayed_modes
from benchmarks.replay.fleets import RATED_AH, SERIES
from packsight_compute.reports.health_report import health_report

pytestmark = pytest.mark.slow

MEASURED_FADE = 1 - 3.67528 / 4.47074
"""From the first check-up's charge to the last one's, as the data set lists them."""


def test_a_real_cells_losses_hold_those_of_its_own_half_cell_curves(data_dir, fleet, store, tmp_path):
    first, *_, last = p45b_check_ups()
    p45b_log(first, last, window=(0, 1)).write_parquet(tmp_path / "log.parquet")
    nameplate = {"rated_ah": RATED_AH, "series": SERIES, "chemistry": "nca"}
    fleet.import_files(tmp_path / "log.parquet", vehicle="p45b", current_sign="charge-positive", **nameplate)
    assert not fleet.analyze().failed

    reported = fleet.report()["vehicles"][0]["degradation"]
    reference = dict(zip(MODES, 1 - p45b_reference(last) / p45b_reference(first), strict=True))
    for mode in ("lost_lithium", "lost_cathode"):
        assert reported[mode]["low"] <= reference[mode] <= reported[mode]["high"]
    assert f"{reported['lost_lithium']['value']:.1%}" in health_report(store, "p45b")

    curves = fleet.voltage_curves("p45b")
    early_ah, now_ah = (curves.filter(period=period)["charge_ah"].max() for period in ("early", "now"))
    assert 1 - now_ah / early_ah == pytest.approx(MEASURED_FADE, abs=0.01)
    assert 0.01 * curves.filter(period="now")["dq_dv_ah_per_v"].sum() == pytest.approx(now_ah, rel=0.01)


def test_slow_whole_charges_of_a_real_cell_can_show_the_anodes_loss(data_dir):
    first, *later = p45b_check_ups()
    identified = 0
    for check_up in later[:5]:
        lost_anode = replayed_modes(p45b_log(first, check_up, window=(0, 1)), "nca").lost_anode
        if lost_anode:
            identified += 1
            assert (
                lost_anode.low
                <= 1 - p45b_reference(check_up)[1] / p45b_reference(first)[1]
                <= lost_anode.high
            )
    assert identified
