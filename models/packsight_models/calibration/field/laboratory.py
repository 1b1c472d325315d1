"""Make a laboratory profile the prior of a field calibration, so that its SoC scale is the pack type's.

The laboratory gives the OCV curve and the cell's dynamics. The level of the resistance and the change of the
curve with age are still fitted to the fleet, since a pack has busbars and years that the laboratory's cell
did not.
"""

from dataclasses import replace

import numpy as np

from packsight_models.cell.electrodes import POSITION, ElectrodeCurves, make_increasing
from packsight_models.cell.profile import OCV_SOC, CellProfile
from packsight_models.cell.voltage import TRANSFER_C_RATE
from packsight_models.numerics.arrays import Floats
from packsight_models.numerics.least_squares import NormalEquations, smoothness_precision
from packsight_models.preprocessing.count_windows import CoulombCountWindow
from packsight_models.protocol.nameplate import Chemistry

LAB_SCALE_STD = 0.03
"""The relative error that capacities on a laboratory's scale share, since aged cells leave a new one's curve.

On the development cells it was from 0 to 8%, and on the simulator under 2%.
"""

# These constants were chosen by judgement.
_OCV_STD_V = 0.002
_OCV_STD_SOC = 0.002
"""The errors of one point of a laboratory's OCV curve, in voltage and in SoC."""

_REFERENCE_C = 25.0
_REFERENCE_C_RATE = 0.3
"""The temperature and the steady charging current at which the laboratory's tables are read."""

_MAX_OHMIC_LAG_S = 20.0
"""A quicker RC branch looks like series resistance in a fleet's log."""

# How far the fleet's cells may lie from the laboratory's, as standard deviations. Drops are those at 1C.
_ANODE_STD_V = 0.01
_BRANCH_DROP_STD_V = 0.002
_DROP_SOC_STEP_STD_V = 0.001
_SURFACE_SOC_OFFSET_STD = 0.002
_RELATIVE_STD = 0.2
"""Of each RC branch's drop and of the hysteresis, as a fraction."""


def within_limits(profile: CellProfile, limits_v: tuple[float, float] | None) -> CellProfile:
    """Cut the OCV curve down to a vehicle's empty and full, if these lie inside the laboratory's."""
    if limits_v is None:
        return profile
    empty_soc, full_soc = profile.soc_at(np.array(limits_v))
    soc_span = full_soc - empty_soc
    return replace(
        profile,
        capacity_ah=profile.capacity_ah * soc_span,
        ocv_v=profile.ocv(empty_soc + OCV_SOC * soc_span),
        soc_knots=(profile.soc_knots - empty_soc) / soc_span,
    )


def with_lab_curves(generic: CellProfile, lab: CellProfile) -> CellProfile:
    """Express the laboratory's cell on the knots, the time constants and the size of a generic profile."""
    size_ratio = lab.capacity_ah / generic.capacity_ah
    temperatures_c = generic.temperature_knots_c if len(generic.temperature_knots_c) else [_REFERENCE_C]
    temperature_c, soc = np.meshgrid(temperatures_c, generic.soc_knots, indexing="ij")

    def on_knots(table: Floats) -> Floats:
        return lab.look_up(table, soc.ravel(), temperature_c.ravel()).reshape(soc.shape)

    # Charge transfer counts as the series resistance that it equals at the reference current.
    transfer_per_a = np.arcsinh(_REFERENCE_C_RATE / TRANSFER_C_RATE) / (_REFERENCE_C_RATE * lab.capacity_ah)
    resistance_ohm = np.zeros_like(generic.resistance_ohm)
    resistance_ohm[0] = on_knots(lab.resistance_ohm[0]) + transfer_per_a * on_knots(lab.transfer_v)
    lead_per_a = np.zeros(len(generic.lag_s))
    for branch, lag_s in enumerate(lab.lag_s):
        nearest = int(np.argmin(np.abs(np.log(generic.lag_s / lag_s))))
        row = 0 if lag_s < _MAX_OHMIC_LAG_S else 1 + nearest
        resistance_ohm[row] += on_knots(lab.resistance_ohm[1 + branch])
        lead_per_a[nearest] += lab.lead_per_a[branch]

    ocv_shift_v = lab.look_up(lab.ocv_shift_v, OCV_SOC, np.full(len(OCV_SOC), _REFERENCE_C))
    return replace(
        generic,
        ocv_v=make_increasing(lab.ocv_v + ocv_shift_v),
        hysteresis_v=lab.hysteresis(generic.soc_knots),
        resistance_ohm=size_ratio * resistance_ohm,
        lead_per_a=size_ratio * lead_per_a,
    )


def on_lab_scale(window: CoulombCountWindow, chemistry: Chemistry) -> CoulombCountWindow:
    """Drop the BMS's SoC, whose empty and full need not be the laboratory's.

    An LFP pack keeps it. Its voltage cannot place a window on the plateau, and its full is always the cell's.
    """
    if chemistry is Chemistry.LFP:
        return replace(window, wake_soc_correction=np.nan)
    return replace(window, bms_soc_start=np.nan, bms_soc_end=np.nan, wake_soc_correction=np.nan)


def add_lab_priors(
    equations: NormalEquations, curves: ElectrodeCurves, lab_curves: ElectrodeCurves, lab: CellProfile
) -> None:
    """Hold the fit to the laboratory's cell.

    In a steady charge, a slow RC branch or a resistance that rises with SoC looks just like a smaller
    capacity. So only the level of the series resistance stays free.

    Args:
        equations: The step's equations, which already have the priors of a fit with no laboratory.
        curves: The fit's present electrodes.
        lab_curves: The laboratory's OCV, split into electrodes.
        lab: The result of `with_lab_curves`.
    """
    knot = np.arange(len(POSITION))
    lab_v = lab_curves.at(POSITION, 0.0)
    std_v = np.hypot(_OCV_STD_V, _OCV_STD_SOC * np.gradient(lab_v, POSITION))
    equations.add(lab_v - curves.at(POSITION, 0.0), std_v, ("cathode", knot, 1.0), ("anode", knot, -1.0))
    equations.add_prior("anode", lab_curves.anode_v, _ANODE_STD_V**-2)

    drop_v = lab.resistance_ohm * lab.capacity_ah
    branch_count, temperature_count, soc_count = drop_v.shape
    by_soc = smoothness_precision(np.full(soc_count - 1, _DROP_SOC_STEP_STD_V), 1)
    level_precision = np.hypot(_BRANCH_DROP_STD_V, _RELATIVE_STD * drop_v) ** -2
    level_precision[0] = 0.0
    shape_precision = np.kron(np.eye(branch_count * temperature_count), by_soc)
    equations.add_prior("drop", drop_v, shape_precision + np.diag(level_precision.ravel()))

    equations.add_prior("surface_soc_offset", lab.lead_per_a * lab.capacity_ah, _SURFACE_SOC_OFFSET_STD**-2)
    hysteresis_std_v = np.hypot(_OCV_STD_V, _RELATIVE_STD * lab.hysteresis_v)
    equations.add_prior("hysteresis", lab.hysteresis_v, np.diag(hysteresis_std_v**-2))
