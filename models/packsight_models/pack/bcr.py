"""Estimate each cell's SoH from its balancing current ratio (BCR), and check that the method applies.

The method is that of Tang et al., "A Balancing Current Ratio based State-of-Health Estimation Solution for
Lithium-ion Battery Pack". See docs/methods/balancing-current-ratio.md.
"""

from dataclasses import dataclass

import numpy as np

from packsight_models.cell.dynamics import rc_branch_currents
from packsight_models.cell.profile import OCV_SOC
from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.preprocessing.charge_detection import find_runs
from packsight_models.protocol.timestamps import HOUR_S
from packsight_models.soc.cell_ekf import SharedSteps, filter_cells, initial_state

# These constants are the paper's, which samples at 1 Hz.
FILTER_S = -1 / np.log(0.995)
"""The time constant of the filter on the pack's current: the paper's α of 0.995."""

IDLE_C_RATE = 0.1 / 7.5
"""Below this filtered current the pack is idle: the paper's δ of 0.1 A, for its cells of 7.5 Ah."""

_INITIAL_SOC_STD = 0.5
"""The square root of the paper's P0."""

_SOC_VARIANCE_PER_S = 6.25e-6
"""The paper's process noise Q."""

_VOLTAGE_VARIANCE_V2_S = 1.0
"""The paper's measurement noise R. A row that stands for a longer time gets proportionally less."""

_WEIGHT_STD_V = 0.0025
"""The paper's σ, which turns a cell's voltage residual into its fusion weight."""

MIN_WINDOW_SOC = 0.3
MAX_WINDOW_SOC = 0.8
"""Only the part of a batch between these SoCs is used."""

# These constants are ours, and were chosen by judgement.
MIN_BATCH_SOC_SPAN = 0.3
"""How much of that window a batch must cover."""

_MIN_WINDOW_ROWS = 20

_MIN_STEP_S = 0.1
"""Keeps the measurement noise finite for a row that follows a gap, whose step is 0."""

_MAX_SOC_DIVERGENCE = 0.012
"""The cells count as held together if their SoCs move apart by at most this fraction of the batch's span."""

_END_ROW_FRACTION = 0.1
_MIN_END_ROWS = 5
"""That check compares this fraction of the window's rows at either end, and at least this many."""

_VOLTAGE_RESOLUTION_V = 0.0005
"""The smallest difference between cells that the mean over those rows can show."""


@dataclass(frozen=True)
class BalancingBatch:
    """The rows of one charge or discharge, which the paper calls a refuelling or a working batch."""

    step_s: Floats
    current_a: Floats
    cell_v: Floats
    """Shaped (rows, cells)."""
    balance_a: Floats
    """Each cell's mean balancing current over the row's interval, shaped (rows, cells)."""


@dataclass(frozen=True)
class StaticModel:
    """The one model that all cells share (the paper's eq. 6), with its OCV curve as a table."""

    ocv_v: Floats
    """At each of `OCV_SOC`."""
    overpotential_v: Floats
    """At each row of the batch. In the paper it is the current times one resistance."""
    capacity_ah: float


@dataclass(frozen=True)
class BatchHealth:
    """What one batch says of each cell. A SoH is a fraction of the model's capacity."""

    soh: Floats
    """By the balancing current ratio (the paper's eq. 16)."""
    conventional_soh: Floats
    """By counted charge over the change of filtered SoC. It is NaN for a cell that was not filtered."""
    bcr: Floats
    """The balancing current ratio, with a mean of zero."""
    weights: Floats
    """Each cell's weight in the fusion. They add up to 1."""
    soc_divergence: float
    """How far the cells' SoCs moved apart, as a fraction of the SoC that the batch covered."""

    @property
    def valid(self) -> bool:
        """Whether the balancer held the cells together, as the method assumes."""
        return self.soc_divergence <= _MAX_SOC_DIVERGENCE


def split_batches(step_s: Floats, c_rate: Floats, after_gap: Mask) -> Ints:
    """Split rows into charging and discharging batches by their filtered current (the paper's eq. 3).

    Args:
        step_s: The time since the row before.
        c_rate: The pack's current over its capacity.
        after_gap: The rows that follow a gap. No batch spans one.

    Returns:
        The start and the stop of each batch's rows, shaped (batches, 2).
    """
    filtered_c_rate = rc_branch_currents(c_rate, step_s, np.array([FILTER_S]))[:, 1]
    direction = np.where(np.abs(filtered_c_rate) > IDLE_C_RATE, np.sign(filtered_c_rate), 0).astype(np.int8)
    runs = find_runs(direction, after_gap)
    active = direction[runs.start] != 0
    return np.column_stack([runs.start[active], runs.stop[active]])


def nominal_balance_a(balancing: Floats, on_a: float, others_a: float) -> Floats:
    """Turn balancing flags into each cell's balancing current.

    Args:
        balancing: 1 where a cell is being balanced, shaped (rows, cells). NaN counts as 0.
        on_a: The current into a flagged cell.
        others_a: The current that each other cell gets meanwhile, for each flagged cell.
    """
    flags = np.nan_to_num(balancing)
    flagged_others = flags.sum(axis=1, keepdims=True) - flags
    return np.asarray(flags * on_a + flagged_others * others_a)


def batch_health(
    batch: BalancingBatch, model: StaticModel, first_soc: Floats, leader: int | None = None
) -> BatchHealth | None:
    """Estimate each cell's SoH from one batch (docs/methods/balancing-current-ratio.md, eq. 1 to 5).

    Args:
        batch: The rows.
        model: The model that all cells share.
        first_soc: Each cell's SoC at the first row.
        leader: If given, only this cell, counted from 1, is filtered, and it takes all the weight.

    Returns:
        The estimates, or None if too little of the batch lies between 30% and 80% SoC.
    """
    filtered_cells = slice(None) if leader is None else slice(leader - 1, leader)
    soc = _filter_cell_socs(batch, model, first_soc, filtered_cells)
    mean_soc = soc.mean(axis=1)
    window = np.flatnonzero((mean_soc >= MIN_WINDOW_SOC) & (mean_soc <= MAX_WINDOW_SOC))
    if len(window) < _MIN_WINDOW_ROWS:
        return None
    first, last = window[[0, -1]]
    soc_span = abs(mean_soc[last] - mean_soc[first])
    if soc_span < MIN_BATCH_SOC_SPAN:
        return None

    # A row's current flowed since the row before, so the first row's is not counted.
    rows = slice(first + 1, last + 1)
    pack_ah = batch.step_s[rows] @ batch.current_a[rows] / HOUR_S
    balanced_ah = batch.step_s[rows] @ batch.balance_a[rows] / HOUR_S
    bcr = (balanced_ah - balanced_ah.mean()) / pack_ah

    conventional_soh = np.full(len(bcr), np.nan)
    cell_ah = pack_ah + balanced_ah[filtered_cells]
    conventional_soh[filtered_cells] = cell_ah / (soc[last] - soc[first]) / model.capacity_ah

    ocv_v = np.interp(soc[rows], OCV_SOC, model.ocv_v)
    residual_v = batch.cell_v[rows, filtered_cells] - model.overpotential_v[rows, None] - ocv_v
    weights = np.zeros(len(bcr))
    weights[filtered_cells] = _fusion_weights(residual_v)
    mean_soh = np.nansum(weights * conventional_soh / (1 + bcr))
    return BatchHealth(
        soh=(1 + bcr) * mean_soh,
        conventional_soh=conventional_soh,
        bcr=bcr,
        weights=weights,
        soc_divergence=_soc_divergence(batch, model, mean_soc, window) / soc_span,
    )


def _filter_cell_socs(batch: BalancingBatch, model: StaticModel, first_soc: Floats, cells: slice) -> Floats:
    """Run the paper's Algorithm 1, an extended Kalman filter on the SoC alone, on these cells at once."""
    soc_per_a = batch.step_s / HOUR_S / model.capacity_ah
    soc_step = batch.current_a * soc_per_a
    soc_variance = _SOC_VARIANCE_PER_S * batch.step_s
    voltage_variance_v2 = _VOLTAGE_VARIANCE_V2_S / np.maximum(batch.step_s, _MIN_STEP_S)
    # The shared filter has a second state, for voltage that the model does not explain. Zeros switch it off.
    unused = np.zeros(len(batch.step_s))
    steps = SharedSteps(soc_step, soc_variance, unused, unused, model.overpotential_v, voltage_variance_v2)
    state = initial_state(first_soc[cells], _INITIAL_SOC_STD, 0.0)
    balancing_soc_step = batch.balance_a[:, cells] * soc_per_a[:, None]
    soc, _ = filter_cells(model.ocv_v, steps.matrix(), batch.cell_v[:, cells], state, balancing_soc_step)
    return soc.astype(float)


def _fusion_weights(residual_v: Floats) -> Floats:
    """Weight each cell by how well the model fits it. Logarithms keep the weights from underflowing."""
    log_weights = -np.nanmean(residual_v**2, axis=0) / (2 * _WEIGHT_STD_V**2)
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def _soc_divergence(batch: BalancingBatch, model: StaticModel, mean_soc: Floats, window: Ints) -> float:
    """Return the most that a cell's SoC moved against the others', by the voltages at the window's ends.

    What a flat OCV curve could hide is added, so that a flat curve fails the check.
    """
    ocv_slope_v = np.gradient(model.ocv_v, OCV_SOC)
    row_count = max(round(_END_ROW_FRACTION * len(window)), _MIN_END_ROWS)
    soc_offsets = []
    hidden_soc = 0.0
    for rows in (window[:row_count], window[-row_count:]):
        slope_v = float(np.interp(mean_soc[rows], OCV_SOC, ocv_slope_v).mean())
        cell_v = batch.cell_v[rows]
        offset_v = np.nanmean(cell_v - np.nanmean(cell_v, axis=1, keepdims=True), axis=0)
        soc_offsets.append(offset_v / slope_v)
        hidden_soc += _VOLTAGE_RESOLUTION_V / slope_v
    at_start, at_end = soc_offsets
    return float(np.abs(at_end - at_start).max() + hidden_soc)
