"""A made-up cell with a known circuit, and a drive cycle on it."""

import numpy as np
import pytest
from scipy import signal

from packsight_models.calibration.lab.fit import fit_profile
from packsight_models.calibration.lab.recording import Recording
from packsight_models.protocol.nameplate import Chemistry


@pytest.fixture(scope="session")
def drive():
    """A 2 Ah cell with R0 30 mΩ and one RC pair of 20 mΩ and 20 s, discharged from full; 1 Hz."""

    def make(seed, rows=9000, flat_ocv=False, capacity_ah=2.0):
        draw = np.random.default_rng(seed)
        current_a = np.repeat(draw.normal(-0.72, 1.2, rows // 10), 10)
        current_a[:20] = 0.0
        current_a[20:300] = -np.abs(current_a[20:300])
        soc = 1 + np.cumsum(current_a) / 3600 / capacity_ah
        keep = np.exp(-1 / 20)
        rc_v = 0.02 * signal.lfilter([1 - keep], [1, -keep], current_a)
        ocv_v = 3.7 if flat_ocv else 3.3 + 0.5 * soc + 0.35 * soc**3
        volts = ocv_v + 0.03 * current_a + rc_v
        kept = np.minimum.accumulate(soc) > 0.02
        columns = (np.arange(float(rows)), current_a, volts, np.full(rows, 25.0), soc, soc * np.nan)
        return Recording(f"drive {seed}", *(column[kept] for column in columns))

    return make


@pytest.fixture(scope="session")
def profile(drive):
    return fit_profile([drive(0), drive(1)], 2.0, Chemistry.NMC)
