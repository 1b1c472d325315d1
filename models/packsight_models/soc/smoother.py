"""The best offline estimator: the default one, then a forward and a backward pass about its result.

The backward pass is the modified Bryson-Frazier smoother, which inverts no matrix.
"""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.numerics.compilation import kernel
from packsight_models.soc import filter_bank, joint_ekf
from packsight_models.soc.filter_bank import DefaultEstimator
from packsight_models.soc.interface import (
    COUNTED_S,
    CURRENT_A,
    JUMP,
    JUMP_VARIANCE,
    MEAN_A,
    TEMPERATURE_C,
    VOLTAGE_V,
    SocState,
)
from packsight_models.soc.joint_ekf import BIAS, GAIN, KEEP, LAGS, SLOPES, SOC, SPREAD, FilterTuning
from packsight_models.soc.tabulated_model import FIRST_RC_BRANCH, TabulatedModel, temperature_index

_PAST_SETTLED_S = 1500.0
_START_STD, _FULL_STD = 0.2, 0.002
# Long records are smoothed in overlapping pieces, to bound the memory.
_PIECE_ROWS, _OVERLAP_ROWS = 400_000, 20_000


class Smoother(DefaultEstimator):
    """Each sample's estimate uses all the others of the same call. The state is the default filter's."""

    name = "smoother"
    passes = 2

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        n, members = LAGS + len(self.model.tau_s), self.members(state.values)

        def likeliest() -> Floats:
            return np.array(
                members[members[: int(state.values[filter_bank.COUNT]), filter_bank.LOG_WEIGHT].argmax()]
            )

        resumed, header, first = (
            bool(state.values[filter_bank.ROWS]),
            state.values[: filter_bank.HEADER].copy(),
            likeliest(),
        )
        pasts = self.filter(state, rows, soc, std)
        last = likeliest()
        _carry_back(rows, state.capacity_ah, last[filter_bank.STATES + BIAS], soc, std)
        needs_temperature = len(self.profile.temperature_knots_c) > 1
        settled = min(int(np.searchsorted(np.cumsum(rows[:, COUNTED_S]), _PAST_SETTLED_S)), len(rows) - 1)
        for start in range(0, len(rows), _PIECE_ROWS):
            piece = slice(max(start - _OVERLAP_ROWS, 0), start + _PIECE_ROWS + _OVERLAP_ROWS)
            about, about_std = soc[piece].copy(), std[piece].copy()
            pinned = np.zeros(len(about), bool)
            for _ in range(self.passes):
                pinned |= _peaks_past_full(about)
                record = first.copy()
                if start or not resumed:
                    x, p = filter_bank.parts(record, n)
                    joint_ekf.begin(x, p, about[0], _START_STD, int(pasts[settled]), state.capacity_ah)
                    trust = filter_bank.trust_at(
                        self.trust, needs_temperature, rows[piece.start, TEMPERATURE_C]
                    )
                    p[GAIN, GAIN] = trust.resistance_share**2
                own = rows[piece], state.capacity_ah, about, about_std, pinned
                vectors, numbers = _forward(self.model, self.trust, needs_temperature, record, header, *own)
                _backward(vectors, numbers, about, about_std)
            skipped = start - piece.start
            soc[start : piece.stop], std[start : piece.stop] = about[skipped:], about_std[skipped:]


def _peaks_past_full(soc: Floats) -> Mask:
    """The highest row of each run above 1. No cell is fuller than full, which the next pass is told there."""
    peaks = np.zeros(len(soc), bool)
    edges = np.flatnonzero(np.diff(soc > 1 + _FULL_STD, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2):
        peaks[start + soc[start:stop].argmax()] = True
    return peaks


@kernel
def _carry_back(rows: Floats, capacity_ah: float, bias_a: float, soc: Floats, std: Floats) -> None:
    """A rough smoothing of the SoC alone, which takes a later certainty back along the count."""
    for k in range(len(rows) - 2, -1, -1):
        row, variance = rows[k + 1], std[k] ** 2
        moved = row[COUNTED_S] * (row[MEAN_A] - bias_a) / 3600 / capacity_ah + row[JUMP]
        added = row[JUMP_VARIANCE] + 0.02**2 * abs(moved) + 1e-12
        share = variance / (variance + added)
        soc[k] += share * (soc[k + 1] - moved - soc[k])
        std[k] = math.sqrt(min(variance, share * added + (share * std[k + 1]) ** 2))


@kernel
def _forward(
    model: TabulatedModel,
    usual: FilterTuning,
    needs_temperature: bool,
    record: Floats,
    header: Floats,
    rows: Floats,
    capacity_ah: float,
    about: Floats,
    about_std: Floats,
    pinned: Mask,
) -> tuple[Floats, Floats]:
    """For each row: the transition, the slopes, the gain and the SoC's covariances; and four numbers."""
    n = LAGS + len(model.tau_s)
    vectors, numbers = np.zeros((len(rows), 4, n)), np.zeros((len(rows), 4))
    scratch = np.zeros((joint_ekf.SCRATCH_ROWS, FIRST_RC_BRANCH + len(model.tau_s)))
    x, p = filter_bank.parts(record, n)
    last_a, activity, jitter = (
        header[filter_bank.LAST_A],
        header[filter_bank.ACTIVITY],
        record[filter_bank.JITTER],
    )
    for k in range(len(rows)):
        row = rows[k]
        trust = filter_bank.trust_at(usual, needs_temperature, row[TEMPERATURE_C])
        joint_ekf.predict(model, trust, x, p, row, capacity_ah, last_a, activity, scratch)
        activity, last_a = joint_ekf.follow_activity(activity, last_a, row), row[CURRENT_A]
        if pinned[k]:
            innovation, variance = 1 - x[SOC], p[SOC, SOC] + _FULL_STD**2
            numbers[k, 0], numbers[k, 1], vectors[k, 1, SOC] = innovation / variance, 1 / variance, 1.0
            for i in range(n):
                vectors[k, 2, i] = p[SOC, i] / variance
            for i in range(n):
                x[i] += vectors[k, 2, i] * innovation
                for j in range(n):
                    p[i, j] -= vectors[k, 2, i] * vectors[k, 2, j] * variance
        elif not math.isnan(row[VOLTAGE_V]):
            heat, soc = (
                temperature_index(model.temperature_knots_c, row[TEMPERATURE_C]),
                min(max(about[k], 0.0), 1.0),
            )
            noise = joint_ekf.expected_noise(model, trust, x, row, heat, soc, activity, scratch)
            innovation, variance, jitter = joint_ekf.correct(
                model, noise, x, p, row, heat, soc, about_std[k], jitter, scratch
            )
            x[GAIN] = min(max(x[GAIN], -0.8), 4.0)
            numbers[k, 0], numbers[k, 1] = innovation / variance, 1 / variance
            for i in range(n):
                vectors[k, 1, i], vectors[k, 2, i] = scratch[SLOPES, i], scratch[SPREAD, i] / variance
        numbers[k, 2], numbers[k, 3] = x[SOC], row[COUNTED_S] / 3600 / capacity_ah
        for i in range(n):
            vectors[k, 0, i], vectors[k, 3, i] = scratch[KEEP, i], p[SOC, i]
    return vectors, numbers


@kernel
def _backward(vectors: Floats, numbers: Floats, soc: Floats, std: Floats) -> None:
    n = vectors.shape[2]
    pull, information, through = np.zeros(n), np.zeros((n, n)), np.zeros(n)
    for k in range(len(vectors) - 1, -1, -1):
        moved = shrunk = pulled = passed = 0.0
        for i in range(n):
            with_soc = with_gain = 0.0
            for j in range(n):
                with_soc += information[i, j] * vectors[k, 3, j]
                with_gain += information[i, j] * vectors[k, 2, j]
            moved, shrunk = moved + vectors[k, 3, i] * pull[i], shrunk + vectors[k, 3, i] * with_soc
            pulled, passed = pulled + vectors[k, 2, i] * pull[i], passed + vectors[k, 2, i] * with_gain
            through[i] = with_gain
        if math.isfinite(moved + shrunk + numbers[k, 2]):
            soc[k], std[k] = (
                numbers[k, 2] + moved,
                math.sqrt(min(max(vectors[k, 3, SOC] - shrunk, 1e-8), 1.0)),
            )

        for i in range(n):
            slope = vectors[k, 1, i]
            pull[i] += slope * (numbers[k, 0] - pulled)
            across = slope * (passed + numbers[k, 1]) - through[i]
            for j in range(n):
                information[i, j] += across * vectors[k, 1, j] - slope * through[j]
        for i in range(n):
            share = joint_ekf.bias_share(i, vectors[k, 0, i], numbers[k, 3])
            if share != 0:
                pull[BIAS] -= share * pull[i]
                for j in range(n):
                    information[BIAS, j] -= share * information[i, j]
                for j in range(n):
                    information[j, BIAS] -= share * information[j, i]
        for i in range(n):
            pull[i] *= vectors[k, 0, i]
            for j in range(n):
                information[i, j] *= vectors[k, 0, i] * vectors[k, 0, j]
