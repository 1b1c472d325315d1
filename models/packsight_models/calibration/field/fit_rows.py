"""Add each kind of measurement to the normal equations of the field calibration."""

from dataclasses import replace

import numpy as np

from packsight_models.calibration.field import priors
from packsight_models.calibration.field.bms_nameplate import matches_nameplate
from packsight_models.calibration.field.calibration import SocScale
from packsight_models.calibration.field.fit_state import FitState
from packsight_models.calibration.field.soc_search import voltage_variance_v2
from packsight_models.cell.electrodes import POSITION
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.interpolation import bracket_weights
from packsight_models.numerics.least_squares import NormalEquations, Term
from packsight_models.numerics.statistics import MAD_TO_STD
from packsight_models.protocol.nameplate import Chemistry

# These constants were chosen by judgement.
_POINT_WEIGHT = 0.1
"""The model errs alike in many charges, so each point counts for this much of an independent one."""

_MIN_VOLTAGE_STD_V = 0.0015
_VOLTAGE_CAUCHY_SCALE2 = 6
"""A voltage's weight is halved when its squared residual is this many times its variance."""

_GENERIC_POSITION_STD = 0.1
"""The error of a window's position where only the generic curve gives it."""

_BMS_SLOPE_STD_RATIO = 10
"""The error of the slope of a BMS's SoC against the position, over that of one of its SoCs."""

_SOLE_EVIDENCE_STD_FACTOR = 0.1
"""Without OCV readings the BMS's capacity is held this tightly, or the generic curve would set the scale."""


def add_voltages(equations: NormalEquations, state: FitState, blur_soc: float, robust: bool) -> None:
    """Add a row for each point's voltage, and update the estimate of the model's error."""
    x = state.x
    points = state.sample.points
    window = state.sample.window_of_point
    source = state.sample.source_of_window[window]
    c_rates = points.currents_a / state.nominal_ah
    surface_offset = c_rates[:, 1:] @ x["surface_soc_offset"]
    ocv_v, slope_v, soc, terms = state.open_circuit(window, points.charge_ah, surface_offset)
    drop_v = state.profile.resistive_drop(soc, points.temperature_c, points.currents_a)
    scale = x["resistance_scale"][source]

    for branch in range(len(x["surface_soc_offset"])):
        terms.append(("surface_soc_offset", branch, slope_v * c_rates[:, 1 + branch]))
    terms.append(("resistance_scale", source, drop_v))
    branch_count, temperature_count, soc_count = x["drop"].shape
    temperature_weights = bracket_weights(points.temperature_c, state.profile.temperature_knots_c)
    for soc_knot, soc_weight in bracket_weights(soc, state.profile.soc_knots):
        terms.append(("hysteresis", soc_knot, soc_weight * points.hysteresis))
        for temperature_knot, temperature_weight in temperature_weights:
            for branch in range(branch_count):
                entry = (branch * temperature_count + temperature_knot) * soc_count + soc_knot
                terms.append(("drop", entry, soc_weight * temperature_weight * scale * c_rates[:, branch]))

    residual_v = points.cell_v - ocv_v - state.profile.hysteresis(soc) * points.hysteresis - scale * drop_v
    low_load = np.abs(drop_v) <= np.median(np.abs(drop_v))
    std_v = max(MAD_TO_STD * float(np.median(np.abs(residual_v[low_load]))), _MIN_VOLTAGE_STD_V)
    state.profile = replace(state.profile, voltage_std_v=std_v)
    variance = voltage_variance_v2(state.profile, drop_v)
    variance += slope_v**2 * (blur_soc**2 + points.charge_variance_ah2 / state.nominal_ah**2)
    inflation = 1 + residual_v**2 / variance / _VOLTAGE_CAUCHY_SCALE2 if robust else 1.0
    equations.add(residual_v, np.sqrt(variance / _POINT_WEIGHT * inflation), *terms)
    equations.add_prior("resistance_scale", 1.0, priors.RESISTANCE_SCALE_STD**-2)


def add_bms_positions(equations: NormalEquations, state: FitState, std: float) -> None:
    """Let the BMS's SoC order a source's windows. Its slope is free, so it says nothing of the scale."""
    x = state.x
    source = state.sample.source_of_window
    has_soc = np.isfinite(state.sample.bms_soc_start)
    below_full = 1 - state.start_soc
    residual = 1 - x["position"] - below_full * np.where(has_soc, x["bms_slope"][source], 1.0)
    terms: list[Term] = [
        ("position", np.arange(len(source)), 1.0),
        ("bms_slope", source, np.where(has_soc, below_full, 0.0)),
    ]
    equations.add(residual, np.where(has_soc, _cauchy_std(std, residual), _GENERIC_POSITION_STD), *terms)
    equations.add_prior("bms_slope", 1 - x["lli_offset"], (_BMS_SLOPE_STD_RATIO * std) ** -2)


def add_corrections(equations: NormalEquations, state: FitState) -> None:
    """Add the SoCs that the BMS read off its OCV table, which may be biased and may ignore hysteresis."""
    sample = state.sample
    window = state.corrected_windows
    bms_soc = sample.bms_soc_start[window]
    hysteresis = sample.points.hysteresis[np.searchsorted(sample.window_of_point, window)]
    bias_regressors = np.array([np.ones(len(window)), state.profile.hysteresis(bms_soc) * hysteresis])
    _add_ocv_readings(
        equations, state, window, np.zeros(len(window)), bms_soc, priors.OCV_READING_STD_SOC, bias_regressors
    )


def add_full_charges(equations: NormalEquations, state: FitState) -> None:
    """Add the BMS's SoC at the end of each charge that filled the pack."""
    sample = state.sample
    end_soc_stds = np.array([window.end_soc_std for window in sample.windows])
    window = np.flatnonzero(np.isfinite(end_soc_stds))
    std = end_soc_stds[window]
    charge_ah = sample.charge_ah[window]
    bms_soc = sample.bms_soc_end[window]
    if state.profile.chemistry is not Chemistry.LFP:
        _add_ocv_readings(equations, state, window, charge_ah, bms_soc, std, np.zeros((2, len(window))))
        return
    # An LFP cell is full when its cathode is empty, however old it is.
    source = sample.source_of_window[window]
    position_change = charge_ah / np.exp(state.x["log_span"][source])
    residual = bms_soc - state.x["position"][window] - position_change
    terms: list[Term] = [("position", window, 1.0), ("log_span", source, -position_change)]
    equations.add(residual, _cauchy_std(std, residual), *terms)


def _add_ocv_readings(
    equations: NormalEquations,
    state: FitState,
    window: Ints,
    charge_ah: Floats,
    bms_soc: Floats,
    bms_soc_std: Floats | float,
    bias_regressors: Floats,
) -> None:
    """State that, at `charge_ah` into each window, the pack has a new cell's OCV at `bms_soc`."""
    ocv_v, slope_v, _, terms = state.open_circuit(window, charge_ah)
    terms += [("ocv_table_bias", k, regressor) for k, regressor in enumerate(bias_regressors)]
    for knot, weight in bracket_weights(bms_soc, POSITION):
        terms += [("cathode", knot, -weight), ("anode", knot, weight)]
    residual_v = state.electrodes.at(bms_soc, 0.0) - ocv_v - state.x["ocv_table_bias"] @ bias_regressors
    std_v = np.hypot(priors.OCV_READING_STD_V, slope_v * bms_soc_std)
    equations.add(residual_v, _cauchy_std(std_v, residual_v), *terms)


def add_fade_line(equations: NormalEquations, state: FitState) -> None:
    """Tie each source's LLI offset to its fade."""
    x = state.x
    source = np.arange(state.sample.source_count)
    log_ah = state.log_capacity()
    log_ah_per_lli_offset = -1 / (1 - x["lli_offset"])
    fade = np.log(state.nominal_ah) - log_ah
    lli_offset_per_fade = x["lli_offset_per_fade"][0]
    equations.add(
        x["unfaded_lli_offset"] + lli_offset_per_fade * fade - x["lli_offset"],
        priors.LLI_OFFSET_STD,
        ("lli_offset", source, 1 + lli_offset_per_fade * log_ah_per_lli_offset),
        ("log_span", source, lli_offset_per_fade),
        ("lli_offset_per_fade", 0, -fade),
        ("unfaded_lli_offset", 0, -1.0),
    )


def add_capacities(equations: NormalEquations, state: FitState) -> None:
    """Tie each source's capacity to the one that its BMS counts with, or loosely to the nominal one."""
    x = state.x
    source = np.arange(state.sample.source_count)
    log_ah = state.log_capacity()
    has_bms_ah = np.isfinite(state.bms_ah) & (state.scale is not SocScale.LABORATORY)
    log_bms_ah = np.log(state.bms_ah) - x["bms_capacity_bias"]
    residual = np.where(has_bms_ah, log_bms_ah, np.log(state.nominal_ah)) - log_ah
    uses_rating = matches_nameplate(state.bms_ah, state.nominal_ah)
    std = np.where(uses_rating, priors.NAMEPLATE_CAPACITY_STD, priors.BMS_CAPACITY_STD)
    std_factor = 1.0 if len(state.corrected_windows) else _SOLE_EVIDENCE_STD_FACTOR
    equations.add_prior("bms_capacity_bias", 0.0, (std_factor * priors.SHARED_BMS_CAPACITY_STD) ** -2)
    equations.add(
        residual,
        np.where(has_bms_ah, std_factor * _cauchy_std(std, residual), priors.NOMINAL_CAPACITY_STD),
        ("log_span", source, 1.0),
        ("lli_offset", source, -1 / (1 - x["lli_offset"])),
        ("bms_capacity_bias", 0, has_bms_ah.astype(float)),
    )


def _cauchy_std(std: Floats | float, residual: Floats) -> Floats:
    """Widen each error by its residual, as Cauchy's weights do: a reading that is far off is a poor one."""
    return np.sqrt(std**2 + residual**2 / 4)
