"""Each cell's SoH from the balancing current ratio: Tang et al., with a check that it applies."""

from dataclasses import dataclass

import numpy as np

from packsight_models.cell.dynamics import rc_branch_currents
from packsight_models.cell.profile import OCV_SOC
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.soc.cell_ekf import SharedSteps, filter_cells, initial_state

# The paper's α of 0.995 at 1 Hz, δ of 0.1 A in 7.5 Ah, P0, Q, R and σ.
FILTER_S, IDLE_C_RATE = -1 / np.log(0.995), 0.1 / 7.5
_FIRST_STD, _SOC_VARIANCE_A_SECOND, _VOLTAGE_VARIANCE, _WEIGHT_STD_V = 0.5, 6.25e-6, 1.0, 0.0025
_WINDOW = (0.3, 0.8)
MIN_BATCH_SOC_SPAN = 0.3
# Cells count as held together if their SoCs move apart by no more than this share of the batch's span.
_HELD_SHARE, _END_SHARE, _READING_V = 0.012, 0.1, 0.0005


@dataclass(frozen=True)
class BalancingBatch:
    """Rows of one refuelling or working batch. `balance_a` is each cell's mean over the row's interval."""

    step_s: Floats
    current_a: Floats
    cell_v: Floats
    balance_a: Floats


@dataclass(frozen=True)
class StaticModel:
    """Eq. 6, with the curve as a table; `overpotential_v` is the current times R, for each row."""

    ocv_v: Floats
    overpotential_v: Floats
    capacity_ah: float


@dataclass(frozen=True)
class BatchHealth:
    soh: Floats
    """Eq. 16, against the model's capacity."""
    conventional_soh: Floats
    bcr: Floats
    weights: Floats
    parted: float
    """How far the cells' SoCs moved apart, over the span."""

    @property
    def valid(self) -> bool:
        return self.parted <= _HELD_SHARE


def split_batches(step_s: Floats, c_rate: Floats, broken: np.ndarray) -> Ints:
    """Eq. 3: the start and stop of each refuelling or working batch. None spans a row that is `broken`."""
    average = rc_branch_currents(c_rate, step_s, np.array([FILTER_S]))[:, 1]
    mode = np.sign(average) * (np.abs(average) > IDLE_C_RATE)
    edges = np.append(np.flatnonzero(broken | (np.diff(mode, prepend=np.nan) != 0)), len(mode))
    return np.asarray(np.column_stack([edges[:-1], edges[1:]])[mode[edges[:-1]] != 0])


def nominal_balance_a(balancing: Floats, on_a: float, others_a: float) -> Floats:
    """From flags, given a flagged cell's current and what each of the others gets meanwhile."""
    flags = np.nan_to_num(balancing)
    return np.asarray(flags * on_a + (flags.sum(axis=1, keepdims=True) - flags) * others_a)


def cell_socs(
    batch: BalancingBatch, model: StaticModel, first_soc: Floats, cells: slice = slice(None)
) -> Floats:
    """Algorithm 1, on every cell at once."""
    per_a, none = batch.step_s / 3600 / model.capacity_ah, np.zeros(len(batch.step_s))
    variance = _SOC_VARIANCE_A_SECOND * batch.step_s, _VOLTAGE_VARIANCE / np.maximum(batch.step_s, 0.1)
    steps = SharedSteps(batch.current_a * per_a, variance[0], none, none, model.overpotential_v, variance[1])
    state, own = initial_state(first_soc[cells], _FIRST_STD, 0.0), batch.balance_a[:, cells] * per_a[:, None]
    return filter_cells(model.ocv_v, steps.matrix(), batch.cell_v[:, cells], state, own)[0].astype(float)


def batch_health(
    batch: BalancingBatch, model: StaticModel, first_soc: Floats, leader: int | None = None
) -> BatchHealth | None:
    """None if too little of the batch lies between 80% and 30%.

    With `leader`, which counts from 1, only that cell is filtered, and it takes all the weight.
    """
    cells = slice(None) if leader is None else slice(leader - 1, leader)
    soc = cell_socs(batch, model, first_soc, cells)
    mean = soc.mean(axis=1)
    inside = np.flatnonzero((mean >= _WINDOW[0]) & (mean <= _WINDOW[1]))
    if len(inside) < 20 or (span := abs(mean[inside[-1]] - mean[inside[0]])) < MIN_BATCH_SOC_SPAN:
        return None
    first, rows = inside[0], slice(inside[0] + 1, inside[-1] + 1)
    pack_ah, balanced_ah = (
        batch.step_s[rows] @ batch.current_a[rows] / 3600,
        batch.step_s[rows] @ batch.balance_a[rows] / 3600,
    )
    bcr = (balanced_ah - balanced_ah.mean()) / pack_ah
    conventional, weights = np.full(len(bcr), np.nan), np.zeros(len(bcr))
    conventional[cells] = (pack_ah + balanced_ah[cells]) / (soc[inside[-1]] - soc[first]) / model.capacity_ah
    residual_v = (
        batch.cell_v[rows, cells]
        - model.overpotential_v[rows, None]
        - np.interp(soc[rows], OCV_SOC, model.ocv_v)
    )
    log_weight = -np.nanmean(residual_v**2, axis=0) / (2 * _WEIGHT_STD_V**2)
    weights[cells] = np.exp(log_weight - log_weight.max())
    weights /= weights.sum()
    soh = (1 + bcr) * np.nansum(weights * conventional / (1 + bcr))
    return BatchHealth(soh, conventional, bcr, weights, _parted(batch, model, mean, inside) / span)


def _parted(batch: BalancingBatch, model: StaticModel, soc: Floats, inside: Ints) -> float:
    """The largest change of a cell's SoC against the others', as their voltages at the two ends tell it.

    A flat curve could hide any change, and so counts as one.
    """
    ends, hidden = [], 0.0
    count = max(round(_END_SHARE * len(inside)), 5)
    for rows in (inside[:count], inside[-count:]):
        slope_v = float(np.interp(soc[rows], OCV_SOC, np.gradient(model.ocv_v, OCV_SOC)).mean())
        apart_v = np.nanmean(
            batch.cell_v[rows] - np.nanmean(batch.cell_v[rows], axis=1, keepdims=True), axis=0
        )
        ends.append(apart_v / slope_v)
        hidden += _READING_V / slope_v
    return float(np.abs(ends[1] - ends[0]).max() + hidden)
