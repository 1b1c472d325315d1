"""Calibrate a pack type's cells from its vehicles' own telemetry, in one least-squares problem.

The count of charge gives the shape of the curve, and packs of different ages part it into its two
electrodes. Neither says where empty and full lie. That scale comes from the BMS: from what it reads off
its own table after a rest, and more loosely from the capacity that it counts with.
"""

from dataclasses import replace

import numpy as np

from packsight_models.calibration.field import priors
from packsight_models.calibration.field.bms_nameplate import matches_nameplate
from packsight_models.calibration.field.calibration import Calibration, SocScale
from packsight_models.calibration.field.generic_scale import read_generic
from packsight_models.calibration.field.sample import CalibrationSample
from packsight_models.calibration.field.soc_search import SOC_BLUR, voltage_variance_v2
from packsight_models.cell.electrodes import LLI_OFFSET_RANGE, POSITION, ElectrodeCurves, generic_electrodes
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.interpolation import bracket_weights
from packsight_models.numerics.least_squares import NormalEquations, Term
from packsight_models.preprocessing.count_windows import CoulombCountWindow
from packsight_models.protocol.nameplate import Chemistry

_MIN_POINTS = 30
# The model errs alike in many charges, so each point counts for this much of an independent one.
_POINT_WEIGHT = 0.1
_ROUNDS = 14
_FIRST_SLIP = 0.06
_MIN_VOLTAGE_STD_V = 0.0015
# No step goes further than the curves stay roughly straight.
_LONGEST_STEP = {"position": 0.03, "slip": 0.02, "log_span": 0.04, "resistance_scale": 0.3}


def calibrate(
    sources: list[list[CoulombCountWindow]], chemistry: Chemistry, nominal_ah: float
) -> Calibration | None:
    """The cells that best explain `sources`, each some weeks of one vehicle; None if they are too few."""
    sources = [kept for source in sources if (kept := [s for s in source if len(s.points.cell_v) >= 3])]
    if sum(len(stretch.points.cell_v) for source in sources for stretch in source) < _MIN_POINTS:
        return None
    fit = _Fit(CalibrationSample.of(sources), chemistry, nominal_ah)
    for number in range(_ROUNDS):
        equations = fit.improve(number)
    return fit.result(equations)


class _Fit:
    """The unknowns are in `x`: tables, then figures of the type, of each source, and of each stretch."""

    def __init__(self, sample: CalibrationSample, chemistry: Chemistry, nominal_ah: float) -> None:
        self.sample, self.nominal_ah = sample, nominal_ah
        self.generic = generic_electrodes(chemistry)
        self.profile = self.prior = priors.generic_profile(chemistry, nominal_ah, sample.points.temperature_c)
        self.bms_ah, self.corrected = sample.bms_capacity_ah(), sample.corrected()
        self.has_bms = bool(np.isfinite(sample.bms_start).mean() > 0.5)
        self.by_generic = read_generic(sample.stretches, self.prior)
        self.first_position = np.where(
            np.isnan(sample.bms_start), self.by_generic.start_soc, sample.bms_start
        )
        if not self.has_bms:
            # The generic curve's reading stands in for the count; left free, the scale drifts.
            self.bms_ah = sample.by_source(self.by_generic.capacity_ah)
        counted_ah = self.bms_ah[np.isfinite(self.bms_ah)]
        capacity_ah = np.nan_to_num(
            self.bms_ah, nan=float(np.median(counted_ah)) if len(counted_ah) else nominal_ah
        )
        slip = np.full(sample.sources, _FIRST_SLIP)
        self.x: dict[str, Floats] = {
            "cathode": self.generic.cathode_v.copy(),
            "anode": self.generic.anode_v.copy(),
            "hysteresis": self.prior.hysteresis_v.copy(),
            "drop": self.prior.resistance_ohm * nominal_ah,
            "lead": np.zeros(len(self.prior.lag_s)),
            **{name: np.zeros(1) for name in ("slip_per_fade", "slip_offset", "count_bias")},
            "table_bias": np.zeros(2),
            "log_span": np.log(capacity_ah / (1 - slip)),
            "slip": slip,
            "resistance_scale": np.ones(sample.sources),
            "bms_slope": 1 - slip,
            "position": 1 - (1 - self.first_position) * (1 - slip[sample.source]),
        }

    @property
    def electrodes(self) -> ElectrodeCurves:
        return ElectrodeCurves(self.x["cathode"], self.x["anode"])

    def log_capacity(self) -> Floats:
        """Of each source."""
        return self.x["log_span"] + np.log([np.ptp(self.electrodes.ends(slip)) for slip in self.x["slip"]])

    def improve(self, number: int) -> NormalEquations:
        equations = NormalEquations(self.x, "position")
        # The first rounds blur the curve and keep to the BMS, so that no stretch falls into a wrong dip.
        self._add_voltages(equations, SOC_BLUR + 0.02 * 0.6**number, robust=number > 1)
        self._add_bms_positions(equations, 0.002 if number < 2 else priors.BMS_SOC)
        if number >= 2:
            self._add_corrections(equations)
        self._add_full_charges(equations)
        self._add_capacities(equations)
        priors.add_table_priors(equations, self.generic, self.prior, self.has_bms)
        for name, step in equations.solve().items():
            longest = _LONGEST_STEP.get(name, np.inf)
            self.x[name] = self.x[name] + np.clip(step, -longest, longest) * (
                1.0 if number < _ROUNDS - 3 else 0.5
            )
        self.x["slip"] = np.clip(self.x["slip"], *LLI_OFFSET_RANGE)
        self.x["resistance_scale"] = np.clip(self.x["resistance_scale"], 0.3, 3.0)
        for name in ("lead", "hysteresis"):
            self.x[name] = np.maximum(self.x[name], 0.0)
        self.profile = replace(
            self.profile,
            hysteresis_v=self.x["hysteresis"],
            resistance_ohm=self.x["drop"] / self.nominal_ah,
            lead_per_a=self.x["lead"] / self.nominal_ah,
        )
        return equations

    def _open_circuit(
        self, stretch: Ints, charge_ah: Floats, lead: Floats | float = 0.0
    ) -> tuple[Floats, Floats, Floats, list[Term]]:
        """At `charge_ah` into each stretch: the OCV, its slope, the SoC, and the OCV's derivatives."""
        x, source = self.x, self.sample.source[stretch]
        moved, slip = charge_ah / np.exp(x["log_span"][source]), x["slip"][source]
        position = x["position"][stretch] + moved
        surface = position + lead
        cathode_slope = np.interp(surface, POSITION, np.gradient(x["cathode"], POSITION))
        anode_slope = np.interp(surface - slip, POSITION, np.gradient(x["anode"], POSITION))
        slope = cathode_slope - anode_slope
        terms: list[Term] = [
            ("position", stretch, slope),
            ("log_span", source, -slope * moved),
            ("slip", source, anode_slope),
            *(("cathode", knot, weight) for knot, weight in bracket_weights(surface, POSITION)),
            *(("anode", knot, -weight) for knot, weight in bracket_weights(surface - slip, POSITION)),
        ]
        return self.electrodes.at(surface, slip), slope, (position - slip) / (1 - slip), terms

    def _add_voltages(self, equations: NormalEquations, blur: float, robust: bool) -> None:
        x, points, stretch = self.x, self.sample.points, self.sample.stretch_of_point
        source, c_rates = self.sample.source[stretch], points.currents_a / self.nominal_ah
        ocv_v, slope, soc, terms = self._open_circuit(stretch, points.charge_ah, c_rates[:, 1:] @ x["lead"])
        terms += [("lead", k, slope * c_rates[:, 1 + k]) for k in range(len(x["lead"]))]
        drop_v, scale = (
            self.profile.resistive_drop(soc, points.temperature_c, points.currents_a),
            x["resistance_scale"][source],
        )
        terms.append(("resistance_scale", source, drop_v))
        for knot, weight in bracket_weights(soc, self.profile.soc_knots):
            terms.append(("hysteresis", knot, weight * points.hysteresis))
            for heat, heat_weight in bracket_weights(points.temperature_c, self.profile.temperature_knots_c):
                for k in range(c_rates.shape[1]):
                    entry = (k * x["drop"].shape[1] + heat) * x["drop"].shape[2] + knot
                    terms.append(("drop", entry, weight * heat_weight * scale * c_rates[:, k]))
        residual = points.cell_v - ocv_v - self.profile.hysteresis(soc) * points.hysteresis - scale * drop_v
        gentle = np.abs(drop_v) <= np.median(np.abs(drop_v))
        std_v = max(1.4826 * float(np.median(np.abs(residual[gentle]))), _MIN_VOLTAGE_STD_V)
        self.profile = replace(self.profile, voltage_std_v=std_v)
        variance = voltage_variance_v2(self.profile, drop_v)
        variance += slope**2 * (blur**2 + points.charge_variance_ah2 / self.nominal_ah**2)
        std = np.sqrt(variance / _POINT_WEIGHT * (1 + robust * residual**2 / variance / 6))
        equations.add(residual, std, *terms)
        equations.add_prior("resistance_scale", 1.0, priors.RESISTANCE_SCALE**-2)

    def _add_bms_positions(self, equations: NormalEquations, std: float) -> None:
        """The BMS's SoC orders a source's stretches. Its slope is free, so it says nothing of the scale."""
        x, source, every = self.x, self.sample.source, np.arange(len(self.sample.source))
        known = np.isfinite(self.sample.bms_start)
        below_full = 1 - self.first_position
        residual = 1 - x["position"] - below_full * np.where(known, x["bms_slope"][source], 1.0)
        terms: list[Term] = [("position", every, 1.0), ("bms_slope", source, below_full * known)]
        equations.add(residual, np.where(known, _widened(std, residual), 0.1), *terms)
        equations.add_prior("bms_slope", 1 - x["slip"], (10 * std) ** -2)

    def _add_corrections(self, equations: NormalEquations) -> None:
        """The BMS's table may be off by some millivolts, and may or may not allow for hysteresis."""
        sample, stretch = self.sample, self.corrected
        read = sample.bms_start[stretch]
        branch = sample.points.hysteresis[np.searchsorted(sample.stretch_of_point, stretch)]
        biases = np.array([np.ones(len(read)), self.profile.hysteresis(read) * branch])
        self._add_readings(equations, stretch, np.zeros(len(read)), read, priors.TABLE_READING_SOC, biases)

    def _add_full_charges(self, equations: NormalEquations) -> None:
        sample, x = self.sample, self.x
        std = np.array([stretch.full_std for stretch in sample.stretches])
        filled = np.flatnonzero(np.isfinite(std))
        charge_ah, read, source = sample.charge_ah[filled], sample.bms_end[filled], sample.source[filled]
        if self.profile.chemistry is not Chemistry.LFP:
            self._add_readings(equations, filled, charge_ah, read, std[filled], np.zeros((2, len(filled))))
            return
        # An LFP cell is full when its cathode is empty, however old it is.
        moved = charge_ah / np.exp(x["log_span"][source])
        residual = read - x["position"][filled] - moved
        terms: list[Term] = [("position", filled, 1.0), ("log_span", source, -moved)]
        equations.add(residual, _widened(std[filled], residual), *terms)

    def _add_readings(
        self,
        equations: NormalEquations,
        stretch: Ints,
        charge_ah: Floats,
        read: Floats,
        read_std: Floats | float,
        biases: Floats,
    ) -> None:
        """At `charge_ah` into each stretch, the pack has the OCV that a new cell has at the SoC `read`."""
        ocv_v, slope, _, terms = self._open_circuit(stretch, charge_ah)
        terms += [("table_bias", k, bias) for k, bias in enumerate(biases)]
        for knot, weight in bracket_weights(read, POSITION):
            terms += [("cathode", knot, -weight), ("anode", knot, weight)]
        residual = self.electrodes.at(read, 0.0) - ocv_v - self.x["table_bias"] @ biases
        equations.add(
            residual, _widened(np.hypot(priors.TABLE_READING_V, slope * read_std), residual), *terms
        )

    def _add_capacities(self, equations: NormalEquations) -> None:
        x, every, log_ah = self.x, np.arange(self.sample.sources), self.log_capacity()
        by_slip = -1 / (1 - x["slip"])
        fade, share = np.log(self.nominal_ah) - log_ah, x["slip_per_fade"][0]
        equations.add(
            x["slip_offset"] + share * fade - x["slip"],
            priors.OWN_SLIP,
            ("slip", every, 1 + share * by_slip),
            ("log_span", every, share),
            ("slip_per_fade", 0, -fade),
            ("slip_offset", 0, -1.0),
        )
        counted = np.isfinite(self.bms_ah)
        residual = np.where(counted, np.log(self.bms_ah) - x["count_bias"], np.log(self.nominal_ah)) - log_ah
        std = np.where(
            matches_nameplate(self.bms_ah, self.nominal_ah), priors.NAMEPLATE_COUNT, priors.OWN_COUNT
        )
        # With no better witness the count is followed, or the generic curve's shape would set the scale.
        trust = 1.0 if len(self.corrected) else 0.1
        equations.add_prior("count_bias", 0.0, (trust * priors.SHARED_COUNT) ** -2)
        equations.add(
            residual,
            np.where(counted, trust * _widened(std, residual), priors.UNCOUNTED),
            ("log_span", every, 1.0),
            ("slip", every, by_slip),
            ("count_bias", 0, 1.0 * counted),
        )

    def result(self, equations: NormalEquations) -> Calibration:
        x, log_ah = self.x, self.log_capacity()
        slip, charges = float(x["slip"].mean()), int(np.count_nonzero(self.sample.charge_ah))
        profile = replace(
            self.profile, capacity_ah=float(np.exp(log_ah.mean())), ocv_v=self.electrodes.ocv(slip)
        )
        scale = (
            SocScale.BMS_AT_REST
            if len(self.corrected)
            else SocScale.BMS_COUNT
            if self.has_bms
            else SocScale.GENERIC_CURVE
        )
        mean = np.full(len(log_ah), 1 / len(log_ah))
        scale_std = equations.std({"log_span": mean, "slip": -mean / (1 - slip)})
        if not self.has_bms:
            scale_std = self.by_generic.std_share
        elif not len(self.corrected):
            learnt = np.isfinite(self.bms_ah) & ~matches_nameplate(self.bms_ah, self.nominal_ah)
            scale_std = float(
                np.hypot(scale_std, priors.SHARED_COUNT if learnt.any() else priors.NAMEPLATE_COUNT)
            )
        elif profile.chemistry is Chemistry.LFP:
            # Readings off a flat curve err alike for weeks on end, however many there are.
            witnesses = len(set(self.sample.source[self.corrected]))
            scale_std = float(np.hypot(scale_std, priors.FLAT_READINGS / np.sqrt(witnesses)))
        share = float(np.clip(x["slip_per_fade"][0], 0.0, 1.2))
        return Calibration(profile, self.electrodes, slip, share, scale, scale_std, charges)


def _widened(std: Floats | float, residual: Floats) -> Floats:
    """Cauchy's weights: a reading that is far off is taken to be a poor one."""
    return np.sqrt(std**2 + residual**2 / 4)
