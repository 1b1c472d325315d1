"""The unknowns of the field calibration: where they start, how they move, and the OCV that they give."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from packsight_models.calibration.field import priors
from packsight_models.calibration.field.calibration import SocScale
from packsight_models.calibration.field.generic_scale import read_generic
from packsight_models.calibration.field.laboratory import with_lab_curves
from packsight_models.calibration.field.sample import CalibrationSample
from packsight_models.cell.electrodes import LLI_OFFSET_RANGE, POSITION, ElectrodeCurves, split_ocv
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.interpolation import bracket_weights
from packsight_models.numerics.least_squares import Term
from packsight_models.protocol.nameplate import Chemistry

# These constants were chosen by judgement.
_INITIAL_LLI_OFFSET = 0.06
_RESISTANCE_SCALE_RANGE = (0.3, 3.0)

_MAX_STEP = {"position": 0.03, "lli_offset": 0.02, "log_span": 0.04, "resistance_scale": 0.3}
"""No step goes further than the curves stay roughly straight."""


class OpenCircuit(NamedTuple):
    """The model's OCV at some points, with its slope against position and its derivatives."""

    ocv_v: Floats
    slope_v: Floats
    soc: Floats
    terms: list[Term]


class FitState:
    """The sample, what is expected of its cells, and the unknowns, which are the named arrays in `x`."""

    def __init__(
        self,
        sample: CalibrationSample,
        chemistry: Chemistry,
        nominal_ah: float,
        lab_profile: CellProfile | None,
    ) -> None:
        self.sample = sample
        self.nominal_ah = nominal_ah
        generic_profile = priors.generic_profile(chemistry, nominal_ah, sample.points.temperature_c)
        self.prior_profile = with_lab_curves(generic_profile, lab_profile) if lab_profile else generic_profile
        self.prior_electrodes = split_ocv(self.prior_profile.ocv_v, chemistry)
        self.prior_reading = read_generic(sample.windows, self.prior_profile)
        self.profile = self.prior_profile

        self.corrected_windows = sample.corrected_windows()
        self.has_bms = bool(np.isfinite(sample.bms_soc_start).mean() > 0.5)
        self.scale = SocScale.LABORATORY if lab_profile else self._field_scale()
        self.start_soc = np.where(
            np.isnan(sample.bms_soc_start), self.prior_reading.start_soc, sample.bms_soc_start
        )
        if self.has_bms:
            self.bms_ah = sample.bms_capacity_ah()
        else:
            # The prior curve's reading stands in for the BMS's capacity; left free, the scale drifts.
            self.bms_ah = sample.median_by_source(self.prior_reading.capacity_ah)
        self.x = self._initial_unknowns()

    def _field_scale(self) -> SocScale:
        if len(self.corrected_windows):
            return SocScale.BMS_AT_REST
        return SocScale.BMS_COUNT if self.has_bms else SocScale.GENERIC_CURVE

    def _initial_unknowns(self) -> dict[str, Floats]:
        known_ah = self.bms_ah[np.isfinite(self.bms_ah)]
        typical_ah = float(np.median(known_ah)) if len(known_ah) else self.nominal_ah
        capacity_ah = np.nan_to_num(self.bms_ah, nan=typical_ah)
        lli_offset = np.full(self.sample.source_count, _INITIAL_LLI_OFFSET)
        return {
            # Of the pack type. The drop and the surface's offset are those at 1C.
            "cathode": self.prior_electrodes.cathode_v.copy(),
            "anode": self.prior_electrodes.anode_v.copy(),
            "hysteresis": self.prior_profile.hysteresis_v.copy(),
            "drop": self.prior_profile.resistance_ohm * self.nominal_ah,
            "surface_soc_offset": np.zeros(len(self.prior_profile.lag_s)),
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

    def move(self, steps: dict[str, Floats], damping: float) -> None:
        """Add this share of each step to its unknown, and keep the unknowns within their ranges."""
        x = self.x
        for name, step in steps.items():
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

    def open_circuit(
        self, window: Ints, charge_ah: Floats, surface_offset: Floats | float = 0.0
    ) -> OpenCircuit:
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
        return OpenCircuit(self.electrodes.at(surface, lli_offset), slope_v, soc, terms)
