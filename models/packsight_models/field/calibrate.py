"""Calibrate a pack type's cell profile from its vehicles' own telemetry.

The count of charge gives the curve's shape. It cannot say where empty and full lie on it, so that
scale is taken from the BMS, at the moments when the BMS is least likely to be repeating its own count.
"""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import numpy as np

from packsight_models.arrays import Floats
from packsight_models.cell.ageing import aged_positions
from packsight_models.cell.generic import generic_ocv
from packsight_models.cell.profile import OCV_SOC, CellProfile
from packsight_models.cell.table_fit import LabelledRows, Stiffness, fit_tables, residuals
from packsight_models.field.locate import locate, point_variance_v2, soc_blur
from packsight_models.field.stretches import Stretch
from packsight_models.field.track import HYSTERESIS_SOC, LAG_S
from packsight_models.specs import Chemistry

FORMAT_VERSION = 1
_ROUNDS = 6
_MIN_POINTS = 30
_MIN_CHARGES = 3
_MIN_RESTS = 8
_SOC_KNOTS = np.array([0.0, 0.15, 0.4, 0.7, 0.9, 1.0])
# A typical traction cell's drop at 1C, across its resistance and each lag: a start for the fit.
_PRIOR_DROP_V = np.array([0.06, 0.03, 0.02, 0.01])
_STIFFNESS = Stiffness(ocv_bend_v=0.002, resistance_v=0.1, resistance_step_v=0.01)
_MIN_VOLTAGE_STD_V = 0.0015
# A rest places the SoC only where the curve is steep enough to do so this closely.
_TELLING_REST_SOC = 0.02
_MIN_SHARE_CORRECTED = 0.25


class Scale(StrEnum):
    """What fixed empty and full on the curve, from best to worst."""

    BMS_AT_REST = "bms_at_rest"
    BMS_COUNT = "bms_count"
    GENERIC_CURVE = "generic_curve"


@dataclass(frozen=True)
class Calibration:
    profile: CellProfile
    scale: Scale
    held_share: float
    """How the curve changes with capacity: see `aged_position`."""
    charges: int
    """The number of charges that shaped the curve."""

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"version": FORMAT_VERSION, "profile": self.profile.to_dict()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Calibration":
        profile = CellProfile.from_dict(stored["profile"])
        return cls(profile, Scale(stored["scale"]), stored["held_share"], stored["charges"])


@dataclass
class _Labels:
    """The present belief about each stretch."""

    start: Floats
    start_std: Floats
    capacity_ah: Floats
    capacity_std_share: Floats
    resistance_scale: Floats
    misfit: float = 0.0


@dataclass(frozen=True)
class _Sample:
    stretches: list[Stretch]
    source: Floats
    """Which vehicle and month each stretch is from: stretches of one source share a capacity."""
    charge_ah: Floats
    bms_start: Floats
    bms_end: Floats
    woke_correction: Floats


def calibrate(sources: list[list[Stretch]], chemistry: Chemistry, nominal_ah: float) -> Calibration | None:
    """The profile that best explains `sources`, each some weeks of one vehicle; None if they are too few."""
    numbered = [(k, s) for k, source in enumerate(sources) for s in source if len(s.points.cell_v) >= 3]
    stretches = [stretch for _, stretch in numbered]
    if sum(len(stretch.points.cell_v) for stretch in stretches) < _MIN_POINTS:
        return None
    names = ("charge_ah", "bms_start", "bms_end", "woke_correction")
    columns = (np.array([getattr(stretch, name) for stretch in stretches]) for name in names)
    sample = _Sample(stretches, np.array([float(k) for k, _ in numbered]), *columns)
    prior = _prior(stretches, chemistry, nominal_ah)
    if chemistry is not Chemistry.LFP:
        return _alternate(sample, prior, 0.0)[0]
    # Lost lithium is how LFP mostly ages, so the data must speak clearly against it.
    held, held_misfit = _alternate(sample, prior, 1.0)
    shrunk, shrunk_misfit = _alternate(sample, prior, 0.0)
    return shrunk if shrunk_misfit < held_misfit - 20 else held


def _prior(stretches: list[Stretch], chemistry: Chemistry, nominal_ah: float) -> CellProfile:
    heat = np.concatenate([stretch.points.temperature_c for stretch in stretches])
    knots = np.empty(0)
    if np.isfinite(heat).any():
        low, high = np.nanpercentile(heat, [1, 99])
        knots = np.linspace(low - 1, high + 1, 2 + min(3, int((high - low) / 10)))
    resistance = np.ones((1, max(1, len(knots)), len(_SOC_KNOTS))) * _PRIOR_DROP_V[:, None, None] / nominal_ah
    hysteresis = np.full(len(_SOC_KNOTS), 0.005)
    ocv = generic_ocv(chemistry)
    return CellProfile(
        chemistry, nominal_ah, ocv, _SOC_KNOTS, knots, LAG_S, resistance, hysteresis, HYSTERESIS_SOC, 0.02
    )


def _alternate(sample: _Sample, prior: CellProfile, held_share: float) -> tuple[Calibration, float]:
    """Fit the profile to the stretches' SoC, and their SoC to the profile, in turn."""
    charges = int(np.count_nonzero(sample.charge_ah))
    labels = _bms_labels(sample, prior.capacity_ah)
    has_bms = np.isfinite(labels.start).mean() > 0.5
    scale = Scale.BMS_COUNT if has_bms else Scale.GENERIC_CURVE
    profile = prior
    if not has_bms:
        labels = _relabel(sample, labels, profile, held_share)
        # With nothing else to fix the scale, a curve that could move would drift.
        stiff = replace(_STIFFNESS, ocv_v=0.002)
        for _ in range(_ROUNDS // 2):
            profile = _refit(sample, labels, profile, prior, held_share, stiff)
            labels = _relabel(sample, labels, profile, held_share)
        return Calibration(profile, scale, held_share, charges), labels.misfit
    for _ in range(2):
        profile = _refit(sample, labels, profile, prior, held_share, _STIFFNESS)
    for _ in range(_ROUNDS if charges >= _MIN_CHARGES else 0):
        labels = _relabel(sample, labels, profile, held_share)
        scale = _rescale(sample, labels)
        profile = _refit(sample, labels, profile, prior, held_share, _STIFFNESS)
    return Calibration(profile, scale, held_share, charges), labels.misfit


def _bms_labels(sample: _Sample, nominal_ah: float) -> _Labels:
    gain = sample.bms_end - sample.bms_start
    counted = (sample.charge_ah > 0) & (gain > 0.1)
    capacity_ah = np.where(counted, sample.charge_ah / np.where(counted, gain, 1.0), nominal_ah)
    ones = np.ones(len(gain))
    labels = _Labels(sample.bms_start.copy(), 0.02 * ones, capacity_ah, np.where(counted, 0.03, np.inf), ones)
    _share_capacity(sample, labels)
    return labels


def _share_capacity(sample: _Sample, labels: _Labels) -> None:
    """Give stretches that say little of the capacity that of their source's charges, keeping their end."""
    telling = labels.capacity_std_share < 0.1
    if not telling.any():
        return
    for source in np.unique(sample.source):
        own = sample.source == source
        typical_ah = np.median(labels.capacity_ah[own & telling if (own & telling).any() else telling])
        vague = own & ~telling
        labels.start[vague] += sample.charge_ah[vague] * (1 / labels.capacity_ah[vague] - 1 / typical_ah)
        labels.capacity_ah[vague] = typical_ah


def _relabel(sample: _Sample, earlier: _Labels, profile: CellProfile, held_share: float) -> _Labels:
    count = len(sample.stretches)
    labels = _Labels(*(np.full(count, value) for value in (np.nan, np.inf, profile.capacity_ah, np.inf, 1.0)))
    for k, stretch in enumerate(sample.stretches):
        if found := locate(stretch, profile, held_share, float(earlier.capacity_ah[k])):
            labels.start[k], labels.start_std[k] = found.start_soc, found.start_std
            labels.capacity_ah[k], labels.resistance_scale[k] = found.capacity_ah, found.resistance_scale
            if stretch.charge_ah:
                labels.capacity_std_share[k] = found.capacity_std_share
                labels.misfit += found.misfit + 0.3 * len(stretch.points.cell_v) * np.log(
                    profile.voltage_std_v**2
                )
    labels.resistance_scale = np.clip(labels.resistance_scale / np.median(labels.resistance_scale), 0.4, 2.5)
    _share_capacity(sample, labels)
    return labels


def _rescale(sample: _Sample, labels: _Labels) -> Scale:
    """Stretch and shift the labels, in place, onto the BMS's scale."""
    rested = np.isfinite(sample.woke_correction) & (labels.start_std < _TELLING_REST_SOC)
    low = rested & (labels.start < 0.8)
    corrects = (
        low.sum() >= _MIN_RESTS
        and np.mean(np.abs(sample.woke_correction[low]) > 0.005) >= _MIN_SHARE_CORRECTED
    )
    end = labels.start + sample.charge_ah / labels.capacity_ah
    full = (sample.charge_ah > 0) & (sample.bms_end >= 0.995) & np.isfinite(end)
    if corrects and (full.any() or np.std(labels.start[rested]) > 0.1):
        ours = np.concatenate([labels.start[rested], end[full]])
        theirs = np.concatenate([sample.bms_start[rested], sample.bms_end[full]])
        slope, shift = _robust_line(ours, theirs)
        scale = Scale.BMS_AT_REST
    else:
        counted = (sample.charge_ah > 0) & (sample.bms_end - sample.bms_start > 0.1) & np.isfinite(end)
        if not counted.any():
            return Scale.GENERIC_CURVE
        slope = float(np.median((sample.bms_end - sample.bms_start)[counted] / (end - labels.start)[counted]))
        shift = float(np.median((sample.bms_end - slope * end)[counted]))
        scale = Scale.BMS_COUNT
    labels.start = shift + slope * labels.start
    labels.capacity_ah = labels.capacity_ah / slope
    return scale


def _robust_line(x: Floats, y: Floats) -> tuple[float, float]:
    weight = np.ones(len(x))
    for _ in range(8):
        slope, shift = np.polyfit(x, y, 1, w=np.sqrt(weight))
        weight = 1 / (1 + ((y - shift - slope * x) / 0.03) ** 2)
    return float(slope), float(shift)


def _refit(
    sample: _Sample,
    labels: _Labels,
    profile: CellProfile,
    prior: CellProfile,
    held_share: float,
    stiffness: Stiffness,
) -> CellProfile:
    placed = np.flatnonzero(np.isfinite(labels.start))
    capacity_ah = float(np.median(labels.capacity_ah[placed]))
    soc, blur, currents_a = [], [], []
    for k in placed:
        stretch, own_ah = sample.stretches[k], labels.capacity_ah[k]
        own_soc = labels.start[k] + stretch.points.charge_ah / own_ah
        soc.append(aged_positions(own_soc, (own_ah / capacity_ah) ** held_share))
        blur.append(soc_blur(stretch, own_ah) + (0.0 if stretch.charge_ah else labels.start_std[k] ** 2))
        currents_a.append(stretch.points.currents_a * labels.resistance_scale[k])

    def joined(name: str) -> Floats:
        return np.concatenate([getattr(sample.stretches[k].points, name) for k in placed])

    rows = LabelledRows(
        np.concatenate(soc),
        joined("temperature_c"),
        np.concatenate(currents_a),
        joined("hysteresis"),
        joined("cell_v"),
        np.empty(0),
    )
    slope = np.interp(rows.soc, OCV_SOC, np.gradient(profile.ocv_v, OCV_SOC))
    overpotential_v = profile.overpotential(rows.soc, rows.temperature_c, rows.currents_a)
    variance_v2 = point_variance_v2(profile, overpotential_v) + slope**2 * np.concatenate(blur)
    # Cauchy weights, from the profile so far; the generic curve is too far off to judge outliers by.
    surprise = 0.0 if profile is prior else residuals(rows, profile) ** 2 / variance_v2
    rows = replace(rows, weight=0.3 / variance_v2 / (1 + surprise / 6))
    fitted = fit_tables(rows, prior, stiffness)
    gentle = np.abs(overpotential_v) <= np.median(np.abs(overpotential_v))
    std_v = 1.4826 * float(np.median(np.abs(residuals(rows, fitted)[gentle])))
    return replace(fitted, capacity_ah=capacity_ah, voltage_std_v=max(std_v, _MIN_VOLTAGE_STD_V))
