"""Fit a pack type's cell profile, on its laboratory profile if that suits it, and say what went wrong."""

from dataclasses import dataclass

from packsight_compute.inventory.pack_settings import PackSettings
from packsight_models.calibration.field.calibration import Calibration
from packsight_models.calibration.field.fit import calibrate
from packsight_models.calibration.field.fit_checks import FitFailed
from packsight_models.calibration.field.laboratory import within_limits
from packsight_models.preprocessing.count_windows import CoulombCountWindow
from packsight_models.preprocessing.layout import Layout

_FIT_FAILED = (
    "No cell profile could be fitted to its pack type: {cause}. So its voltages give no capacity and no SoC. "
    "Check the type's chemistry and series count, and that all of its vehicles have the same cells."
)
_LAB_PROFILE_SET_ASIDE = (
    "The laboratory profile does not suit the voltages of its pack type, and was not used: {cause}. "
    "Give a profile of the type's own cells, or remove it with `packsight pack-type NAME --profile none`."
)


@dataclass(frozen=True)
class ProfileFit:
    """The outcome of a fit. Both fields are None if there was too little data to try."""

    calibration: Calibration | None
    note: str | None = None
    """Why there is no calibration, or why it does not rest on the laboratory profile."""


def fit_type_profile(
    samples: list[list[CoulombCountWindow]], layout: Layout, settings: PackSettings
) -> ProfileFit:
    """Fit a profile to the windows of each source block. A fit that fails gives a note, and no error."""
    assert layout.chemistry
    assert layout.nominal_ah
    notes = []
    if lab_profile := settings.lab_profile:
        lab_profile = within_limits(lab_profile, settings.cell_voltage_limits_v)
        try:
            return ProfileFit(calibrate(samples, layout.chemistry, layout.nominal_ah, lab_profile))
        except FitFailed as failure:
            notes.append(_LAB_PROFILE_SET_ASIDE.format(cause=failure))
    try:
        calibration = calibrate(samples, layout.chemistry, layout.nominal_ah)
    except FitFailed as failure:
        calibration = None
        notes.append(_FIT_FAILED.format(cause=failure))
    return ProfileFit(calibration, " ".join(notes) or None)
