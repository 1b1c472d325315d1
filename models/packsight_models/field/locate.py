"""Place a stretch on the cell's curve: the SoC at which it started and ended, by its voltages alone."""

import math
from dataclasses import dataclass

import numpy as np

from packsight_models.arrays import Floats
from packsight_models.cell.profile import CellProfile
from packsight_models.compiled import kernel
from packsight_models.field.calibration import FADES, Calibration
from packsight_models.field.stretches import Stretch

# What the model cannot know of one pack on one day, as standard deviations.
_OVERPOTENTIAL_SHARE = 0.1
_RESISTANCE_SCALE = 0.3
_OFFSET_V = 0.002
SOC_BLUR = 0.005
# Neighbouring points share their errors, so each counts for this much of an independent one.
_POINT_WEIGHT = 0.3
# The BMS's figures only centre the search; within this distance of them, every SoC is as likely.
_BMS_REACH = 0.25
_PAST_FULL = 0.01
_GRID, _ZOOMS = 19, 3
_FIRST_FADE, _FADE_STEP = float(FADES[0]), float(FADES[1] - FADES[0])


@dataclass(frozen=True)
class Placement:
    start_soc: float
    start_std: float
    capacity_ah: float
    capacity_std_share: float


def point_variance_v2(profile: CellProfile, overpotential_v: Floats) -> Floats:
    return profile.voltage_std_v**2 + (_OVERPOTENTIAL_SHARE * overpotential_v) ** 2


def locate(stretch: Stretch, calibration: Calibration) -> Placement | None:
    """The posterior of a stretch's SoC, and of a charge's capacity; None if it has few voltages."""
    points, profile = stretch.points, calibration.profile
    if len(points.cell_v) < (8 if stretch.charge_ah else 3):
        return None
    capacity_ah = profile.capacity_ah
    unit_ah, gain = stretch.charge_ah or capacity_ah, stretch.charge_ah / capacity_ah
    if math.isnan(stretch.bms_start):
        box = np.array([0.0, 1.0, gain / 1.3, gain / 0.5])
        start = (1 - gain) / 2
    else:
        start = stretch.bms_start
        box = np.array([start - _BMS_REACH, start + _BMS_REACH, gain / 1.5, gain / 0.5])
    if not stretch.charge_ah:
        box[2:] = 1.0
    end = np.array([np.nan_to_num(stretch.bms_end), stretch.full_std])
    if math.isfinite(stretch.full_std):
        start = stretch.bms_end - gain
    for _ in range(2):
        guessed = start, start + gain
        soc = start + points.charge_ah / capacity_ah
        drop_v = profile.resistive_drop(soc, points.temperature_c, points.currents_a)
        rows = (
            points.charge_ah / unit_ah,
            profile.lead(points.currents_a),
            points.cell_v - profile.hysteresis(soc) * points.hysteresis - drop_v,
            drop_v,
            point_variance_v2(profile, drop_v),
            SOC_BLUR**2 + points.charge_variance_ah2 / capacity_ah**2,
        )
        start, start_std, gain, gain_std = _search(
            np.stack(rows, axis=1), calibration.curves, unit_ah / profile.capacity_ah, box, end
        )
        capacity_ah = unit_ah / gain
        if abs(start - guessed[0]) < 0.05 and abs(start + gain - guessed[1]) < 0.02:
            break
    return Placement(start, start_std, capacity_ah, gain_std / gain)


@kernel
def _search(
    rows: Floats, curves: Floats, charge_share: float, box: Floats, end: Floats
) -> tuple[float, float, float, float]:
    """Posterior moments of (start, gain) in `soc = start + gain * progress`, on grids that close in.

    A grid, not a descent, because a flat curve has many local minima. `end` is a prior on the last SoC:
    its mean and standard deviation.
    """
    gains = _GRID if box[3] > box[2] else 1
    nodes = np.empty((gains * _GRID, 3))
    # The grid is sheared: the more a charge gained, the lower it started.
    gain_mid, gain_reach = (box[2] + box[3]) / 2, (box[3] - box[2]) / 2
    start_mid, start_reach, shear = (box[0] + box[1]) / 2, (box[1] - box[0]) / 2, 0.0
    start_var = gain_var = 0.0
    for _ in range(_ZOOMS):
        start_step, gain_step = 2 * start_reach / (_GRID - 1), 2 * gain_reach / (_GRID - 1)
        # Between the nodes of a coarse grid a narrow peak could hide; blurring the curve widens it.
        coarse = (start_step**2 + gain_step**2) / 12
        best = np.inf
        for g in range(gains):
            gain = max(gain_mid - gain_reach + g * gain_step, 0.01)
            aged = int((math.log(gain / charge_share) - _FIRST_FADE) / _FADE_STEP + 0.5)
            ocv_v = curves[min(max(aged, 0), len(curves) - 1)]
            for s in range(_GRID):
                start = start_mid + shear * (gain - gain_mid) - start_reach + s * start_step
                node = nodes[g * _GRID + s]
                node[0], node[1], node[2] = start, gain, _cost(start, gain, coarse, rows, ocv_v)
                node[2] += 5 * math.log1p((start + gain - end[0]) ** 2 / (end[1] ** 2 + coarse) / 4)
                node[2] += max(start + gain - 1, 0.0) ** 2 / (_PAST_FULL**2 + coarse) if gains > 1 else 0.0
                best = min(best, node[2])
        total = s1 = g1 = ss = sg = gg = 0.0
        for node in nodes:
            weight, start, gain = math.exp((best - node[2]) / 2), node[0], node[1]
            total, s1, g1 = total + weight, s1 + weight * start, g1 + weight * gain
            ss, sg, gg = ss + weight * start**2, sg + weight * start * gain, gg + weight * gain**2
        start_mid, gain_mid = s1 / total, g1 / total
        start_var = max(ss / total - start_mid**2, 0.0) + start_step**2 / 12
        gain_var = max(gg / total - gain_mid**2, 0.0) + gain_step**2 / 12
        if gains > 1:
            shear = (sg / total - start_mid * gain_mid) / gain_var
        start_reach = min(start_reach, 4 * math.sqrt(max(start_var - shear**2 * gain_var, start_step**2 / 6)))
        gain_reach = min(gain_reach, 4 * math.sqrt(gain_var + gain_step**2 / 12))
    return start_mid, math.sqrt(start_var), gain_mid, math.sqrt(gain_var)


@kernel
def _cost(start: float, gain: float, coarse: float, rows: Floats, ocv_v: Floats) -> float:
    """Minus twice the log-likelihood. The resistance's scale and a voltage offset are solved for."""
    pieces = len(ocv_v) - 1
    oo, oe, ee = 1 / _OFFSET_V**2, 0.0, 1 / _RESISTANCE_SCALE**2
    o_r = e_r = rr = log_widening = 0.0
    widening = 1.0
    for j in range(len(rows)):
        progress, lead, rested_v = rows[j, 0], rows[j, 1], rows[j, 2]
        drop_v, own_variance, blur = rows[j, 3], rows[j, 4], rows[j, 5]
        position = (start + gain * progress + lead) * pieces
        piece = min(max(int(position), 0), pieces - 1)
        rise = ocv_v[piece + 1] - ocv_v[piece]
        residual = rested_v - ocv_v[piece] - rise * (position - piece)
        variance = own_variance + (rise * pieces) ** 2 * (blur + coarse)
        widening *= variance / own_variance
        if widening > 1e100:
            log_widening, widening = log_widening + math.log(widening), 1.0
        weight = _POINT_WEIGHT / variance
        oo += weight
        oe += weight * drop_v
        ee += weight * drop_v**2
        o_r += weight * residual
        e_r += weight * residual * drop_v
        rr += weight * residual**2
    determinant = oo * ee - oe * oe
    offset, extra = (ee * o_r - oe * e_r) / determinant, (oo * e_r - oe * o_r) / determinant
    # The errors' size is itself uncertain: a stretch that fits badly gets a wide posterior.
    freedom = _POINT_WEIGHT * len(rows) + 4.0
    unexplained = rr - offset * o_r - extra * e_r
    return freedom * math.log(4.0 + unexplained) + _POINT_WEIGHT * (log_widening + math.log(widening))
