"""Fit a pack type's cell profile, on its laboratory profile if that suits it, and say what went wrong."""

from dataclasses import dataclass

from packsight_compute.inventory.pack_settings import PackSettings
from packsight_models.calibration.field.calibration import Calibration, SocScale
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
_LAB_PROFILE_IN_DOUBT = (
    "The laboratory profile gives its pack type {difference:.0%} {direction} capacity than the BMS's scale "
    "does, and was used. The BMS may be wrong or hide buffers, or the profile may be of other cells. A "
    "workshop test on one pack would settle it."
)

# These constants were chosen by judgement.
_MAX_RIVAL_SCALE_STD = 0.05
"""A BMS's scale is compared with the laboratory's only if it is this sure, which a stuck BMS's is not."""
_MIN_DISAGREEMENT = 0.1


@dataclass(frozen=True)
class ProfileFit:
    """The outcome of a fit. Both fields are None if there was too little data to try."""

    calibration: Calibration | None
    note: str | None = None
    """Why there is no calibration, or why the laboratory profile was set aside or is in doubt."""


def fit_type_profile(
    samples: list[list[CoulombCountWindow]], layout: Layout, settings: PackSettings
) -> ProfileFit:
    """Fit a profile to the windows of each source block. A fit that fails gives a note, and no error."""
    assert layout.chemistry
    assert layout.nominal_ah
    try:
        field_fit = ProfileFit(calibrate(samples, layout.chemistry, layout.nominal_ah))
    except FitFailed as failure:
        field_fit = ProfileFit(None, _FIT_FAILED.format(cause=failure))
    if settings.lab_profile is None:
        return field_fit

    lab_profile = within_limits(settings.lab_profile, settings.cell_voltage_limits_v)
    try:
        calibration = calibrate(samples, layout.chemistry, layout.nominal_ah, lab_profile)
    except FitFailed as failure:
        notes = [_LAB_PROFILE_SET_ASIDE.format(cause=failure), field_fit.note]
        return ProfileFit(field_fit.calibration, " ".join(filter(None, notes)))
    return ProfileFit(calibration, _describe_disagreement(calibration, field_fit.calibration))


def _describe_disagreement(by_lab: Calibration | None, by_field: Calibration | None) -> str | None:
    """Compare the two scales, since the profile of a similar cell can fit partial charges equally well."""
    if not (by_lab and by_field) or by_field.scale is SocScale.GENERIC_CURVE:
        return None
    excess = by_lab.profile.capacity_ah / by_field.profile.capacity_ah - 1
    if by_field.scale_std > _MAX_RIVAL_SCALE_STD or abs(excess) < _MIN_DISAGREEMENT:
        return None
    return _LAB_PROFILE_IN_DOUBT.format(difference=abs(excess), direction="more" if excess > 0 else "less")
