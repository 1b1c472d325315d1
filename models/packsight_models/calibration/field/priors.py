"""The priors of the field calibration. All of its figures were chosen by judgement."""

import numpy as np

from packsight_models.cell.electrodes import POSITION, ElectrodeCurves
from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.least_squares import NormalEquations, smoothness_precision
from packsight_models.preprocessing.equivalent_cell import HYSTERESIS_SOC, TAU_S
from packsight_models.protocol.nameplate import Chemistry

BMS_SOC_STD = 0.05
"""The error of a BMS's SoC at the start of a window."""

OCV_READING_STD_V = 0.003
OCV_READING_STD_SOC = 0.008
"""The errors of one SoC that a BMS has read off its own OCV table."""

LFP_READINGS_STD = 0.025
"""The relative error of capacity that one source's readings off a flat LFP curve share."""

RESISTANCE_SCALE_STD = 0.2
"""How far one source's resistance is from its type's, as a fraction."""

LLI_OFFSET_STD = 0.005
"""How far one source's LLI offset is from what its fade predicts."""

# The errors of a source's capacity, as fractions.
BMS_CAPACITY_STD = 0.03
"""Of the capacity that its BMS counts with."""
NAMEPLATE_CAPACITY_STD = 0.08
"""Of that capacity, if it is just the rating."""
NOMINAL_CAPACITY_STD = 0.3
"""Of the nominal capacity, which is used if no charge shows the BMS's."""
SHARED_BMS_CAPACITY_STD = 0.03
"""The error that all BMSs of the type share."""

_SOC_KNOTS = np.array([0.0, 0.15, 0.4, 0.7, 0.88, 0.94, 0.97, 1.0])
_TEMPERATURE_KNOT_SPACING_C = 10
_MAX_INNER_TEMPERATURE_KNOTS = 3

_DROP_V = np.array([0.06, 0.03, 0.01, 0.005])
"""A typical traction cell's voltage drop at 1C, across its series resistance and each RC branch."""
_DROP_STD_V = 0.1
_DROP_TEMPERATURE_STEP_STD_V = 0.02
_DROP_SOC_STEP_STD_V = 0.01
_LFP_DROP_SOC_STEP_STD_V = np.array([0.01, 0.01, 0.01, 0.01, 0.02, 0.05, 0.1])
"""Steps are from one knot to the next. The last few percent of an LFP charge are far harder to take in."""

_HYSTERESIS_V = 0.005
_HYSTERESIS_STD_V = 0.02
_HYSTERESIS_STEP_STD_V = 0.002

_SURFACE_SOC_OFFSET = 0.01
"""The mean and the standard deviation of the surface's offset of SoC, at 1C in one RC branch."""

_INITIAL_VOLTAGE_STD_V = 0.02

_ELECTRODE_STD_V = 0.5
_ELECTRODE_STD_WITHOUT_BMS_V = 0.03
"""Without a BMS only the generic curve fixes the scale, so the electrodes' curves may then move little."""

_GRAPHITE_FALL_STD_V = 0.002
"""Wherever its step lies, graphite's potential falls by much the same from 40% full to full."""

_LLI_OFFSET_PER_FADE = 0.6
_LFP_LLI_OFFSET_PER_FADE = 0.7
_LLI_OFFSET_PER_FADE_STD = 0.3
_UNFADED_LLI_OFFSET_STD = 0.007
"""Graphite cells age mostly by losing lithium, and one that still holds its rating has lost little."""

_OCV_TABLE_BIAS_STD_V = 0.003
"""How far the BMS's own OCV table is off."""

_OCV_TABLE_HYSTERESIS_FRACTION = 0.5
"""The mean and the standard deviation of the fraction of the hysteresis that the BMS ignores."""


def generic_profile(chemistry: Chemistry, nominal_ah: float, temperature_c: Floats) -> CellProfile:
    """Return a chemistry's generic profile, with temperature knots that span the temperatures seen."""
    temperature_knots_c = _temperature_knots_c(temperature_c)
    table_shape = (max(1, len(temperature_knots_c)), len(_SOC_KNOTS))
    return CellProfile(
        chemistry=chemistry,
        capacity_ah=nominal_ah,
        ocv_v=generic_ocv(chemistry),
        soc_knots=_SOC_KNOTS,
        temperature_knots_c=temperature_knots_c,
        lag_s=TAU_S,
        resistance_ohm=np.ones(table_shape) * _DROP_V[:, None, None] / nominal_ah,
        lead_per_a=np.zeros(len(TAU_S)),
        hysteresis_v=np.full(len(_SOC_KNOTS), _HYSTERESIS_V),
        hysteresis_soc=HYSTERESIS_SOC,
        voltage_std_v=_INITIAL_VOLTAGE_STD_V,
    )


def add_table_priors(
    equations: NormalEquations, curves: ElectrodeCurves, profile: CellProfile, has_bms: bool
) -> None:
    """Add the priors of the unknowns that the pack type shares, about the generic curves and profile."""
    is_lfp = profile.chemistry is Chemistry.LFP
    level_std_v = _ELECTRODE_STD_V if has_bms else _ELECTRODE_STD_WITHOUT_BMS_V
    level_precision = np.eye(len(POSITION)) / level_std_v**2
    equations.add_prior("cathode", curves.cathode_v, level_precision + _cathode_shape_precision(is_lfp))
    equations.add_prior("anode", curves.anode_v, level_precision + _anode_shape_precision())

    equations.add_prior(
        "drop", profile.resistance_ohm * profile.capacity_ah, _drop_precision(profile, is_lfp)
    )
    equations.add_prior("surface_soc_offset", _SURFACE_SOC_OFFSET, _SURFACE_SOC_OFFSET**-2)
    soc_count = len(profile.soc_knots)
    hysteresis_precision = np.eye(soc_count) / _HYSTERESIS_STD_V**2
    hysteresis_precision += smoothness_precision(np.full(soc_count - 1, _HYSTERESIS_STEP_STD_V), 1)
    equations.add_prior("hysteresis", profile.hysteresis_v, hysteresis_precision)

    lli_offset_per_fade = _LFP_LLI_OFFSET_PER_FADE if is_lfp else _LLI_OFFSET_PER_FADE
    equations.add_prior("lli_offset_per_fade", lli_offset_per_fade, _LLI_OFFSET_PER_FADE_STD**-2)
    equations.add_prior("unfaded_lli_offset", 0.0, _UNFADED_LLI_OFFSET_STD**-2)
    equations.add_prior(
        "ocv_table_bias",
        np.array([0.0, _OCV_TABLE_HYSTERESIS_FRACTION]),
        np.diag([_OCV_TABLE_BIAS_STD_V**-2, _OCV_TABLE_HYSTERESIS_FRACTION**-2]),
    )


def _temperature_knots_c(temperature_c: Floats) -> Floats:
    if not np.isfinite(temperature_c).any():
        return np.empty(0)
    low_c, high_c = np.nanpercentile(temperature_c, [1, 99])
    inner_knots = min(_MAX_INNER_TEMPERATURE_KNOTS, int((high_c - low_c) / _TEMPERATURE_KNOT_SPACING_C))
    return np.asarray(np.linspace(low_c - 1, high_c + 1, 2 + inner_knots))


def _difference_precision(order: int, positions: list[float], stds_v: list[float]) -> Floats:
    """Penalise a curve's first or second differences, whose standard deviation varies along the curve."""
    difference_positions = POSITION[1:] if order == 1 else POSITION[1:-1]
    return smoothness_precision(np.interp(difference_positions, positions, stds_v), order)


def _cathode_shape_precision(is_lfp: bool) -> Floats:
    """Keep an LFP cathode flat until the cell is nearly full, and let others bend in mid-range."""
    if is_lfp:
        slope = _difference_precision(1, positions=[0.9, 0.98], stds_v=[0.0003, 0.05])
        return slope + _difference_precision(2, positions=[0.9, 0.98], stds_v=[0.0005, 0.05])
    return _difference_precision(2, positions=[0.15, 0.3, 0.97, 1.0], stds_v=[0.0003, 0.0015, 0.0015, 0.0003])


def _anode_shape_precision() -> Floats:
    """Let the graphite anode be steep near empty, and keep it nearly flat elsewhere."""
    slope = _difference_precision(1, positions=[0.05, 0.2, 0.4], stds_v=[0.05, 0.01, 0.003])
    curvature = _difference_precision(2, positions=[0.05, 0.2], stds_v=[0.01, 0.0015])
    fall = np.isclose(POSITION, 0.4).astype(float) - np.isclose(POSITION, 1.0)
    return np.asarray(slope + curvature + np.outer(fall, fall) / _GRAPHITE_FALL_STD_V**2)


def _drop_precision(profile: CellProfile, is_lfp: bool) -> Floats:
    branch_count, temperature_count, soc_count = profile.resistance_ohm.shape
    soc_step_std_v = _LFP_DROP_SOC_STEP_STD_V if is_lfp else np.full(soc_count - 1, _DROP_SOC_STEP_STD_V)
    by_soc = smoothness_precision(soc_step_std_v, 1)
    by_temperature = smoothness_precision(np.full(temperature_count - 1, _DROP_TEMPERATURE_STEP_STD_V), 1)
    one_branch = (
        np.eye(temperature_count * soc_count) / _DROP_STD_V**2
        + np.kron(np.eye(temperature_count), by_soc)
        + np.kron(by_temperature, np.eye(soc_count))
    )
    return np.asarray(np.kron(np.eye(branch_count), one_branch))
