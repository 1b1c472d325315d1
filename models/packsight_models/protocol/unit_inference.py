"""Infer a signal's unit from its values, and notice when it was read in the wrong one.

All thresholds here were chosen by judgement.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.protocol.units import convert, plausible_range, units_of

_SAMPLE_SIZE = 10_000
"""About how many values are enough to choose a unit."""
_MIN_RELATIVE_FIT = 0.9
"""The first listed unit wins if it makes this fraction as many values plausible as the best unit does."""

_SUSPICIOUSLY_SMALL = {"percent": 0.0105, "mV": 0.0055}
"""Native values up to these may be fractions among percentages (1.05), or volts among millivolts (5.5)."""
_MAX_INVALID_CODES = 4
"""A sensor has no more different codes than this for "no reading"."""
_MAX_IMPLAUSIBLE_FRACTION = 0.1


def infer_unit(
    signal: str, units: Sequence[str], raw: Floats, scale: float = 1.0, offset: float = 0.0
) -> str | None:
    """Choose among several units, or return None if no value is above zero.

    Args:
        signal: The native signal.
        units: The units that it may be in, the likeliest first.
        raw: The values as the source gives them.
        scale: The factor on a raw value, which with `offset` puts it into the unit.
        offset: What is added after `scale`.
    """
    positive = raw[raw > 0]
    if not len(positive):
        return None
    sample = positive[:: 1 + len(positive) // _SAMPLE_SIZE]
    bounds = plausible_range(signal)
    assert bounds is not None, "a mapping may list several units only for a signal that has a range"
    low, high = bounds
    plausible_counts = {}
    for unit in units:
        values = convert(sample, units_of(signal)[unit], scale, offset)
        plausible_counts[unit] = np.count_nonzero((values >= low) & (values <= high))
    min_count = _MIN_RELATIVE_FIT * max(plausible_counts.values())
    return next(unit for unit, count in plausible_counts.items() if count >= min_count)


@dataclass
class UnitCheck:
    """Counts one signal's implausible values.

    A sensor's invalid codes are few. Many different implausible values are readings in another unit.
    """

    value_count: int = 0
    implausible_count: int = 0
    _distinct_implausible: set[float] = field(default_factory=set)

    def add(self, values: Floats, is_invalid: Mask | None, unit: str | None) -> None:
        """Count a batch.

        Args:
            values: The values after conversion to the native unit.
            is_invalid: Marks those beyond a sensor's limits. None means that there are none.
            unit: The unit that they were converted from.
        """
        self.value_count += values.size
        is_implausible = is_invalid
        if unit in _SUSPICIOUSLY_SMALL:
            is_small = values <= _SUSPICIOUSLY_SMALL[unit]
            is_implausible = is_small if is_invalid is None else is_invalid | is_small
        if is_implausible is None:
            return
        # A zero is zero in any unit, and so is no evidence.
        implausible = values[is_implausible & (values != 0)]
        self.implausible_count += len(implausible)
        self._distinct_implausible.update(np.unique(implausible)[: _MAX_INVALID_CODES + 1].tolist())

    @property
    def unit_seems_wrong(self) -> bool:
        is_more_than_codes = len(self._distinct_implausible) > _MAX_INVALID_CODES
        return is_more_than_codes and self.implausible_count > _MAX_IMPLAUSIBLE_FRACTION * self.value_count
