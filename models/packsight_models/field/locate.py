"""Place a stretch on the cell's curve: the SoC at which it started and ended, by its voltages alone."""

import math
from dataclasses import dataclass

import numpy as np

from packsight_models.arrays import Floats
from packsight_models.cell.ageing import aged_position
from packsight_models.cell.profile import CellProfile
from packsight_models.compiled import kernel
from packsight_models.field.stretches import Stretch

# What the model cannot know of one pack on one day, as standard deviations.
_OVERPOTENTIAL_SHARE = 0.1
_RESISTANCE_SCALE = 0.3
_OFFSET_V = 0.002
_SOC_BLUR = 0.005
# Neighbouring points share their errors, so each counts for this much of an independent one.
_POINT_WEIGHT = 0.3
# The BMS's figures only centre the search; within this distance of them, every SoC is as likely.
_BMS_REACH = 0.25
_GRID, _ZOOMS = 19, 3


@dataclass(frozen=True)
class Placement:
    start_soc: float
    start_std: float
    capacity_ah: float
    capacity_std_share: float
    resistance_scale: float
    """This pack's resistance over the profile's."""
    misfit: float
    """Minus twice the log-likelihood, for comparing models."""


def point_variance_v2(profile: CellProfile, overpotential_v: Floats) -> Floats:
    return profile.voltage_std_v**2 + (_OVERPOTENTIAL_SHARE * overpotential_v) ** 2


def soc_blur(stretch: Stretch, capacity_ah: float) -> Floats:
    """The variance of each point's SoC, given the stretch's: from the count, and from uneven cells."""
    return _SOC_BLUR**2 + stretch.points.charge_variance_ah2 / capacity_ah**2


def locate(stretch: Stretch, profile: CellProfile, held_share: float, capacity_ah: float) -> Placement | None:
    """The posterior of a stretch's SoC, and of the capacity if it is a charge; None if it has few voltages.

    `capacity_ah` is a first guess, kept where the stretch is no charge. `held_share` is that of
    `aged_position`.
    """
    points = stretch.points
    if len(points.cell_v) < (8 if stretch.charge_ah else 3):
        return None
    gain = stretch.charge_ah / capacity_ah
    if math.isnan(stretch.bms_start):
        box = np.array([0.0, 1.0, gain / 1.3, gain / 0.5])
        start = (1 - gain) / 2
    else:
        start = stretch.bms_start
        box = np.array([start - _BMS_REACH, start + _BMS_REACH, gain / 1.5, gain / 0.5])
    for _ in range(2):
        soc = start + points.charge_ah / capacity_ah
        overpotential_v = profile.overpotential(soc, points.temperature_c, points.currents_a)
        start, start_std, gain, gain_std, scale, misfit = _search(
            points.charge_ah / (stretch.charge_ah or capacity_ah),
            points.cell_v - profile.hysteresis(soc) * points.hysteresis,
            overpotential_v,
            point_variance_v2(profile, overpotential_v),
            soc_blur(stretch, capacity_ah),
            profile.ocv_v,
            held_share,
            (stretch.charge_ah or capacity_ah) / profile.capacity_ah,
            box if stretch.charge_ah else np.array([box[0], box[1], 1.0, 1.0]),
        )
        capacity_ah = (stretch.charge_ah or capacity_ah) / gain
        if abs(start - stretch.bms_start) < 0.05:
            break
    return Placement(start, start_std, capacity_ah, gain_std / gain, scale, misfit)


@kernel
def _search(
    progress: Floats,
    voltage_v: Floats,
    overpotential_v: Floats,
    variance_v2: Floats,
    blur: Floats,
    ocv_v: Floats,
    held_share: float,
    charge_share: float,
    box: Floats,
) -> tuple[float, float, float, float, float, float]:
    """Posterior moments of (start, gain) in `soc = start + gain * progress`, on grids that close in.

    A grid, not a descent, because a flat curve has many local minima. The resistance's scale and a
    voltage offset enter linearly and are solved for at each node.
    """
    gains = _GRID if box[3] > box[2] else 1
    cost, scale = np.empty((gains, _GRID)), np.empty((gains, _GRID))
    starts, gain_of = np.empty((gains, _GRID)), np.empty((gains, _GRID))
    # The grid is sheared: the more a charge gained, the lower it started.
    gain_mid, gain_reach = (box[2] + box[3]) / 2, (box[3] - box[2]) / 2
    start_mid, start_reach, shear = (box[0] + box[1]) / 2, (box[1] - box[0]) / 2, 0.0
    start_var = gain_var = best = mean_scale = 0.0
    for _ in range(_ZOOMS):
        start_step, gain_step = 2 * start_reach / (_GRID - 1), 2 * gain_reach / (_GRID - 1)
        # Between the nodes of a coarse grid a narrow peak could hide; blurring the curve widens it.
        coarse = (start_step**2 + gain_step**2) / 12
        for g in range(gains):
            gain = max(gain_mid - gain_reach + g * gain_step, 0.01)
            stretch = (charge_share / gain) ** held_share
            for s in range(_GRID):
                start = start_mid + shear * (gain - gain_mid) - start_reach + s * start_step
                starts[g, s], gain_of[g, s] = start, gain
                cost[g, s], scale[g, s] = _cost(
                    start,
                    gain,
                    stretch,
                    coarse,
                    progress,
                    voltage_v,
                    overpotential_v,
                    variance_v2,
                    blur,
                    ocv_v,
                )
        best = cost.min()
        weight = np.exp((best - cost) / 2)
        weight /= weight.sum()
        start_mid, gain_mid = (weight * starts).sum(), (weight * gain_of).sum()
        mean_scale = (weight * scale).sum()
        start_var = (weight * (starts - start_mid) ** 2).sum() + start_step**2 / 12
        gain_var = (weight * (gain_of - gain_mid) ** 2).sum() + gain_step**2 / 12
        if gains > 1:
            shear = (weight * (starts - start_mid) * (gain_of - gain_mid)).sum() / gain_var
        start_reach = min(start_reach, 4 * math.sqrt(max(start_var - shear**2 * gain_var, start_step**2 / 6)))
        gain_reach = min(gain_reach, 4 * math.sqrt(gain_var + gain_step**2 / 12))
    return start_mid, math.sqrt(start_var), gain_mid, math.sqrt(gain_var), mean_scale, best


@kernel
def _cost(
    start: float,
    gain: float,
    stretch: float,
    coarse: float,
    progress: Floats,
    voltage_v: Floats,
    overpotential_v: Floats,
    variance_v2: Floats,
    blur: Floats,
    ocv_v: Floats,
) -> tuple[float, float]:
    pieces = len(ocv_v) - 1
    oo, oe, ee = 1 / _OFFSET_V**2, 0.0, 1 / _RESISTANCE_SCALE**2
    o_r = e_r = rr = log_widening = 0.0
    widening = 1.0
    for j in range(len(progress)):
        position = aged_position(start + gain * progress[j], stretch) * pieces
        piece = min(max(int(position), 0), pieces - 1)
        rise = ocv_v[piece + 1] - ocv_v[piece]
        residual = voltage_v[j] - overpotential_v[j] - ocv_v[piece] - rise * (position - piece)
        variance = variance_v2[j] + (rise * pieces) ** 2 * (blur[j] + coarse)
        widening *= variance / variance_v2[j]
        if widening > 1e100:
            log_widening, widening = log_widening + math.log(widening), 1.0
        weight = _POINT_WEIGHT / variance
        oo += weight
        oe += weight * overpotential_v[j]
        ee += weight * overpotential_v[j] ** 2
        o_r += weight * residual
        e_r += weight * residual * overpotential_v[j]
        rr += weight * residual**2
    determinant = oo * ee - oe * oe
    offset, extra = (ee * o_r - oe * e_r) / determinant, (oo * e_r - oe * o_r) / determinant
    # The errors' size is itself uncertain: a stretch that fits badly gets a wide posterior.
    freedom = _POINT_WEIGHT * len(progress) + 4.0
    unexplained = rr - offset * o_r - extra * e_r
    cost = freedom * math.log(4.0 + unexplained) + _POINT_WEIGHT * (log_widening + math.log(widening))
    return cost, 1.0 + extra
