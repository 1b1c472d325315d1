"""The default estimator: a bank of joint filters, each with another belief about the start.

A single filter cannot say "either here or there", as a flat OCV curve demands. Nor can it tell a low SoC from
a cell that has not yet recovered from a load. So each member starts from its own SoC and its own hypothesis
about what came before. Members that explain the voltage badly are pruned, and those that come to agree are
merged; most of the time one is left. The constants here were chosen by judgement.
"""

import math

import numpy as np

from packsight_models.cell.profile import CellProfile
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel, kernel_helper
from packsight_models.preprocessing.gaps import MAX_STEP_S
from packsight_models.soc import bank_members, joint_ekf
from packsight_models.soc.bank_members import (
    FIRST_STATE,
    HYPOTHESIS,
    LOG_WEIGHT,
    MAX_MEMBERS,
    TIMING_FACTOR,
    likeliest_member,
    normalise_weights,
    soc_moments,
    state_and_covariance,
)
from packsight_models.soc.filter_tuning import FilterTuning
from packsight_models.soc.interface import (
    COUNTED_S,
    CURRENT_A,
    GUESS_STD,
    JUMP_VARIANCE,
    STEP_S,
    TEMPERATURE_C,
    VOLTAGE_V,
    Estimator,
    SocState,
)
from packsight_models.soc.joint_measurement import VoltageNoise, expected_noise
from packsight_models.soc.joint_process import describe_interval, update_activity
from packsight_models.soc.joint_state import (
    CURRENT_BIAS,
    RESISTANCE_ERROR,
    SOC,
    Workspace,
    clip_state,
    new_workspace,
    state_size,
)
from packsight_models.soc.tabulated_model import TabulatedModel

# `SocState.values` begins with this header, and goes on with the members' rows. It is a stored format.
MEMBER_COUNT = 0
SINCE_SPLIT_S = 1
"""The logged time since the bank was last split."""
ROW_COUNT = 2
PREVIOUS_A = 3
"""The current of the last row."""
ACTIVITY_A2 = 4
"""The running mean square of the current's change from one row to the next."""
HEADER_SIZE = 5

_SPLIT_ABOVE_SOC_STD = 0.08
"""A gap that leaves the SoC more uncertain than this splits the bank again."""
_ROWS_BETWEEN_PRUNINGS = 8
_HYPOTHESIS_FORGOTTEN_S = 1800.0
"""This long after a split the start no longer matters, and members of different hypotheses may merge."""
_NO_TEMPERATURE_RESISTANCE_STD_SHARE = 0.5
"""Without a temperature, the resistances could be those of any temperature that the profile knows."""


class DefaultEstimator(Estimator):
    """The bank of joint filters.

    Args:
        profile: The cell.
        longest_step_s: A longer interval between samples is a gap.
        tuning: By default the laboratory tuning, with the profile's own spread of resistance.
    """

    name = "default"

    def __init__(
        self,
        profile: CellProfile,
        longest_step_s: float = MAX_STEP_S,
        tuning: FilterTuning | None = None,
    ) -> None:
        super().__init__(profile, longest_step_s)
        self.tuning = tuning or FilterTuning(resistance_std_share=profile.resistance_std_share)

    @property
    def no_temperature_tuning(self) -> FilterTuning:
        """The tuning for rows that have no temperature."""
        if len(self.profile.temperature_knots_c) < 2:
            return self.tuning
        std_share = max(self.tuning.resistance_std_share, _NO_TEMPERATURE_RESISTANCE_STD_SHARE)
        return self.tuning._replace(resistance_std_share=std_share)

    def first_values(self, soc: float) -> Floats:
        """Return a bank of one member, which the first row will split."""
        size = state_size(self.model)
        values = np.zeros(HEADER_SIZE + MAX_MEMBERS * (FIRST_STATE + size + size * size))
        header, members = header_and_members(values)
        header[MEMBER_COUNT] = 1
        members[0, TIMING_FACTOR] = joint_ekf.INITIAL_TIMING_FACTOR

        state, covariance = state_and_covariance(members[0], size)
        state[SOC] = soc
        covariance[SOC, SOC] = GUESS_STD**2
        covariance[CURRENT_BIAS, CURRENT_BIAS] = (self.tuning.bias_std_c_rate * self.profile.capacity_ah) ** 2
        covariance[RESISTANCE_ERROR, RESISTANCE_ERROR] = self.tuning.resistance_std_share**2
        return values

    def advance(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> None:
        self._run_bank(state, rows, soc, std)

    def _run_bank(self, state: SocState, rows: Floats, soc: Floats, std: Floats) -> Floats:
        """Do as `advance` does, and return the likeliest member's hypothesis after each row."""
        header, members = header_and_members(state.values)
        hypotheses = np.empty(len(rows))
        _filter_rows(
            self.model,
            self.tuning,
            self.no_temperature_tuning,
            state.capacity_ah,
            rows,
            header,
            members,
            new_workspace(self.model),
            soc,
            std,
            hypotheses,
        )
        # Trailing zeros are left out of a saved state.
        members[int(header[MEMBER_COUNT]) :] = 0.0
        return hypotheses


def header_and_members(values: Floats) -> tuple[Floats, Floats]:
    """Return views of the two parts of the default estimator's `SocState.values`."""
    return values[:HEADER_SIZE], values[HEADER_SIZE:].reshape(MAX_MEMBERS, -1)


@kernel_helper
def tuning_for_row(row: Floats, usual: FilterTuning, no_temperature: FilterTuning) -> FilterTuning:
    """Choose between the two tunings by whether the row has a temperature."""
    return no_temperature if math.isnan(row[TEMPERATURE_C]) else usual


@kernel
def _filter_rows(
    model: TabulatedModel,
    usual_tuning: FilterTuning,
    no_temperature_tuning: FilterTuning,
    capacity_ah: float,
    rows: Floats,
    header: Floats,
    members: Floats,
    work: Workspace,
    soc_out: Floats,
    std_out: Floats,
    hypothesis_out: Floats,
) -> None:
    """Run the bank over the rows (docs/methods/soc-bank.md, eq. 1 to 4)."""
    size = state_size(model)
    count = int(header[MEMBER_COUNT])
    for k in range(len(rows)):
        row = rows[k]
        tuning = tuning_for_row(row, usual_tuning, no_temperature_tuning)
        is_first_row = header[ROW_COUNT] == 0
        if is_first_row:
            # Only the first row shows whether there is a temperature, and so how well resistance is known.
            _, covariance = state_and_covariance(members[0], size)
            covariance[RESISTANCE_ERROR, RESISTANCE_ERROR] = tuning.resistance_std_share**2

        interval = describe_interval(tuning, row, header[PREVIOUS_A], header[ACTIVITY_A2], capacity_ah)
        for i in range(count):
            state, covariance = state_and_covariance(members[i], size)
            joint_ekf.predict(model, tuning, interval, capacity_ah, state, covariance, work)

        if is_first_row or row[JUMP_VARIANCE] > _SPLIT_ABOVE_SOC_STD**2:
            count = bank_members.split(members, count, size, capacity_ah, row[CURRENT_A])
            header[SINCE_SPLIT_S] = 0.0
        _record_row(header, row)

        mean_soc, _ = soc_moments(members, count, size)
        state, _ = state_and_covariance(members[likeliest_member(members, count)], size)
        noise = expected_noise(model, tuning, state, row, mean_soc, header[ACTIVITY_A2], work.parameters)
        for i in range(count):
            _update_member(model, tuning, noise, row, capacity_ah, members[i], work)
        normalise_weights(members, count)

        if count > 1 and header[ROW_COUNT] % _ROWS_BETWEEN_PRUNINGS == 0:
            count = bank_members.prune(members, count)
            count = bank_members.merge(members, count, size, header[SINCE_SPLIT_S] > _HYPOTHESIS_FORGOTTEN_S)

        soc_out[k], variance = soc_moments(members, count, size)
        std_out[k] = math.sqrt(variance)
        hypothesis_out[k] = members[likeliest_member(members, count), HYPOTHESIS]
    header[MEMBER_COUNT] = count


@kernel_helper
def _record_row(header: Floats, row: Floats) -> None:
    header[ACTIVITY_A2] = update_activity(header[ACTIVITY_A2], header[PREVIOUS_A], row)
    header[PREVIOUS_A] = row[CURRENT_A]
    header[ROW_COUNT] += 1
    header[SINCE_SPLIT_S] += min(row[STEP_S], row[COUNTED_S])


@kernel_helper
def _update_member(
    model: TabulatedModel,
    tuning: FilterTuning,
    noise: VoltageNoise,
    row: Floats,
    capacity_ah: float,
    member: Floats,
    work: Workspace,
) -> None:
    """Correct one member with the row's voltage, and weight it by how well it predicted that (eq. 2)."""
    state, covariance = state_and_covariance(member, state_size(model))
    if not math.isnan(row[VOLTAGE_V]):
        soc_std = math.sqrt(max(covariance[SOC, SOC], 0.0))
        result = joint_ekf.update(
            model, noise, row, state[SOC], soc_std, member[TIMING_FACTOR], state, covariance, work
        )
        member[TIMING_FACTOR] = result.timing_factor

        log_likelihood = -(result.innovation_v**2 / result.variance_v2 + math.log(result.variance_v2)) / 2
        # Rows close together share their errors, so each counts for less than an independent one.
        exponent = min(tuning.likelihood_exponent * math.sqrt(max(row[STEP_S], 1.0)), 1.0)
        member[LOG_WEIGHT] += exponent * log_likelihood
    clip_state(state, capacity_ah)
