"""Read, check and describe the laboratory profile that an operator gives for a pack type.

These checks need no telemetry. The analysis then tests the profile against the type's own voltages.
"""

from typing import Any

import numpy as np

from packsight_models.cell.generic_ocv import generic_ocv
from packsight_models.cell.profile import CellProfile
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry

# These constants were chosen by judgement.
_MAX_MEAN_OCV_DIFFERENCE_V = 0.25
"""How far a cell's mean OCV may lie from its chemistry's generic one. LFP is 0.45 V from the others."""

_MIN_SOC_WITHIN_LIMITS = 0.4
"""The least share of the profile's range that must lie between the type's voltage limits."""


def parse_lab_profile(document: Any) -> CellProfile:
    """Build a profile from the JSON that `packsight profile fit` wrote, or raise `InputError`."""
    try:
        return CellProfile.from_dict(document)
    except (ValueError, KeyError, TypeError, IndexError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"That is no cell profile ({cause}). Make one with `packsight profile fit`."
        ) from error


def check_lab_profile(
    profile: CellProfile, chemistry: Chemistry | None, voltage_limits_v: tuple[float, float] | None
) -> None:
    """Raise `InputError` unless the profile could be that of the pack type's cells.

    Args:
        profile: The laboratory profile.
        chemistry: The pack type's chemistry, or None if it is not known yet.
        voltage_limits_v: The voltages of an empty and a full cell, if the operator has given them.
    """
    if chemistry and not _may_be_same_chemistry(profile.chemistry, chemistry):
        raise InputError(
            f"The profile is of an {profile.chemistry.upper()} cell, but this pack type's cells are "
            f"{chemistry.upper()}. Give a profile of its own cells, or correct its chemistry."
        )
    mean_v = profile.ocv_v.mean()
    usual_mean_v = generic_ocv(profile.chemistry).mean()
    if abs(mean_v - usual_mean_v) > _MAX_MEAN_OCV_DIFFERENCE_V:
        raise InputError(
            f"The profile's mean voltage is {mean_v:.2f} V, but that of an {profile.chemistry.upper()} cell "
            f"is about {usual_mean_v:.1f} V. Fit it to a single cell, with the right --chemistry."
        )
    if voltage_limits_v:
        empty_soc, full_soc = profile.soc_at(np.array(voltage_limits_v))
        if full_soc - empty_soc < _MIN_SOC_WITHIN_LIMITS:
            low_v, high_v = voltage_limits_v
            raise InputError(
                f"Only {full_soc - empty_soc:.0%} of the profile's charge lies between the cell voltage "
                f"limits of {low_v:g} and {high_v:g} V. Correct the limits, or give another profile."
            )


def describe_lab_profile(profile: CellProfile) -> dict[str, Any]:
    """Return the few figures by which an operator can recognise the profile."""
    return {
        "chemistry": profile.chemistry.value,
        "capacity_ah": round(profile.capacity_ah, 4),
        "empty_v": round(float(profile.ocv_v[0]), 3),
        "full_v": round(float(profile.ocv_v[-1]), 3),
    }


def _may_be_same_chemistry(first: Chemistry, second: Chemistry) -> bool:
    """NMC may stand for any cell but LFP, since it is the guess when a cell's chemistry is not given."""
    pair = {first, second}
    return len(pair) == 1 or (Chemistry.NMC in pair and Chemistry.LFP not in pair)
