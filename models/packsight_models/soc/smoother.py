"""The offline estimator: the default filter, then forward and backward passes linearised about its result.

The equations are in docs/methods/soc-smoother.md. The constants here were chosen by judgement.
"""

import math

import numpy as np

from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.numerics.compilation import kernel
from packsight_models.protocol.timestamps import HOUR_S
from packsight_models.soc.bank_members import (
    FIRST_STATE,
    TIMING_FACTOR,
    likeliest_member,
    state_and_covariance,
)
from packsight_models.soc.filter_bank import (
    ACTIVITY_A2,
    MEMBER_COUNT,
    PREVIOUS_A,
    ROW_COUNT,
    DefaultEstimator,
    header_and_members,
    tuning_for_row,
)
from packsight_models.soc.interface import COUNTED_S, JUMP, JUMP_VARIANCE, MEAN_A, SocState
from packsight_models.soc.joint_state import (
    CURRENT_BIAS,
    RESISTANCE_ERROR,
    new_workspace,
    restart,
    state_size,
)
from packsight_models.soc.smoother_passes import (
    FULL_SOC_STD,
    PassStart,
    backward_pass,
    forward_pass,
    new_history,
)

_HYPOTHESIS_SETTLED_S = 1500.0
"""The passes start from the hypothesis that the bank favoured after this much logged time."""
_RESTART_SOC_STD = 0.2
"""A pass starts this unsure of the SoC, so that it does not count the previous pass's evidence twice."""

_CHUNK_ROWS = 400_000
"""Long records are smoothed in chunks of this many rows, to bound the memory."""
_OVERLAP_ROWS = 20_000
"""Each chunk is smoothed together with this many rows on either side."""

_ROUGH_COUNT_STD_PER_FULL_SWING = 0.02
"""The error in SoC from counting charge over a full swing, in the rough smoothing."""
_MIN_STEP_VARIANCE = 1e-12


class Smoother(DefaultEstimator):
    """Estimate each sample's SoC from all the samples of the same call, later ones included.

    The `SocState` is the default filter's, so a later call resumes from it.
    """

    name = "smoother"
    passes = 2
    """How many times the forward and backward passes are run, each linearised about the last result."""

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        header, members = header_and_members(state.values)
        is_resumed = header[ROW_COUNT] > 0
        before = self._snapshot(header, members)

        hypotheses = self._run_bank(state, rows, soc, std)
        settled_row = np.searchsorted(np.cumsum(rows[:, COUNTED_S]), _HYPOTHESIS_SETTLED_S)
        hypothesis = int(hypotheses[min(int(settled_row), len(rows) - 1)])

        likeliest = likeliest_member(members, int(header[MEMBER_COUNT]))
        smooth_roughly(rows, state.capacity_ah, members[likeliest, FIRST_STATE + CURRENT_BIAS], soc, std)

        for first_row in range(0, len(rows), _CHUNK_ROWS):
            chunk = slice(max(first_row - _OVERLAP_ROWS, 0), first_row + _CHUNK_ROWS + _OVERLAP_ROWS)
            continues_saved_state = is_resumed and first_row == 0
            chunk_soc = soc[chunk].copy()
            chunk_std = std[chunk].copy()
            self._smooth_chunk(
                rows[chunk],
                state.capacity_ah,
                before,
                None if continues_saved_state else hypothesis,
                chunk_soc,
                chunk_std,
            )
            leading_overlap = first_row - chunk.start
            soc[first_row : chunk.stop] = chunk_soc[leading_overlap:]
            std[first_row : chunk.stop] = chunk_std[leading_overlap:]

    def _snapshot(self, header: Floats, members: Floats) -> PassStart:
        """Copy the bank's likeliest member, from which the passes will start."""
        member = members[likeliest_member(members, int(header[MEMBER_COUNT]))].copy()
        state, covariance = state_and_covariance(member, state_size(self.model))
        return PassStart(
            state=state,
            covariance=covariance,
            timing_factor=member[TIMING_FACTOR],
            previous_a=header[PREVIOUS_A],
            activity_a2=header[ACTIVITY_A2],
        )

    def _smooth_chunk(
        self,
        rows: Floats,
        capacity_ah: float,
        before: PassStart,
        restart_hypothesis: int | None,
        soc: Floats,
        std: Floats,
    ) -> None:
        """Refine `soc` and `std` in place. Without a hypothesis, each pass goes on from `before` as it is."""
        is_full = np.zeros(len(rows), bool)
        history = new_history(len(rows), state_size(self.model))
        for _ in range(self.passes):
            is_full |= _peaks_above_full(soc)
            start = before._replace(state=before.state.copy(), covariance=before.covariance.copy())
            if restart_hypothesis is not None:
                restart(
                    start.state, start.covariance, soc[0], _RESTART_SOC_STD, restart_hypothesis, capacity_ah
                )
                tuning = tuning_for_row(rows[0], self.tuning, self.no_temperature_tuning)
                start.covariance[RESISTANCE_ERROR, RESISTANCE_ERROR] = tuning.resistance_std_share**2
            forward_pass(
                self.model,
                self.tuning,
                self.no_temperature_tuning,
                capacity_ah,
                rows,
                start,
                soc,
                std,
                is_full,
                new_workspace(self.model),
                history,
            )
            backward_pass(history, soc, std)


def _peaks_above_full(soc: Floats) -> Mask:
    """Mark the highest row of each run of SoC above 1. The next pass is told that the cell is full there."""
    is_peak = np.zeros(len(soc), bool)
    edges = np.flatnonzero(np.diff(soc > 1 + FULL_SOC_STD, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2):
        is_peak[start + soc[start:stop].argmax()] = True
    return is_peak


@kernel
def smooth_roughly(rows: Floats, capacity_ah: float, bias_a: float, soc: Floats, std: Floats) -> None:
    """Carry later certainty back along the counted charge (docs/methods/soc-smoother.md, eq. 1 to 2).

    This is a Rauch-Tung-Striebel smoother of the SoC alone. It changes `soc` and `std` in place, and gives
    the first pass a good SoC to linearise about.
    """
    for k in range(len(rows) - 2, -1, -1):
        next_row = rows[k + 1]
        soc_step = next_row[COUNTED_S] * (next_row[MEAN_A] - bias_a) / HOUR_S / capacity_ah + next_row[JUMP]
        count_variance = _ROUGH_COUNT_STD_PER_FULL_SWING**2 * abs(soc_step)
        step_variance = next_row[JUMP_VARIANCE] + count_variance + _MIN_STEP_VARIANCE

        filtered_variance = std[k] ** 2
        gain = filtered_variance / (filtered_variance + step_variance)
        soc[k] += gain * (soc[k + 1] - soc_step - soc[k])
        smoothed_variance = gain * step_variance + (gain * std[k + 1]) ** 2
        std[k] = math.sqrt(min(filtered_variance, smoothed_variance))
