"""Made-up cells with known circuits, and a drive cycle on one of them."""

import numpy as np
import pytest
from scipy import signal

from packsight_models.calibration.lab.fit import fit_profile
from packsight_models.calibration.lab.recording import Recording
from packsight_models.cell.profile import CellProfile
from packsight_models.protocol.nameplate import Chemistry

R0_OHM = 0.03
R1_OHM = 0.02
TAU_S = 20


@pytest.fixture(scope="session")
def drive():
    """Return a function that discharges a cell with one RC branch from full, logging a row a second."""

    def make(seed, rows=9000, flat_ocv=False, capacity_ah=2.0):
        rng = np.random.default_rng(seed)
        current_a = np.repeat(rng.normal(-0.72, 1.2, rows // 10), 10)
        # The cell starts at rest, and is not charged while it is nearly full.
        current_a[:20] = 0.0
        current_a[20:300] = -np.abs(current_a[20:300])
        soc = 1 + np.cumsum(current_a) / 3600 / capacity_ah

        decay = np.exp(-1 / TAU_S)
        rc_v = R1_OHM * signal.lfilter([1 - decay], [1, -decay], current_a)
        ocv_v = 3.7 if flat_ocv else 3.3 + 0.5 * soc + 0.35 * soc**3
        voltage_v = ocv_v + R0_OHM * current_a + rc_v

        row_count = np.count_nonzero(np.minimum.accumulate(soc) > 0.02)
        return Recording(
            name=f"drive {seed}",
            time_s=np.arange(float(row_count)),
            current_a=current_a[:row_count],
            voltage_v=voltage_v[:row_count],
            temperature_c=np.full(row_count, 25.0),
            soc=soc[:row_count],
            strain_ue=np.full(row_count, np.nan),
        )

    return make


@pytest.fixture(scope="session")
def profile(drive):
    """Return the profile fitted to two drives of that cell."""
    return fit_profile([drive(0), drive(1)], 2.0, Chemistry.NMC)


@pytest.fixture(scope="session")
def full_profile():
    """Return a profile in which every term of the voltage equation is present and varies."""
    rng = np.random.default_rng(0)
    soc = np.linspace(0, 1, 101)
    soc_knots = np.array([0.0, 0.1, 0.4, 0.9, 1.0])
    table_shape = (3, len(soc_knots))
    return CellProfile(
        chemistry=Chemistry.NMC,
        capacity_ah=2.0,
        ocv_v=3.3 + 0.5 * soc + 0.35 * soc**3,
        soc_knots=soc_knots,
        temperature_knots_c=np.array([0.0, 10.0, 35.0]),
        lag_s=np.array([5.0, 120.0]),
        resistance_ohm=rng.uniform(0.01, 0.03, (3, *table_shape)),
        lead_per_a=np.array([0.001, 0.004]),
        hysteresis_v=rng.uniform(0.002, 0.01, len(soc_knots)),
        hysteresis_soc=0.03,
        voltage_std_v=0.004,
        transfer_v=rng.uniform(0.002, 0.01, table_shape),
        ocv_shift_v=rng.uniform(-0.005, 0.005, table_shape),
        error_v=rng.uniform(0.002, 0.006, table_shape),
        resistance_std_share=0.1,
    )
