"""The tuning of the default filter and the smoother, for laboratory cells and for packs in the field.

docs/methods/soc-tuning.md says what is known of where each value came from.
"""

from typing import NamedTuple


class FilterTuning(NamedTuple):
    """How large the filter takes each error to be, and how long it takes the error to last.

    The defaults were chosen for the laboratory drive cycles that `benchmarks/drive_data.py` reads, in the
    folders `panasonic_18650pf`, `calce_inr18650_20r` and `calce_a123_18650`. No script or log of the tuning
    was kept, so it cannot be shown that only the files with the role "fit" were used. Treat the "test" files
    as development data too.
    """

    bias_std_c_rate: float = 0.02
    """The current sensor's bias. This equals the bias that the benchmark adds."""
    resistance_std_share: float = 0.1
    """The resistances' error, as a share of them. `DefaultEstimator` takes the profile's figure instead."""
    resistance_tau_s: float = 5400.0
    """How long that error lasts."""
    count_std_per_full_swing: float = 0.01
    """The error in SoC from counting charge over a full swing."""
    drift_std_per_day: float = 0.005
    """The change of SoC in a day that the current does not show."""
    unlogged_current_ratio: float = 0.5
    """The variance of the mean current between two samples, over the square of the change between them."""
    slow_error_multiple: float = 0.75
    """The model's slow error, as a multiple of the profile's error."""
    slow_error_span_soc: float = 0.04
    """The change of SoC over which the slow error is forgotten."""
    branch_error_share: float = 0.045
    """A further slow error, as a share of the voltage across the RC branches."""
    ocv_position_std_soc: float = 0.002
    """How far the OCV curve may lie to one side of where it was measured."""
    knee_position_std_soc: float = 0.014
    """How far the steep rise of resistance near empty may lie from where it was measured."""
    fast_error_multiple: float = 2.0
    """The model's fast error, as a multiple of the profile's error under the present load."""
    fast_error_tau_s: float = 27.0
    """How long the fast error lasts."""
    white_noise_multiple: float = 0.9
    """The voltage's independent noise, as a multiple of the profile's error under the present load."""
    step_error_share: float = 0.45
    """The error in following a change of current, as a share of the voltage's step, at one row a second."""
    likelihood_exponent: float = 0.7
    """The power of the likelihood by which the bank's members are weighted, at one row a second."""


FIELD_TUNING = FilterTuning(
    bias_std_c_rate=0.002,
    count_std_per_full_swing=0.015,
    slow_error_multiple=2.0,
    slow_error_span_soc=0.25,
    branch_error_share=0.2,
    ocv_position_std_soc=0.007,
)
"""The tuning for a fleet's packs. No record says on which data, if any, it was chosen.

A traction pack's current sensor is taken to be good to a few thousandths of C. Its capacity is only an
estimate, however, and a profile from field data errs further, and for longer, than one from a laboratory.
"""
