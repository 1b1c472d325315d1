"""Place a stretch on the cell's curve: the SoC at which it started and ended, by its voltages alone."""

import math
from dataclasses import dataclass

import numpy as np

from packsight_models.calibration.field.calibration import FADES, Calibration
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.compilation import kernel
from packsight_models.preprocessing.count_windows import CoulombCountWindow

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
# So many points' widenings can be multiplied without overflow.
_PRODUCT_POINTS = 32
_FIRST_FADE, _FADE_STEP = float(FADES[0]), float(FADES[1] - FADES[0])


@dataclass(frozen=True)
class SocSearchResult:
    start_soc: float
    start_std: float
    capacity_ah: float
    capacity_std_share: float


def voltage_variance_v2(profile: CellProfile, overpotential_v: Floats) -> Floats:
    return profile.voltage_std_v**2 + (_OVERPOTENTIAL_SHARE * overpotential_v) ** 2


def search_soc(stretch: CoulombCountWindow, calibration: Calibration) -> SocSearchResult | None:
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
            voltage_variance_v2(profile, drop_v),
            SOC_BLUR**2 + points.charge_variance_ah2 / capacity_ah**2,
        )
        given = np.array(rows, np.float32), calibration.curves, unit_ah / profile.capacity_ah, box, end
        start, start_std, gain, gain_std = _search(*given)
        capacity_ah = unit_ah / gain
        if abs(start - guessed[0]) < 0.05 and abs(start + gain - guessed[1]) < 0.02:
            break
    return SocSearchResult(start, start_std, capacity_ah, gain_std / gain)


@kernel
def _search(
    rows: Floats, curves: Floats, charge_share: float, box: Floats, end: Floats
) -> tuple[float, float, float, float]:
    """Posterior moments of (start, gain) in `soc = start + gain * progress`, on grids that close in.

    A grid, not a descent, because a flat curve has many local minima. `end` is a prior on the last SoC:
    its mean and standard deviation.
    """
    gains = _GRID if box[3] > box[2] else 1
    starts, gained, costs = np.empty(gains * _GRID), np.empty(gains * _GRID), np.empty(gains * _GRID)
    ages = np.empty(gains * _GRID, np.uint32)
    # The grid is sheared: the more a charge gained, the lower it started.
    gain_mid, gain_reach = (box[2] + box[3]) / 2, (box[3] - box[2]) / 2
    start_mid, start_reach, shear = (box[0] + box[1]) / 2, (box[1] - box[0]) / 2, 0.0
    start_var = gain_var = 0.0
    for _ in range(_ZOOMS):
        start_step, gain_step = 2 * start_reach / (_GRID - 1), 2 * gain_reach / (_GRID - 1)
        # Between the nodes of a coarse grid a narrow peak could hide; blurring the curve widens it.
        coarse = (start_step**2 + gain_step**2) / 12
        for g in range(gains):
            gain = max(gain_mid - gain_reach + g * gain_step, 0.01)
            aged = int((math.log(gain / charge_share) - _FIRST_FADE) / _FADE_STEP + 0.5)
            for s in range(_GRID):
                node = g * _GRID + s
                starts[node] = start_mid + shear * (gain - gain_mid) - start_reach + s * start_step
                gained[node], ages[node] = gain, min(max(aged, 0), len(curves) - 1)
        _costs(starts, gained, ages, coarse, rows, curves, costs)
        best = np.inf
        for node in range(len(costs)):
            last = starts[node] + gained[node]
            costs[node] += 5 * math.log1p((last - end[0]) ** 2 / (end[1] ** 2 + coarse) / 4)
            costs[node] += max(last - 1, 0.0) ** 2 / (_PAST_FULL**2 + coarse) if gains > 1 else 0.0
            best = min(best, costs[node])
        total = s1 = g1 = ss = sg = gg = 0.0
        for node in range(len(costs)):
            weight, start, gain = math.exp((best - costs[node]) / 2), starts[node], gained[node]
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
def _costs(
    starts: Floats, gains: Floats, ages: Ints, coarse: float, rows: Floats, curves: Floats, costs: Floats
) -> None:
    """Minus twice each node's log-likelihood. The resistance's scale and a voltage offset are solved for."""
    nodes, points, pieces = len(costs), rows.shape[1], np.float32(curves.shape[1] - 1)
    # The nodes are the inner loop, over fresh arrays, so that the compiler vectorises it.
    oo, oe, ee = np.zeros(nodes), np.zeros(nodes), np.zeros(nodes)
    o_r, e_r, rr = np.zeros(nodes), np.zeros(nodes), np.zeros(nodes)
    widening, log_widening = np.ones(nodes), np.zeros(nodes)
    levels_v, rises_v = np.empty(nodes, np.float32), np.empty(nodes, np.float32)
    places, positions = np.empty(nodes, np.uint32), np.empty(nodes, np.float32)
    table_v, width = curves.reshape(-1), np.uint32(curves.shape[1])
    for j in range(points):
        progress, lead, rested_v = rows[0, j], rows[1, j], rows[2, j]
        drop_v, own_variance, blur = rows[3, j], rows[4, j], np.float32(rows[5, j] + coarse)
        for k in range(nodes):
            position = np.float32(starts[k] + gains[k] * progress + lead) * pieces
            piece = np.int32(min(max(position, np.float32(0)), pieces - np.float32(1)))
            places[k], positions[k] = ages[k] * width + np.uint32(piece), position - np.float32(piece)
        for k in range(nodes):
            levels_v[k], rises_v[k] = table_v[places[k]], table_v[places[k] + np.uint32(1)]
        for k in range(nodes):
            rise_v = rises_v[k] - levels_v[k]
            residual = rested_v - levels_v[k] - rise_v * positions[k]
            variance = own_variance + rise_v * rise_v * pieces * pieces * blur
            widening[k] *= variance / own_variance
            weight = np.float64(np.float32(_POINT_WEIGHT) / variance)
            oo[k] += weight
            oe[k] += weight * drop_v
            ee[k] += weight * drop_v * drop_v
            o_r[k] += weight * residual
            e_r[k] += weight * residual * drop_v
            rr[k] += weight * residual * residual
        if j % _PRODUCT_POINTS == _PRODUCT_POINTS - 1 or j == points - 1:
            for k in range(nodes):
                log_widening[k], widening[k] = log_widening[k] + math.log(widening[k]), 1.0
    # The errors' size is itself uncertain: a stretch that fits badly gets a wide posterior.
    freedom = _POINT_WEIGHT * points + 4.0
    for k in range(nodes):
        by_offset, by_scale = oo[k] + 1 / _OFFSET_V**2, ee[k] + 1 / _RESISTANCE_SCALE**2
        explained = by_scale * o_r[k] ** 2 - 2 * oe[k] * o_r[k] * e_r[k] + by_offset * e_r[k] ** 2
        unexplained = rr[k] - explained / (by_offset * by_scale - oe[k] ** 2)
        costs[k] = freedom * math.log(4.0 + unexplained) + _POINT_WEIGHT * log_widening[k]
