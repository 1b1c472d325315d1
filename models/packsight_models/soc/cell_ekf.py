"""An extended Kalman filter for every cell of a pack at once, on one shared model.

Each cell has two states: its SoC, and a slowly decaying voltage that the model does not explain. The cells
share the current, so the caller works out once a row all that depends on it. The filter runs in float32, so
that the processor handles twice as many cells at a time.
"""

from dataclasses import dataclass

import numpy as np

from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.compilation import kernel

# A plain 0.0 or 1.0 would turn the arithmetic into float64.
_ZERO = np.float32(0.0)
_ONE = np.float32(1.0)

# The rows of the state, which has a column for each cell.
_SOC = 0
_UNEXPLAINED_V = 1
_SOC_VARIANCE = 2
_COVARIANCE = 3
_UNEXPLAINED_VARIANCE = 4
_STATE_ROWS = 5


@dataclass(frozen=True)
class SharedSteps:
    """What each row does to every cell. Each field has a value for each row."""

    soc_step: Floats
    """The change of SoC."""
    soc_variance: Floats
    """What the step adds to the variance of the SoC."""
    unexplained_decay: Floats
    """The share of the unexplained voltage that outlasts the step."""
    unexplained_variance_v2: Floats
    """What the step adds to the variance of the unexplained voltage."""
    overpotential_v: Floats
    """Everything in the terminal voltage besides the OCV."""
    voltage_variance_v2: Floats
    """The variance of a voltage reading's independent error."""

    def matrix(self) -> Floats:
        """Return the fields as the columns of one float32 matrix, in the order that the kernel unpacks."""
        columns = [
            self.soc_step,
            self.soc_variance,
            self.unexplained_decay,
            self.unexplained_variance_v2,
            self.overpotential_v,
            self.voltage_variance_v2,
        ]
        return np.stack(columns, axis=1, dtype=np.float32)


def initial_state(soc: Floats, soc_std: float, unexplained_std_v: float) -> Floats:
    """Return the state from which `filter_cells` starts, given a first SoC for each cell."""
    state = np.zeros((_STATE_ROWS, len(soc)), np.float32)
    state[_SOC] = soc
    state[_SOC_VARIANCE] = soc_std**2
    state[_UNEXPLAINED_VARIANCE] = unexplained_std_v**2
    return state


def filter_cells(
    ocv_v: Floats, steps: Floats, voltage_v: Floats, state: Floats, balancing_soc_step: Floats | None = None
) -> tuple[Floats, Floats]:
    """Estimate every cell's SoC at every row.

    Args:
        ocv_v: The open-circuit voltage at evenly spaced SoC from 0 to 1.
        steps: The result of `SharedSteps.matrix`.
        voltage_v: The cells' voltages, shaped (rows, cells). NaN skips that cell's update.
        state: From `initial_state`. It is advanced in place, so that a later call resumes from it.
        balancing_soc_step: What a balancer adds to each cell's SoC at each row, shaped as `voltage_v`.

    Returns:
        The SoC and its variance after each row, both shaped as `voltage_v`.
    """
    voltage_v = np.ascontiguousarray(voltage_v, np.float32)
    if balancing_soc_step is None:
        balancing_soc_step = voltage_v[:0]
    soc = np.empty_like(voltage_v)
    variance = np.empty_like(voltage_v)
    _filter_cells(
        ocv_v[:-1].astype(np.float32),
        np.diff(ocv_v).astype(np.float32),
        steps,
        np.ascontiguousarray(balancing_soc_step, np.float32),
        voltage_v,
        state,
        soc,
        variance,
    )
    return soc, variance


@kernel
def _filter_cells(
    knot_v: Floats,
    rise_v: Floats,
    steps: Floats,
    balancing_soc_step: Floats,
    voltage_v: Floats,
    state: Floats,
    soc_out: Floats,
    variance_out: Floats,
) -> None:
    """Run the filter over the rows (docs/methods/cell-soc.md, eq. 1 to 4).

    `knot_v` is the OCV at the start of each interval of SoC, and `rise_v` its rise over that interval. The
    steps are short loops over the cells, and not functions, so that the compiler vectorises each.
    """
    cell_count = voltage_v.shape[1]
    intervals = np.float32(len(rise_v))
    last_interval = np.uint32(len(rise_v) - 1)
    # Fresh arrays cannot overlap, which the compiler must know to vectorise.
    soc = state[_SOC].copy()
    unexplained_v = state[_UNEXPLAINED_V].copy()
    soc_variance = state[_SOC_VARIANCE].copy()
    covariance = state[_COVARIANCE].copy()
    unexplained_variance = state[_UNEXPLAINED_VARIANCE].copy()
    ocv_v = np.empty(cell_count, np.float32)
    slope_v = np.empty(cell_count, np.float32)

    for row in range(len(voltage_v)):
        soc_step, soc_noise, decay, unexplained_noise, overpotential_v, voltage_noise = steps[row]

        # Predict the SoC.
        if len(balancing_soc_step):
            for c in range(cell_count):
                soc[c] += balancing_soc_step[row, c]
        for c in range(cell_count):
            soc[c] = min(max(soc[c] + soc_step, _ZERO), _ONE)

        # Look up the OCV and its slope. `bracket_uniform` would work in float64.
        for c in range(cell_count):
            position = soc[c] * intervals
            interval = min(np.uint32(position), last_interval)
            ocv_v[c] = knot_v[interval] + rise_v[interval] * (position - np.float32(interval))
            slope_v[c] = rise_v[interval] * intervals

        for c in range(cell_count):
            # Predict the unexplained voltage and the covariance.
            prior_unexplained_v = decay * unexplained_v[c]
            prior_soc_variance = soc_variance[c] + soc_noise
            prior_covariance = decay * covariance[c]
            prior_unexplained_variance = decay * decay * unexplained_variance[c] + unexplained_noise

            # Form P H', the innovation and the gain. A missing voltage gets no gain.
            soc_cross = prior_soc_variance * slope_v[c] + prior_covariance
            unexplained_cross = prior_covariance * slope_v[c] + prior_unexplained_variance
            innovation_variance = soc_cross * slope_v[c] + unexplained_cross + voltage_noise
            innovation_v = voltage_v[row, c] - overpotential_v - ocv_v[c] - prior_unexplained_v
            is_missing = np.isnan(innovation_v)
            inverse_variance = _ZERO if is_missing else _ONE / innovation_variance
            innovation_v = _ZERO if is_missing else innovation_v
            soc_gain = soc_cross * inverse_variance
            unexplained_gain = unexplained_cross * inverse_variance

            # Update.
            soc[c] = min(max(soc[c] + soc_gain * innovation_v, _ZERO), _ONE)
            unexplained_v[c] = prior_unexplained_v + unexplained_gain * innovation_v
            soc_variance[c] = max(prior_soc_variance - soc_gain * soc_cross, _ZERO)
            covariance[c] = prior_covariance - soc_gain * unexplained_cross
            unexplained_variance[c] = max(
                prior_unexplained_variance - unexplained_gain * unexplained_cross, _ZERO
            )

        for c in range(cell_count):
            soc_out[row, c] = soc[c]
            variance_out[row, c] = soc_variance[c]

    for c in range(cell_count):
        state[_SOC, c] = soc[c]
        state[_UNEXPLAINED_V, c] = unexplained_v[c]
        state[_SOC_VARIANCE, c] = soc_variance[c]
        state[_COVARIANCE, c] = covariance[c]
        state[_UNEXPLAINED_VARIANCE, c] = unexplained_variance[c]
