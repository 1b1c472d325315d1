"""Place a window on the OCV curve: find the SoC at which it started and ended, from its voltages."""

import math
from dataclasses import dataclass

import numpy as np

from packsight_models.calibration.field.calibration import FADES, Calibration, SocScale
from packsight_models.calibration.field.laboratory import on_lab_scale
from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.compilation import kernel
from packsight_models.preprocessing.count_windows import CoulombCountWindow

# These constants were chosen by judgement. The first four are what the model cannot know of one pack on one
# day, as standard deviations.
_OVERPOTENTIAL_RELATIVE_STD = 0.1
"""Of one point's overpotential, as a fraction."""
_RESISTANCE_SCALE_STD = 0.3
"""Of the whole window's resistance, as a fraction."""
_OFFSET_STD_V = 0.002
"""Of an offset of all the window's voltages."""
CURVE_SOC_STD = 0.005
"""Of where each feature of the OCV curve lies, in SoC."""

_POINT_WEIGHT = 0.3
"""Neighbouring points share their errors, so each counts for this much of an independent one."""

_DEGREES_OF_FREEDOM = 4.0
"""Of the Student t distributions of the voltages' errors, and of the SoC at which a full charge ends."""

_PAST_FULL_STD = 0.01
"""How far above an SoC of 1 a charge may end."""

_MIN_CHARGE_POINTS = 8
_MIN_OPERATING_POINTS = 3

_START_SOC_RANGE = 0.25
"""The BMS's SoC only centres the search. Within this distance of it, every start is as likely."""

_MIN_CAPACITY_RATIO = 0.5
_MAX_CAPACITY_RATIO = 1.5
_MAX_CAPACITY_RATIO_WITHOUT_BMS = 1.3
"""The range of capacities that is searched, over the typical pack's."""

_MIN_SOC_SPAN = 0.01

_MAX_PASSES = 2
_START_SOC_TOLERANCE = 0.05
_END_SOC_TOLERANCE = 0.02
"""The overpotential is worked out at a guessed SoC. If the result is further off, the search is repeated."""

_GRID_NODES = 19
_GRID_REFINEMENTS = 3
_REFINED_RANGE_STDS = 4
"""The search uses three grids of 19 by 19 nodes, each covering this many deviations of the last posterior."""

_POINTS_PER_LOGARITHM = 32
"""This many points' variance ratios can be multiplied without overflow, before one logarithm is taken."""

_FIRST_FADE = float(FADES[0])
_FADE_STEP = float(FADES[1] - FADES[0])

# The rows of the kernels' table of points.
_PROGRESS = 0
"""The charge so far, as a fraction of the window's whole charge."""
_SURFACE_SOC_OFFSET = 1
_MEASURED_OCV_V = 2
"""The voltage, less the resistive drop and the hysteresis."""
_DROP_V = 3
_VOLTAGE_VARIANCE_V2 = 4
_SOC_VARIANCE = 5
_POINT_FIELDS = 6


@dataclass(frozen=True)
class SocSearchResult:
    """The posterior of a window's first SoC and, if it is a charge, of the capacity."""

    start_soc: float
    start_soc_std: float
    capacity_ah: float
    capacity_relative_std: float


def voltage_variance_v2(profile: CellProfile, overpotential_v: Floats) -> Floats:
    """Return the variance of the model's voltage, which grows with the overpotential."""
    return profile.voltage_std_v**2 + (_OVERPOTENTIAL_RELATIVE_STD * overpotential_v) ** 2


def search_soc(window: CoulombCountWindow, calibration: Calibration) -> SocSearchResult | None:
    """Estimate a window's first SoC, and a charge's capacity. Return None if it has too few voltages."""
    profile = calibration.profile
    if len(window.points.cell_v) < (_MIN_CHARGE_POINTS if window.charge_ah else _MIN_OPERATING_POINTS):
        return None
    if calibration.scale is SocScale.LABORATORY:
        window = on_lab_scale(window, profile.chemistry)
    capacity_ah = profile.capacity_ah
    # An operating window is searched as if it were part of a charge from empty to full.
    whole_charge_ah = window.charge_ah or capacity_ah
    soc_span = window.charge_ah / capacity_ah
    bounds = _search_bounds(window, soc_span)
    end_prior = np.array([np.nan_to_num(window.bms_soc_end), window.end_soc_std])
    start_soc = _guess_start_soc(window, soc_span)

    for _ in range(_MAX_PASSES):
        guessed_start = start_soc
        guessed_end = start_soc + soc_span
        points = _tabulate_points(window, profile, start_soc, capacity_ah, whole_charge_ah)
        start_soc, start_std, soc_span, span_std = _search_grids(
            points, calibration.ocv_tables_v, whole_charge_ah / profile.capacity_ah, bounds, end_prior
        )
        capacity_ah = whole_charge_ah / soc_span
        start_as_guessed = abs(start_soc - guessed_start) < _START_SOC_TOLERANCE
        if start_as_guessed and abs(start_soc + soc_span - guessed_end) < _END_SOC_TOLERANCE:
            break
    return SocSearchResult(
        start_soc=start_soc,
        start_soc_std=start_std,
        capacity_ah=capacity_ah,
        capacity_relative_std=span_std / soc_span,
    )


def _search_bounds(window: CoulombCountWindow, typical_span: float) -> Floats:
    """Return the lowest and the highest first SoC to search, and then the smallest and the largest span."""
    if math.isnan(window.bms_soc_start):
        start_bounds = (0.0, 1.0)
        max_capacity_ratio = _MAX_CAPACITY_RATIO_WITHOUT_BMS
    else:
        start_bounds = (window.bms_soc_start - _START_SOC_RANGE, window.bms_soc_start + _START_SOC_RANGE)
        max_capacity_ratio = _MAX_CAPACITY_RATIO
    if not window.charge_ah:
        return np.array([*start_bounds, 1.0, 1.0])
    return np.array([*start_bounds, typical_span / max_capacity_ratio, typical_span / _MIN_CAPACITY_RATIO])


def _guess_start_soc(window: CoulombCountWindow, typical_span: float) -> float:
    if math.isfinite(window.end_soc_std):
        return window.bms_soc_end - typical_span
    if math.isnan(window.bms_soc_start):
        return (1 - typical_span) / 2
    return window.bms_soc_start


def _tabulate_points(
    window: CoulombCountWindow,
    profile: CellProfile,
    start_soc: float,
    capacity_ah: float,
    whole_charge_ah: float,
) -> Floats:
    points = window.points
    soc = start_soc + points.charge_ah / capacity_ah
    drop_v = profile.resistive_drop(soc, points.temperature_c, points.currents_a)
    table = np.empty((_POINT_FIELDS, len(soc)), np.float32)
    table[_PROGRESS] = points.charge_ah / whole_charge_ah
    table[_SURFACE_SOC_OFFSET] = profile.lead(points.currents_a)
    table[_MEASURED_OCV_V] = points.cell_v - profile.hysteresis(soc) * points.hysteresis - drop_v
    table[_DROP_V] = drop_v
    table[_VOLTAGE_VARIANCE_V2] = voltage_variance_v2(profile, drop_v)
    table[_SOC_VARIANCE] = CURVE_SOC_STD**2 + points.charge_variance_ah2 / capacity_ah**2
    return table


@kernel
def _search_grids(
    points: Floats, ocv_tables_v: Floats, typical_span: float, bounds: Floats, end_prior: Floats
) -> tuple[float, float, float, float]:
    """Integrate the posterior of the first SoC and the span (docs/methods/field-calibration.md, eq. 5 to 6).

    It uses grids that close in, and not a descent, because a flat curve has many local minima.

    Args:
        points: The result of `_tabulate_points`.
        ocv_tables_v: An OCV table for each of `FADES`.
        typical_span: The span of SoC that the charge would have in a pack of the profile's capacity.
        bounds: The result of `_search_bounds`.
        end_prior: The mean and the standard deviation of a prior on the last SoC.

    Returns:
        The mean and the standard deviation of the first SoC, and then those of the span.
    """
    min_start, max_start, min_span, max_span = bounds
    end_soc, end_std = end_prior
    span_nodes = _GRID_NODES if max_span > min_span else 1
    starts = np.empty(span_nodes * _GRID_NODES)
    spans = np.empty(len(starts))
    costs = np.empty(len(starts))
    table_numbers = np.empty(len(starts), np.uint32)

    start_mean = (min_start + max_start) / 2
    start_range = (max_start - min_start) / 2
    span_mean = (min_span + max_span) / 2
    span_range = (max_span - min_span) / 2
    # The grid is sheared: the more SoC a charge gained, the lower it started.
    shear = 0.0
    start_variance = 0.0
    span_variance = 0.0
    for _ in range(_GRID_REFINEMENTS):
        start_step = 2 * start_range / (_GRID_NODES - 1)
        span_step = 2 * span_range / (_GRID_NODES - 1)
        # Between the nodes of a coarse grid a narrow peak could hide; blurring the curve widens it.
        grid_variance = (start_step**2 + span_step**2) / 12
        for i in range(span_nodes):
            span = max(span_mean - span_range + i * span_step, _MIN_SOC_SPAN)
            nearest_table = int((math.log(span / typical_span) - _FIRST_FADE) / _FADE_STEP + 0.5)
            for j in range(_GRID_NODES):
                node = i * _GRID_NODES + j
                starts[node] = start_mean + shear * (span - span_mean) - start_range + j * start_step
                spans[node] = span
                table_numbers[node] = min(max(nearest_table, 0), len(ocv_tables_v) - 1)

        _voltage_costs(starts, spans, table_numbers, grid_variance, points, ocv_tables_v, costs)
        min_cost = np.inf
        for node in range(len(costs)):
            last_soc = starts[node] + spans[node]
            end_error = (last_soc - end_soc) ** 2 / (end_std**2 + grid_variance)
            costs[node] += (_DEGREES_OF_FREEDOM + 1) * math.log1p(end_error / _DEGREES_OF_FREEDOM)
            if span_nodes > 1:
                costs[node] += max(last_soc - 1, 0.0) ** 2 / (_PAST_FULL_STD**2 + grid_variance)
            min_cost = min(min_cost, costs[node])

        total = start_sum = span_sum = start_squares = span_squares = products = 0.0
        for node in range(len(costs)):
            weight = math.exp((min_cost - costs[node]) / 2)
            total += weight
            start_sum += weight * starts[node]
            span_sum += weight * spans[node]
            start_squares += weight * starts[node] ** 2
            span_squares += weight * spans[node] ** 2
            products += weight * starts[node] * spans[node]
        start_mean = start_sum / total
        span_mean = span_sum / total
        start_variance = max(start_squares / total - start_mean**2, 0.0) + start_step**2 / 12
        span_variance = max(span_squares / total - span_mean**2, 0.0) + span_step**2 / 12
        if span_nodes > 1:
            shear = (products / total - start_mean * span_mean) / span_variance

        start_variance_given_span = max(start_variance - shear**2 * span_variance, start_step**2 / 6)
        start_range = min(start_range, _REFINED_RANGE_STDS * math.sqrt(start_variance_given_span))
        span_range = min(span_range, _REFINED_RANGE_STDS * math.sqrt(span_variance + span_step**2 / 12))
    return start_mean, math.sqrt(start_variance), span_mean, math.sqrt(span_variance)


@kernel
def _voltage_costs(
    starts: Floats,
    spans: Floats,
    table_numbers: Ints,
    grid_variance: float,
    points: Floats,
    ocv_tables_v: Floats,
    costs: Floats,
) -> None:
    """Fill in minus twice each node's log-likelihood (docs/methods/field-calibration.md, eq. 3 to 4).

    A voltage offset and a scale of the resistance are solved for at each node.
    """
    nodes = len(costs)
    point_count = points.shape[1]
    flat_tables_v = ocv_tables_v.reshape(-1)
    table_width = np.uint32(ocv_tables_v.shape[1])
    segments = np.float32(ocv_tables_v.shape[1] - 1)

    # The nodes are the inner loop, over fresh arrays, so that the compiler vectorises it. These are the
    # weighted sums of the normal equations: w is the weight, d the resistive drop and r the residual.
    sum_w = np.zeros(nodes)
    sum_wd = np.zeros(nodes)
    sum_wdd = np.zeros(nodes)
    sum_wr = np.zeros(nodes)
    sum_wrd = np.zeros(nodes)
    sum_wrr = np.zeros(nodes)
    variance_ratio = np.ones(nodes)
    log_variance_ratio = np.zeros(nodes)
    index_below = np.empty(nodes, np.uint32)
    weight_above = np.empty(nodes, np.float32)
    below_v = np.empty(nodes, np.float32)
    above_v = np.empty(nodes, np.float32)
    for j in range(point_count):
        progress = points[_PROGRESS, j]
        surface_offset = points[_SURFACE_SOC_OFFSET, j]
        measured_ocv_v = points[_MEASURED_OCV_V, j]
        drop_v = points[_DROP_V, j]
        voltage_variance = points[_VOLTAGE_VARIANCE_V2, j]
        soc_variance = np.float32(points[_SOC_VARIANCE, j] + grid_variance)
        for k in range(nodes):
            position = np.float32(starts[k] + spans[k] * progress + surface_offset) * segments
            segment = np.int32(min(max(position, np.float32(0)), segments - np.float32(1)))
            index_below[k] = table_numbers[k] * table_width + np.uint32(segment)
            weight_above[k] = position - np.float32(segment)
        for k in range(nodes):
            index = index_below[k]
            below_v[k] = flat_tables_v[index]
            above_v[k] = flat_tables_v[index + np.uint32(1)]
        for k in range(nodes):
            rise_v = above_v[k] - below_v[k]
            residual = measured_ocv_v - below_v[k] - rise_v * weight_above[k]
            variance = voltage_variance + rise_v * rise_v * segments * segments * soc_variance
            variance_ratio[k] *= variance / voltage_variance
            weight = np.float64(np.float32(_POINT_WEIGHT) / variance)
            sum_w[k] += weight
            sum_wd[k] += weight * drop_v
            sum_wdd[k] += weight * drop_v * drop_v
            sum_wr[k] += weight * residual
            sum_wrd[k] += weight * residual * drop_v
            sum_wrr[k] += weight * residual * residual
        if j % _POINTS_PER_LOGARITHM == _POINTS_PER_LOGARITHM - 1 or j == point_count - 1:
            for k in range(nodes):
                log_variance_ratio[k] += math.log(variance_ratio[k])
                variance_ratio[k] = 1.0

    # The errors' size is itself uncertain, so a window that fits badly gets a wide posterior.
    freedom = _POINT_WEIGHT * point_count + _DEGREES_OF_FREEDOM
    for k in range(nodes):
        offset_precision = sum_w[k] + 1 / _OFFSET_STD_V**2
        scale_precision = sum_wdd[k] + 1 / _RESISTANCE_SCALE_STD**2
        explained = (
            scale_precision * sum_wr[k] ** 2
            - 2 * sum_wd[k] * sum_wr[k] * sum_wrd[k]
            + offset_precision * sum_wrd[k] ** 2
        )
        chi_square = sum_wrr[k] - explained / (offset_precision * scale_precision - sum_wd[k] ** 2)
        costs[k] = (
            freedom * math.log(_DEGREES_OF_FREEDOM + chi_square) + _POINT_WEIGHT * log_variance_ratio[k]
        )
