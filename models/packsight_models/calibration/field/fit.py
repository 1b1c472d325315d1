"""Calibrate a pack type's cells from its vehicles' own telemetry, in one least-squares problem.

The coulomb count gives the shape of the OCV curve, and packs of different ages separate it into its two
electrodes. Neither says where empty and full lie. That scale comes from a laboratory profile, if there is
one. Otherwise it comes from the BMS: from what it reads off its own OCV table after a rest, and more loosely
from the capacity that it counts with.
"""

from dataclasses import replace

import numpy as np

from packsight_models.calibration.field import fit_rows, priors
from packsight_models.calibration.field.bms_nameplate import matches_nameplate
from packsight_models.calibration.field.calibration import Calibration, SocScale
from packsight_models.calibration.field.fit_checks import (
    FitFailed,
    check_calibration,
    check_lab_fit,
    has_settled,
)
from packsight_models.calibration.field.fit_state import FitState
from packsight_models.calibration.field.laboratory import LAB_SCALE_STD, add_lab_priors, on_lab_scale
from packsight_models.calibration.field.sample import CalibrationSample
from packsight_models.calibration.field.soc_search import CURVE_SOC_STD
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.least_squares import NormalEquations
from packsight_models.preprocessing.count_windows import CoulombCountWindow
from packsight_models.protocol.nameplate import Chemistry

# These constants were chosen by judgement.
_MIN_POINTS = 30
_MIN_WINDOW_POINTS = 3

_FULL_STEP_ITERATIONS = 11
"""Later iterations take half steps, to settle."""
_MIN_ITERATIONS = 14
_MAX_ITERATIONS = 60

_WARM_UP_ITERATIONS = 2
_WARM_UP_BMS_SOC_STD = 0.002
_INITIAL_BLUR_SOC = 0.02
_BLUR_DECAY = 0.6
"""The first iterations keep to the BMS and blur the curve, so that no window falls into a wrong minimum."""

_LLI_OFFSET_PER_FADE_RANGE = (0.0, 1.2)


def calibrate(
    sources: list[list[CoulombCountWindow]],
    chemistry: Chemistry,
    nominal_ah: float,
    lab_profile: CellProfile | None = None,
) -> Calibration | None:
    """Fit a pack type's cell model (docs/methods/field-calibration.md, eq. 1 to 2).

    Args:
        sources: Lists of windows, each from some weeks of one vehicle.
        chemistry: The chemistry, whose generic curve is the prior.
        nominal_ah: The type's rough capacity.
        lab_profile: A laboratory profile, whose OCV curve then takes the place of the generic one and of the
            BMS's scale.

    Returns:
        The calibration, or None if the windows hold too few points.

    Raises:
        FitFailed: The fit did not converge, or does not describe the voltages.
    """
    sources = [[w for w in source if len(w.points.cell_v) >= _MIN_WINDOW_POINTS] for source in sources]
    sources = [source for source in sources if source]
    if sum(len(window.points.cell_v) for source in sources for window in source) < _MIN_POINTS:
        return None
    if lab_profile:
        sources = [[on_lab_scale(window, chemistry) for window in source] for source in sources]
    state = FitState(CalibrationSample.of(sources), chemistry, nominal_ah, lab_profile)
    try:
        calibration = _converge(state)
    except ValueError as error:
        # This covers a singular matrix, and a table that is no longer made of numbers.
        raise FitFailed("the fit's equations have no solution") from error
    check_calibration(calibration)
    if lab_profile:
        check_lab_fit(state, calibration)
    return calibration


def _converge(state: FitState) -> Calibration:
    """Take robust Gauss-Newton steps until the capacities have settled."""
    log_capacities = []
    for iteration in range(_MAX_ITERATIONS):
        equations = _normal_equations(state, iteration)
        state.move(equations.solve(), damping=1.0 if iteration < _FULL_STEP_ITERATIONS else 0.5)
        log_capacities.append(state.log_capacity())
        if len(log_capacities) >= _MIN_ITERATIONS:
            calibration = _calibration(state, equations)
            if has_settled(log_capacities, calibration.scale_std):
                return calibration
    raise FitFailed(f"the fit had not converged after {_MAX_ITERATIONS} steps")


def _normal_equations(state: FitState, iteration: int) -> NormalEquations:
    warming_up = iteration < _WARM_UP_ITERATIONS
    equations = NormalEquations(state.x, "position")
    blur_soc = CURVE_SOC_STD + _INITIAL_BLUR_SOC * _BLUR_DECAY**iteration
    fit_rows.add_voltages(equations, state, blur_soc, robust=not warming_up)
    fit_rows.add_bms_positions(equations, state, _WARM_UP_BMS_SOC_STD if warming_up else priors.BMS_SOC_STD)
    if not warming_up:
        fit_rows.add_corrections(equations, state)
    fit_rows.add_full_charges(equations, state)
    fit_rows.add_fade_line(equations, state)
    fit_rows.add_capacities(equations, state)
    priors.add_table_priors(equations, state.prior_electrodes, state.prior_profile, state.has_bms)
    if state.scale is SocScale.LABORATORY:
        add_lab_priors(equations, state.electrodes, state.prior_electrodes, state.prior_profile)
    return equations


def _calibration(state: FitState, equations: NormalEquations) -> Calibration:
    """Return the calibration, given the equations of the last step."""
    lli_offset = float(state.x["lli_offset"].mean())
    capacity_ah = float(np.exp(state.log_capacity().mean()))
    profile = replace(state.profile, capacity_ah=capacity_ah, ocv_v=state.electrodes.ocv(lli_offset))
    if state.scale is SocScale.LABORATORY:
        # The tables were held to the laboratory's, so the fleet's own level lies in the sources' scales.
        typical_scale = state.x["resistance_scale"].mean()
        profile = replace(profile, resistance_ohm=typical_scale * profile.resistance_ohm)
    return Calibration(
        profile=profile,
        electrodes=state.electrodes,
        lli_offset=lli_offset,
        lli_offset_per_fade=float(np.clip(state.x["lli_offset_per_fade"][0], *_LLI_OFFSET_PER_FADE_RANGE)),
        scale=state.scale,
        scale_std=_scale_std(state, equations, lli_offset),
        charges=int(np.count_nonzero(state.sample.charge_ah)),
    )


def _scale_std(state: FitState, equations: NormalEquations, lli_offset: float) -> float:
    """Return the relative error that all capacities read from the fitted curve share."""
    sample = state.sample
    if not state.has_bms and state.scale is not SocScale.LABORATORY:
        return state.prior_reading.relative_std
    mean_weights = np.full(sample.source_count, 1 / sample.source_count)
    fit_std = equations.std({"log_span": mean_weights, "lli_offset": -mean_weights / (1 - lli_offset)})
    if state.scale is SocScale.LABORATORY:
        return float(np.hypot(fit_std, LAB_SCALE_STD))
    if state.scale is SocScale.BMS_COUNT:
        has_learnt = np.isfinite(state.bms_ah) & ~matches_nameplate(state.bms_ah, state.nominal_ah)
        bms_std = priors.SHARED_BMS_CAPACITY_STD if has_learnt.any() else priors.NAMEPLATE_CAPACITY_STD
        return float(np.hypot(fit_std, bms_std))
    if state.profile.chemistry is Chemistry.LFP:
        # Readings off a flat curve err alike for weeks on end, however many there are.
        source_count = len(set(sample.source_of_window[state.corrected_windows]))
        return float(np.hypot(fit_std, priors.LFP_READINGS_STD / np.sqrt(source_count)))
    return fit_std
