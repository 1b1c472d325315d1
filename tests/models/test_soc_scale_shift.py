"""A firmware update that moves the SoC scale is told apart from ageing and from noise."""

import numpy as np
import pytest

from packsight_models.capacity.soc_scale_shift import RestedReading, find_soc_scale_shifts
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.cell.profile import OCV_SOC
from packsight_models.protocol.nameplate import Chemistry
from packsight_models.protocol.timestamps import DAY_S

DAYS = np.arange(0, 120, 0.5)


def shifts_with(hidden_bottom_soc):
    """Return the shifts in two rests a day, of a BMS that hides this much SoC at each of them."""
    rng = np.random.default_rng(0)
    soc = rng.uniform(0.2, 0.95, len(DAYS))
    cell_v = np.interp(soc, OCV_SOC, generic_ocv(Chemistry.NMC)) + rng.normal(0, 0.003, len(DAYS))
    shown_soc = np.round((soc - hidden_bottom_soc) / (1 - hidden_bottom_soc), 2)
    return find_soc_scale_shifts(
        [RestedReading(*row) for row in zip(DAYS * DAY_S, cell_v, shown_soc, strict=True)]
    )


def test_a_new_buffer_is_found_on_its_day():
    (shift,) = shifts_with(np.where(DAYS >= 70, 0.05, 0.0))
    assert shift.time_s / DAY_S == pytest.approx(70, abs=1)
    # At 28% SoC, the low end of what was seen, a buffer of 5% takes off 3.8 points.
    assert shift.soc_change == pytest.approx(-0.038, abs=0.01)


@pytest.mark.parametrize("hidden_soc", [0.0, 0.08 * DAYS / 120], ids=["no change", "a slow drift"])
def test_a_steady_scale_or_a_slow_drift_is_no_shift(hidden_soc):
    assert shifts_with(hidden_soc) == []
