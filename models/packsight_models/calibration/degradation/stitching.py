"""Cut charge against voltage out of each steady charge, and stitch such fragments into one curve.

The equations are in docs/methods/degradation-modes.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import isotonic_regression

from packsight_models.numerics.arrays import Floats, Ints, Mask
from packsight_models.preprocessing.charge_detection import find_runs
from packsight_models.preprocessing.equivalent_cell import EquivalentCellSeries

BIN_V = 0.01
_EDGES_V = 2.9 + BIN_V * np.arange(151)
"""The edges of the bins, from the knee near empty to above any cell's full."""

# These constants were chosen by judgement.
_DROP_AT_1C_V = np.array([0.05, 0.025, 0.015, 0.0])
"""A typical cell's drop at 25 °C, across its series resistance and each RC branch."""
_KELVIN_PER_E_FOLD = 40.0
"""The drop grows by the factor e for each fall of this much in temperature."""
_REFERENCE_C = 25.0

_SPIKE_FILTER_ROWS = 3
"""Each voltage is replaced by the median of this many rows, so that one wrong reading does no harm."""

_STEADY_TOLERANCE = 0.3
"""A row is steady if its current is within this fraction of the charge's median."""

_CONSTANT_VOLTAGE_MARGIN_V = 0.004
"""A charge is cut where it first comes this near its highest voltage, at which the charger then holds it."""

_SETTLING_CHARGE_SHARE = 0.04
_SETTLING_RISE_V = 0.06
_SETTLING_RISE_AT_1C_V = 0.4
"""The voltage first rises by polarisation. It has settled after that much charge, or after a rise that is
more than hysteresis and the current could cause."""

_MIN_CHARGE_SHARE = 0.05
_MAX_CHARGE_SHARE_PER_ROW = 0.03
"""Rows that lie further apart than this blur the curve's features."""

_STORED_DECIMALS = 5
"""Of a bin's ampere-hours. More would only lengthen a checkpoint."""

_GENTLE_PERCENTILE = 25
_MAX_OVERPOTENTIAL_RATIO = 1.6
"""Fragments are stitched if their overpotential is at most this many times that percentile of them all."""


@dataclass(frozen=True)
class Fragment:
    """The bins of voltage that one charge passed through from edge to edge."""

    time_s: float
    c_rate: float
    overpotential_v: float
    """The mean of what was taken off its voltages."""
    first_bin: int
    charge_ah: list[float]
    """The charge taken in within each bin, from `first_bin` on."""


@dataclass(frozen=True)
class StitchedCurve:
    """Charge against voltage, as the mean of some fragments."""

    times_s: list[float]
    """When each fragment's charge ended."""
    c_rate: float
    overpotential_v: float
    cell_v: Floats
    """The edges of the bins."""
    charge_ah: Floats
    """The charge from the first edge to each edge."""

    @property
    def time_s(self) -> float:
        return float(np.mean(self.times_s))

    def charge_at(self, cell_v: Floats | float) -> Floats:
        """Return the charge from the first edge to these voltages."""
        return np.asarray(np.interp(cell_v, self.cell_v, self.charge_ah))


def cut_fragment(series: EquivalentCellSeries, first_row: int, last_row: int) -> Fragment | None:
    """Sort the steady part of a charge into bins of voltage (eq. 1). Return None if that part is short.

    The mean cell's voltage is used. On the limiting cell's, one cell that drifts would look like ageing.
    """
    rows = np.arange(first_row, last_row + 1)
    rows = rows[np.isfinite(series.mean_cell_v[rows])]
    if len(rows) < _SPIKE_FILTER_ROWS:
        return None
    cell_v = median_filter(series.mean_cell_v[rows], _SPIKE_FILTER_ROWS, mode="mirror")
    steady = _steady_part(
        series.currents_a[rows, 0] / series.nominal_ah, series.charge_ah[rows] / series.nominal_ah, cell_v
    )
    rows = rows[steady]
    charge_ah = series.charge_ah[rows]
    if len(rows) < 2 or np.ptp(charge_ah) < _MIN_CHARGE_SHARE * series.nominal_ah:
        return None
    if np.median(np.diff(charge_ah)) > _MAX_CHARGE_SHARE_PER_ROW * series.nominal_ah:
        return None

    c_rates = series.currents_a[rows] / series.nominal_ah
    temperature_c = np.nan_to_num(series.temperature_c[rows], nan=_REFERENCE_C)
    overpotential_v = (c_rates @ _DROP_AT_1C_V) * np.exp((_REFERENCE_C - temperature_c) / _KELVIN_PER_E_FOLD)
    # The nearest rising curve has steps. The middle of each is taken, so that rounding leaves no false peaks.
    rising_v = isotonic_regression(cell_v[steady] - overpotential_v).x
    step_v, step_of_row = np.unique(rising_v, return_inverse=True)
    step_charge_ah = np.bincount(step_of_row, charge_ah) / np.bincount(step_of_row)

    edges = np.flatnonzero((step_v[0] <= _EDGES_V) & (step_v[-1] >= _EDGES_V))
    bin_charge_ah = np.diff(np.interp(_EDGES_V[edges], step_v, step_charge_ah)).round(_STORED_DECIMALS)
    if not len(bin_charge_ah) or bin_charge_ah.min() <= 0:
        return None
    return Fragment(
        time_s=float(series.time_s[last_row]),
        c_rate=float(c_rates[:, 0].mean()),
        overpotential_v=float(overpotential_v.mean()),
        first_bin=int(edges[0]),
        charge_ah=bin_charge_ah.tolist(),
    )


def _steady_part(c_rate: Floats, charge_share: Floats, cell_v: Floats) -> Ints:
    """Return the longest run of a charge at a nearly constant current, once its voltage has settled."""
    stop = 1 + np.argmax(cell_v >= cell_v.max() - _CONSTANT_VOLTAGE_MARGIN_V)
    c_rate = c_rate[:stop]
    usual_c_rate = np.median(c_rate)
    run: Ints = np.arange(stop)[
        _longest_run(np.abs(c_rate - usual_c_rate) < _STEADY_TOLERANCE * usual_c_rate)
    ]
    if not len(run):
        return run
    taken_share = charge_share[run] - charge_share[run[0]]
    risen_v = np.maximum.accumulate(cell_v[run]) - cell_v[run[0]]
    settling_v = _SETTLING_RISE_V + _SETTLING_RISE_AT_1C_V * usual_c_rate
    has_settled: Mask = (taken_share >= _SETTLING_CHARGE_SHARE) | (risen_v >= settling_v)
    return run[has_settled]


def _longest_run(is_wanted: Mask) -> slice:
    runs = find_runs(is_wanted.astype(np.int64))
    lengths = (runs.stop - runs.start) * is_wanted[runs.start]
    longest = np.argmax(lengths)
    return slice(runs.start[longest], runs.start[longest] + lengths[longest])


def gentlest(fragments: Sequence[Fragment]) -> list[Fragment]:
    """Leave out the fragments of much faster or colder charges than the rest, which would blur the curve."""
    if not fragments:
        return []
    gentle_v = np.percentile([fragment.overpotential_v for fragment in fragments], _GENTLE_PERCENTILE)
    return [each for each in fragments if each.overpotential_v <= _MAX_OVERPOTENTIAL_RATIO * gentle_v]


def covers(fragment: Fragment, low_v: float, high_v: float) -> bool:
    """Tell whether the fragment runs from below the one voltage to above the other."""
    last_edge = fragment.first_bin + len(fragment.charge_ah)
    return bool(_EDGES_V[fragment.first_bin] <= low_v and _EDGES_V[last_edge] >= high_v)


def stitch(fragments: Sequence[Fragment]) -> StitchedCurve:
    """Average each bin's charge over one or more fragments, and add up the longest run of bins (eq. 2)."""
    total_ah = np.zeros(len(_EDGES_V) - 1)
    count = np.zeros(len(total_ah))
    for fragment in fragments:
        bins = slice(fragment.first_bin, fragment.first_bin + len(fragment.charge_ah))
        total_ah[bins] += fragment.charge_ah
        count[bins] += 1
    seen = _longest_run(count > 0)
    return StitchedCurve(
        times_s=[fragment.time_s for fragment in fragments],
        c_rate=float(np.mean([fragment.c_rate for fragment in fragments])),
        overpotential_v=float(np.mean([fragment.overpotential_v for fragment in fragments])),
        cell_v=_EDGES_V[seen.start : seen.stop + 1],
        charge_ah=np.append(0.0, np.cumsum(total_ah[seen] / count[seen])),
    )
