"""What a calibration believes before it has seen any data. Bare numbers are standard deviations."""

import numpy as np

from packsight_models.cell.electrodes import POSITION, ElectrodeCurves
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.least_squares import NormalEquations, smoothness_precision
from packsight_models.preprocessing.equivalent_cell import HYSTERESIS_SOC, TAU_S
from packsight_models.protocol.nameplate import Chemistry

BMS_SOC = 0.05
TABLE_READING_V, TABLE_READING_SOC = 0.003, 0.008
FLAT_READINGS = 0.025
RESISTANCE_SCALE = 0.2
OWN_SLIP = 0.005
# The capacity that one BMS counts with, as a share of the truth; and a pack's about its nominal one.
OWN_COUNT, NAMEPLATE_COUNT, UNCOUNTED = 0.03, 0.08, 0.3
SHARED_COUNT = 0.03
_TABLE_BIAS_V = 0.003
_GRAPHITE_FALL_V = 0.002

_SOC_KNOTS = np.array([0.0, 0.15, 0.4, 0.7, 0.88, 0.94, 0.97, 1.0])
# From one knot to the next, at 1C. The last few percent of an LFP charge are far harder to take in.
_DROP_STEP_V = np.array([0.01, 0.01, 0.01, 0.01, 0.02, 0.05, 0.1])
# A typical traction cell's drop at 1C, across its resistance and each lag.
_DROP_V = np.array([0.06, 0.03, 0.01, 0.005])


def generic_profile(chemistry: Chemistry, nominal_ah: float, temperature_c: Floats) -> CellProfile:
    """With temperature knots that span those seen."""
    knots = np.empty(0)
    if np.isfinite(temperature_c).any():
        low, high = np.nanpercentile(temperature_c, [1, 99])
        knots = np.linspace(low - 1, high + 1, 2 + min(3, int((high - low) / 10)))
    return CellProfile(
        chemistry=chemistry,
        capacity_ah=nominal_ah,
        ocv_v=generic_ocv(chemistry),
        soc_knots=_SOC_KNOTS,
        temperature_knots_c=knots,
        lag_s=TAU_S,
        resistance_ohm=np.ones((1, max(1, len(knots)), len(_SOC_KNOTS)))
        * _DROP_V[:, None, None]
        / nominal_ah,
        lead_per_a=np.zeros(len(TAU_S)),
        hysteresis_v=np.full(len(_SOC_KNOTS), 0.005),
        hysteresis_soc=HYSTERESIS_SOC,
        voltage_std_v=0.02,
    )


def add_table_priors(
    equations: NormalEquations, curves: ElectrodeCurves, profile: CellProfile, has_bms: bool
) -> None:
    """Without a BMS only the generic curve fixes the scale, so the curve may then move little."""
    is_lfp = profile.chemistry is Chemistry.LFP
    level = np.eye(len(POSITION)) / (0.5 if has_bms else 0.03) ** 2
    inner, between = POSITION[1:-1], POSITION[1:]
    if is_lfp:
        cathode = smoothness_precision(np.interp(between, [0.9, 0.98], [0.0003, 0.05]), 1)
        cathode += smoothness_precision(np.interp(inner, [0.9, 0.98], [0.0005, 0.05]), 2)
    else:
        cathode = smoothness_precision(
            np.interp(inner, [0.15, 0.3, 0.97, 1.0], [0.0003, 0.0015, 0.0015, 0.0003]), 2
        )
    anode = smoothness_precision(np.interp(between, [0.05, 0.2, 0.4], [0.05, 0.01, 0.003]), 1)
    anode += smoothness_precision(np.interp(inner, [0.05, 0.2], [0.01, 0.0015]), 2)
    # Wherever its step lies, graphite falls by much the same from a third full to full.
    fall = np.isclose(POSITION, 0.4) * 1.0 - np.isclose(POSITION, 1.0)
    anode += np.outer(fall, fall) / _GRAPHITE_FALL_V**2
    equations.add_prior("cathode", curves.cathode_v, level + cathode)
    equations.add_prior("anode", curves.anode_v, level + anode)

    branches, heats, socs = profile.resistance_ohm.shape
    by_soc, by_heat = (
        smoothness_precision(_DROP_STEP_V if is_lfp else np.minimum(_DROP_STEP_V, 0.01), 1),
        smoothness_precision(np.full(heats - 1, 0.02), 1),
    )
    table = np.eye(heats * socs) / 0.1**2 + np.kron(np.eye(heats), by_soc) + np.kron(by_heat, np.eye(socs))
    equations.add_prior(
        "drop", profile.resistance_ohm * profile.capacity_ah, np.kron(np.eye(branches), table)
    )
    equations.add_prior("lead", 0.01, 0.01**-2)
    equations.add_prior(
        "hysteresis",
        profile.hysteresis_v,
        np.eye(socs) / 0.02**2 + smoothness_precision(np.full(socs - 1, 0.002), 1),
    )

    # Graphite cells age mostly by losing lithium, and one that still holds its rating has lost little.
    equations.add_prior("slip_per_fade", 0.7 if is_lfp else 0.6, 0.3**-2)
    equations.add_prior("slip_offset", 0.0, 0.007**-2)
    equations.add_prior("table_bias", np.array([0.0, 0.5]), np.diag([_TABLE_BIAS_V**-2, 0.5**-2]))
