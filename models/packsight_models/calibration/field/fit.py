"""Calibrate a pack type's cells from its vehicles' own telemetry, in one least-squares problem.

The coulomb count gives the shape of the OCV curve, and packs of different ages separate it into its two
electrodes. Neither says where empty and full lie. That scale comes from the BMS: from what it reads off its
own OCV table after a rest, and more loosely from the capacity that it counts with.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from packsight_models.calibration.field import priors
from packsight_models.calibration.field.bms_nameplate import matches_nameplate
from packsight_models.calibration.field.calibration import Calibration, SocScale
from packsight_models.calibration.field.generic_scale import read_generic
from packsight_models.calibration.field.sample import CalibrationSample
from packsight_models.calibration.field.soc_search import CURVE_SOC_STD, voltage_variance_v2
from packsight_models.cell.electrodes import LLI_OFFSET_RANGE, POSITION, ElectrodeCurves, generic_electrodes
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.interpolation import bracket_weights
from packsight_models.numerics.least_squares import NormalEquations, Term
from packsight_models.numerics.statistics import MAD_TO_STD
from packsight_models.preprocessing.count_windows import CoulombCountWindow
from packsight_models.protocol.nameplate import Chemistry

# These constants were chosen by judgement.
_MIN_POINTS = 30
_MIN_WINDOW_POINTS = 3

_POINT_WEIGHT = 0.1
"""The model errs alike in many charges, so each point counts for this much of an independent one."""

_MIN_VOLTAGE_STD_V = 0.0015
_VOLTAGE_CAUCHY_SCALE2 = 6
"""A voltage's weight is halved when its squared residual is this many times its variance."""

_ITERATIONS = 14
_HALF_STEP_ITERATIONS = 3
"""The last iterations take half steps, to settle."""

_WARM_UP_ITERATIONS = 2
_WARM_UP_BMS_SOC_STD = 0.002
_INITIAL_BLUR_SOC = 0.02
_BLUR_DECAY = 0.6
"""The first iterations keep to the BMS and blur the curve, so that no window falls into a wrong minimum."""

_MAX_STEP = {"position": 0.03, "lli_offset": 0.02, "log_span": 0.04, "resistance_scale": 0.3}
"""No step goes further than the curves stay roughly straight."""

_INITIAL_LLI_OFFSET = 0.06
_RESISTANCE_SCALE_RANGE = (0.3, 3.0)
_LLI_OFFSET_PER_FADE_RANGE = (0.0, 1.2)

_GENERIC_POSITION_STD = 0.1
"""The error of a window's position where only the generic curve gives it."""

_BMS_SLOPE_STD_RATIO = 10
"""The error of the slope of a BMS's SoC against the position, over that of one of its SoCs."""

_SOLE_EVIDENCE_STD_FACTOR = 0.1
"""Without OCV readings the BMS's capacity is held this tightly, or the generic curve would set the scale."""


class _OpenCircuit(NamedTuple):
    """The model's OCV at some points, with its slope against position and its derivatives."""

    ocv_v: Floats
    slope_v: Floats
    soc: Floats
    terms: list[Term]


def calibrate(
    sources: list[list[CoulombCountWindow]], chemistry: Chemistry, nominal_ah: float
) -> Calibration | None:
    """Fit a pack type's cell model (docs/methods/field-calibration.md, eq. 1 to 2).

    Args:
        sources: Lists of windows, each from some weeks of one vehicle.
        chemistry: The chemistry, whose generic curve is the prior.
        nominal_ah: The type's rough capacity.

    Returns:
        The calibration, or None if the windows hold too few points.
    """
    sources = [[w for w in source if len(w.points.cell_v) >= _MIN_WINDOW_POINTS] for source in sources]
    sources = [source for source in sources if source]
    if sum(len(window.points.cell_v) for source in sources for window in source) < _MIN_POINTS:
        return None
    fit = _Fit(CalibrationSample.of(sources), chemistry, nominal_ah)
    for iteration in range(_ITERATIONS):
        equations = fit.step(iteration)
    return fit.result(equations)


class _Fit:
    """A robust Gauss-Newton fit. Its unknowns are the named arrays in `x`."""

    def __init__(self, sample: CalibrationSample, chemistry: Chemistry, nominal_ah: float) -> None:
        self.sample = sample
        self.nominal_ah = nominal_ah
        self.generic_electrodes = generic_electrodes(chemistry)
        self.generic_profile = priors.generic_profile(chemistry, nominal_ah, sample.points.temperature_c)
        self.generic_reading = read_generic(sample.windows, self.generic_profile)
        self.profile = self.generic_profile
        self.corrected_windows = sample.corrected_windows()
        self.has_bms = bool(np.isfinite(sample.bms_soc_start).mean() > 0.5)
        self.start_soc = np.where(
            np.isnan(sample.bms_soc_start), self.generic_reading.start_soc, sample.bms_soc_start
        )
        if self.has_bms:
            self.bms_ah = sample.bms_capacity_ah()
        else:
            # The generic curve's reading stands in for the BMS's capacity; left free, the scale drifts.
            self.bms_ah = sample.median_by_source(self.generic_reading.capacity_ah)
        self.x = self._initial_unknowns()

    def _initial_unknowns(self) -> dict[str, Floats]:
        known_ah = self.bms_ah[np.isfinite(self.bms_ah)]
        typical_ah = float(np.median(known_ah)) if len(known_ah) else self.nominal_ah
        capacity_ah = np.nan_to_num(self.bms_ah, nan=typical_ah)
        lli_offset = np.full(self.sample.source_count, _INITIAL_LLI_OFFSET)
        return {
            # Of the pack type. The drop and the surface's offset are those at 1C.
            "cathode": self.generic_electrodes.cathode_v.copy(),
            "anode": self.generic_electrodes.anode_v.copy(),
            "hysteresis": self.generic_profile.hysteresis_v.copy(),
            "drop": self.generic_profile.resistance_ohm * self.nominal_ah,
            "surface_soc_offset": np.zeros(len(self.generic_profile.lag_s)),
            "lli_offset_per_fade": np.zeros(1),
            "unfaded_lli_offset": np.zeros(1),
            "bms_capacity_bias": np.zeros(1),
            "ocv_table_bias": np.zeros(2),
            # Of each source. The span is the charge that moves the cathode's position by 1.
            "log_span": np.log(capacity_ah / (1 - lli_offset)),
            "lli_offset": lli_offset,
            "resistance_scale": np.ones(self.sample.source_count),
            "bms_slope": 1 - lli_offset,
            # Of each window: the cathode's position at its origin.
            "position": 1 - (1 - self.start_soc) * (1 - lli_offset[self.sample.source_of_window]),
        }

    @property
    def electrodes(self) -> ElectrodeCurves:
        return ElectrodeCurves(self.x["cathode"], self.x["anode"])

    def log_capacity(self) -> Floats:
        """Return the logarithm of each source's capacity in Ah."""
        usable_positions = [np.ptp(self.electrodes.ends(offset)) for offset in self.x["lli_offset"]]
        return self.x["log_span"] + np.log(usable_positions)

    def step(self, iteration: int) -> NormalEquations:
        """Take one step, and return the equations that it solved."""
        warming_up = iteration < _WARM_UP_ITERATIONS
        equations = NormalEquations(self.x, "position")
        blur_soc = CURVE_SOC_STD + _INITIAL_BLUR_SOC * _BLUR_DECAY**iteration
        self._add_voltages(equations, blur_soc, robust=not warming_up)
        self._add_bms_positions(equations, _WARM_UP_BMS_SOC_STD if warming_up else priors.BMS_SOC_STD)
        if not warming_up:
            self._add_corrections(equations)
        self._add_full_charges(equations)
        self._add_capacities(equations)
        priors.add_table_priors(equations, self.generic_electrodes, self.generic_profile, self.has_bms)

        x = self.x
        damping = 1.0 if iteration < _ITERATIONS - _HALF_STEP_ITERATIONS else 0.5
        for name, step in equations.solve().items():
            max_step = _MAX_STEP.get(name, np.inf)
            x[name] = x[name] + np.clip(step, -max_step, max_step) * damping
        x["lli_offset"] = np.clip(x["lli_offset"], *LLI_OFFSET_RANGE)
        x["resistance_scale"] = np.clip(x["resistance_scale"], *_RESISTANCE_SCALE_RANGE)
        for name in ("surface_soc_offset", "hysteresis"):
            x[name] = np.maximum(x[name], 0.0)
        self.profile = replace(
            self.profile,
            hysteresis_v=x["hysteresis"],
            resistance_ohm=x["drop"] / self.nominal_ah,
            lead_per_a=x["surface_soc_offset"] / self.nominal_ah,
        )
        return equations

    def _open_circuit(
        self, window: Ints, charge_ah: Floats, surface_offset: Floats | float = 0.0
    ) -> _OpenCircuit:
        """Evaluate the OCV at `charge_ah` into each of these windows."""
        x = self.x
        source = self.sample.source_of_window[window]
        lli_offset = x["lli_offset"][source]
        position_change = charge_ah / np.exp(x["log_span"][source])
        position = x["position"][window] + position_change
        surface = position + surface_offset
        cathode_slope_v = np.interp(surface, POSITION, np.gradient(x["cathode"], POSITION))
        anode_slope_v = np.interp(surface - lli_offset, POSITION, np.gradient(x["anode"], POSITION))
        slope_v = cathode_slope_v - anode_slope_v
        terms: list[Term] = [
            ("position", window, slope_v),
            ("log_span", source, -slope_v * position_change),
            ("lli_offset", source, anode_slope_v),
            *(("cathode", knot, weight) for knot, weight in bracket_weights(surface, POSITION)),
            *(("anode", knot, -weight) for knot, weight in bracket_weights(surface - lli_offset, POSITION)),
        ]
        soc = (position - lli_offset) / (1 - lli_offset)
        return _OpenCircuit(self.electrodes.at(surface, lli_offset), slope_v, soc, terms)

    def _add_voltages(self, equations: NormalEquations, blur_soc: float, robust: bool) -> None:
        """Add a row for each point's voltage, and update the estimate of the model's error."""
        x = self.x
        points = self.sample.points
        window = self.sample.window_of_point
        source = self.sample.source_of_window[window]
        c_rates = points.currents_a / self.nominal_ah
        surface_offset = c_rates[:, 1:] @ x["surface_soc_offset"]
        ocv_v, slope_v, soc, terms = self._open_circuit(window, points.charge_ah, surface_offset)
        drop_v = self.profile.resistive_drop(soc, points.temperature_c, points.currents_a)
        scale = x["resistance_scale"][source]

        for branch in range(len(x["surface_soc_offset"])):
            terms.append(("surface_soc_offset", branch, slope_v * c_rates[:, 1 + branch]))
        terms.append(("resistance_scale", source, drop_v))
        branch_count, temperature_count, soc_count = x["drop"].shape
        temperature_weights = bracket_weights(points.temperature_c, self.profile.temperature_knots_c)
        for soc_knot, soc_weight in bracket_weights(soc, self.profile.soc_knots):
            terms.append(("hysteresis", soc_knot, soc_weight * points.hysteresis))
            for temperature_knot, temperature_weight in temperature_weights:
                for branch in range(branch_count):
                    entry = (branch * temperature_count + temperature_knot) * soc_count + soc_knot
                    terms.append(
                        ("drop", entry, soc_weight * temperature_weight * scale * c_rates[:, branch])
                    )

        residual_v = points.cell_v - ocv_v - self.profile.hysteresis(soc) * points.hysteresis - scale * drop_v
        low_load = np.abs(drop_v) <= np.median(np.abs(drop_v))
        std_v = max(MAD_TO_STD * float(np.median(np.abs(residual_v[low_load]))), _MIN_VOLTAGE_STD_V)
        self.profile = replace(self.profile, voltage_std_v=std_v)
        variance = voltage_variance_v2(self.profile, drop_v)
        variance += slope_v**2 * (blur_soc**2 + points.charge_variance_ah2 / self.nominal_ah**2)
        inflation = 1 + residual_v**2 / variance / _VOLTAGE_CAUCHY_SCALE2 if robust else 1.0
        equations.add(residual_v, np.sqrt(variance / _POINT_WEIGHT * inflation), *terms)
        equations.add_prior("resistance_scale", 1.0, priors.RESISTANCE_SCALE_STD**-2)

    def _add_bms_positions(self, equations: NormalEquations, std: float) -> None:
        """Let the BMS's SoC order a source's windows. Its slope is free, so it says nothing of the scale."""
        x = self.x
        source = self.sample.source_of_window
        has_soc = np.isfinite(self.sample.bms_soc_start)
        below_full = 1 - self.start_soc
        residual = 1 - x["position"] - below_full * np.where(has_soc, x["bms_slope"][source], 1.0)
        terms: list[Term] = [
            ("position", np.arange(len(source)), 1.0),
            ("bms_slope", source, np.where(has_soc, below_full, 0.0)),
        ]
        equations.add(residual, np.where(has_soc, _cauchy_std(std, residual), _GENERIC_POSITION_STD), *terms)
        equations.add_prior("bms_slope", 1 - x["lli_offset"], (_BMS_SLOPE_STD_RATIO * std) ** -2)

    def _add_corrections(self, equations: NormalEquations) -> None:
        """Add the SoCs that the BMS read off its OCV table, which may be biased and may ignore hysteresis."""
        sample = self.sample
        window = self.corrected_windows
        bms_soc = sample.bms_soc_start[window]
        hysteresis = sample.points.hysteresis[np.searchsorted(sample.window_of_point, window)]
        bias_regressors = np.array([np.ones(len(window)), self.profile.hysteresis(bms_soc) * hysteresis])
        self._add_ocv_readings(
            equations, window, np.zeros(len(window)), bms_soc, priors.OCV_READING_STD_SOC, bias_regressors
        )

    def _add_full_charges(self, equations: NormalEquations) -> None:
        """Add the BMS's SoC at the end of each charge that filled the pack."""
        sample = self.sample
        end_soc_stds = np.array([window.end_soc_std for window in sample.windows])
        window = np.flatnonzero(np.isfinite(end_soc_stds))
        std = end_soc_stds[window]
        charge_ah = sample.charge_ah[window]
        bms_soc = sample.bms_soc_end[window]
        if self.profile.chemistry is not Chemistry.LFP:
            self._add_ocv_readings(equations, window, charge_ah, bms_soc, std, np.zeros((2, len(window))))
            return
        # An LFP cell is full when its cathode is empty, however old it is.
        source = sample.source_of_window[window]
        position_change = charge_ah / np.exp(self.x["log_span"][source])
        residual = bms_soc - self.x["position"][window] - position_change
        terms: list[Term] = [("position", window, 1.0), ("log_span", source, -position_change)]
        equations.add(residual, _cauchy_std(std, residual), *terms)

    def _add_ocv_readings(
        self,
        equations: NormalEquations,
        window: Ints,
        charge_ah: Floats,
        bms_soc: Floats,
        bms_soc_std: Floats | float,
        bias_regressors: Floats,
    ) -> None:
        """State that, at `charge_ah` into each window, the pack has a new cell's OCV at `bms_soc`."""
        ocv_v, slope_v, _, terms = self._open_circuit(window, charge_ah)
        terms += [("ocv_table_bias", k, regressor) for k, regressor in enumerate(bias_regressors)]
        for knot, weight in bracket_weights(bms_soc, POSITION):
            terms += [("cathode", knot, -weight), ("anode", knot, weight)]
        residual_v = self.electrodes.at(bms_soc, 0.0) - ocv_v - self.x["ocv_table_bias"] @ bias_regressors
        std_v = np.hypot(priors.OCV_READING_STD_V, slope_v * bms_soc_std)
        equations.add(residual_v, _cauchy_std(std_v, residual_v), *terms)

    def _add_capacities(self, equations: NormalEquations) -> None:
        """Tie each source's LLI offset to its fade, and its capacity to the one that its BMS counts with."""
        x = self.x
        source = np.arange(self.sample.source_count)
        log_ah = self.log_capacity()
        log_ah_per_lli_offset = -1 / (1 - x["lli_offset"])
        fade = np.log(self.nominal_ah) - log_ah
        lli_offset_per_fade = x["lli_offset_per_fade"][0]
        equations.add(
            x["unfaded_lli_offset"] + lli_offset_per_fade * fade - x["lli_offset"],
            priors.LLI_OFFSET_STD,
            ("lli_offset", source, 1 + lli_offset_per_fade * log_ah_per_lli_offset),
            ("log_span", source, lli_offset_per_fade),
            ("lli_offset_per_fade", 0, -fade),
            ("unfaded_lli_offset", 0, -1.0),
        )

        has_bms_ah = np.isfinite(self.bms_ah)
        log_bms_ah = np.log(self.bms_ah) - x["bms_capacity_bias"]
        residual = np.where(has_bms_ah, log_bms_ah, np.log(self.nominal_ah)) - log_ah
        uses_rating = matches_nameplate(self.bms_ah, self.nominal_ah)
        std = np.where(uses_rating, priors.NAMEPLATE_CAPACITY_STD, priors.BMS_CAPACITY_STD)
        std_factor = 1.0 if len(self.corrected_windows) else _SOLE_EVIDENCE_STD_FACTOR
        equations.add_prior("bms_capacity_bias", 0.0, (std_factor * priors.SHARED_BMS_CAPACITY_STD) ** -2)
        equations.add(
            residual,
            np.where(has_bms_ah, std_factor * _cauchy_std(std, residual), priors.NOMINAL_CAPACITY_STD),
            ("log_span", source, 1.0),
            ("lli_offset", source, log_ah_per_lli_offset),
            ("bms_capacity_bias", 0, has_bms_ah.astype(float)),
        )

    def result(self, equations: NormalEquations) -> Calibration:
        """Return the calibration, given the equations of the last step."""
        lli_offset = float(self.x["lli_offset"].mean())
        capacity_ah = float(np.exp(self.log_capacity().mean()))
        return Calibration(
            profile=replace(self.profile, capacity_ah=capacity_ah, ocv_v=self.electrodes.ocv(lli_offset)),
            electrodes=self.electrodes,
            lli_offset=lli_offset,
            lli_offset_per_fade=float(np.clip(self.x["lli_offset_per_fade"][0], *_LLI_OFFSET_PER_FADE_RANGE)),
            scale=self._scale(),
            scale_std=self._scale_std(equations, lli_offset),
            charges=int(np.count_nonzero(self.sample.charge_ah)),
        )

    def _scale(self) -> SocScale:
        if len(self.corrected_windows):
            return SocScale.BMS_AT_REST
        return SocScale.BMS_COUNT if self.has_bms else SocScale.GENERIC_CURVE

    def _scale_std(self, equations: NormalEquations, lli_offset: float) -> float:
        """Return the relative error that all capacities read from the fitted curve share."""
        if not self.has_bms:
            return self.generic_reading.relative_std
        mean_weights = np.full(self.sample.source_count, 1 / self.sample.source_count)
        fit_std = equations.std({"log_span": mean_weights, "lli_offset": -mean_weights / (1 - lli_offset)})
        if not len(self.corrected_windows):
            has_learnt = np.isfinite(self.bms_ah) & ~matches_nameplate(self.bms_ah, self.nominal_ah)
            bms_std = priors.SHARED_BMS_CAPACITY_STD if has_learnt.any() else priors.NAMEPLATE_CAPACITY_STD
            return float(np.hypot(fit_std, bms_std))
        if self.profile.chemistry is Chemistry.LFP:
            # Readings off a flat curve err alike for weeks on end, however many there are.
            source_count = len(set(self.sample.source_of_window[self.corrected_windows]))
            return float(np.hypot(fit_std, priors.LFP_READINGS_STD / np.sqrt(source_count)))
        return fit_std


def _cauchy_std(std: Floats | float, residual: Floats) -> Floats:
    """Widen each error by its residual, as Cauchy's weights do: a reading that is far off is a poor one."""
    return np.sqrt(std**2 + residual**2 / 4)
