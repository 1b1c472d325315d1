"""Read, check and change what an operator has chosen for each pack type."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import Field

from packsight_compute.inventory.devices import list_devices
from packsight_compute.inventory.lab_profiles import check_lab_profile, describe_lab_profile
from packsight_compute.results.schema import FrozenModel, Rating, RatingKind
from packsight_ingest.store import Store
from packsight_models.alert_rules.safety.limits import SafetyLimits, default_limits
from packsight_models.alert_rules.trends import TrendLimits
from packsight_models.calibration.field.calibration import SocScale
from packsight_models.capacity.estimate import DEFAULT_CURRENT_GAIN_STD
from packsight_models.cell.profile import CellProfile
from packsight_models.forecast.warranty import GTR_22, WarrantyTerm
from packsight_models.protocol.errors import InputError, NotFound
from packsight_models.protocol.nameplate import MAX_SERIES, Chemistry
from packsight_models.soc.baselines.learned.stored import SocModel

# These bounds were chosen by judgement, to catch values that were given in the wrong unit.
_MIN_END_OF_LIFE_SOH = 0.3
_MAX_BALANCER_A = 100
_MAX_CURRENT_GAIN_STD = 0.1
_MIN_USABLE_SHARE = 0.4
_CUT_OFF_RANGE_V = (1.5, 3.4)
_FULL_RANGE_V = (3.45, 4.6)
_MAX_TREND_LIMITS = {"silent_days": math.inf, "cell_resistance": 10.0, "warm_probe_c": 50.0}
"""The trend limits that may be above 1. All others are fractions."""


class PackSettings(FrozenModel):
    """The settings of one pack type."""

    # Stored keys digest these fields by name and in order: see results/freshness.py.
    version: Literal[1] = 1
    """The version of this record's format."""
    soc_method: str = "smoother"
    """The name of the SoC estimator."""
    soc_model: dict[str, Any] | None = None
    """The trained model, for an estimator that needs one."""
    end_of_life_soh: float = 0.8
    """The SoH at which a pack needs replacing, as a fraction."""
    warranty: tuple[WarrantyTerm, ...] = GTR_22
    """The warranty's terms."""
    limits: dict[str, float] = Field(default_factory=dict)
    """The alert limits that the operator has set in place of the defaults."""
    balancer_a: tuple[float, float] | None = None
    """The nominal balancing current of a flagged cell, and of each other cell meanwhile, in amperes."""
    leader_cell: int | None = None
    """The one cell whose SoC the balancing current ratio method filters, counting from 1; else all are."""
    cell_voltage_limits_v: tuple[float, float] | None = None
    """The voltages at which the BMS takes a cell for empty and for full; else the chemistry's usual ones."""
    current_gain_std: float = DEFAULT_CURRENT_GAIN_STD
    """The standard deviation of the current sensors' gain error, as a fraction."""
    profile: dict[str, Any] | None = None
    """A laboratory profile of the type's cells, whose OCV curve then sets the SoC scale."""
    rating: RatingKind | None = None
    """Whether the rated capacity is the usable or the gross one, if the operator has said."""
    usable_share: float | None = None
    """The share of a gross rating that a new pack makes usable."""

    def stated_rating(self, scale: SocScale | None) -> Rating | None:
        """Return the rating's kind, with the baseline that suits a capacity on this scale."""
        if self.rating is None:
            return None
        # On a laboratory's scale the capacity includes the buffers, unless voltage limits cut them off.
        includes_buffers = scale is SocScale.LABORATORY and not self.cell_voltage_limits_v
        is_baseline = self.rating == "usable" or includes_buffers
        return Rating(kind=self.rating, baseline_share=1.0 if is_baseline else self.usable_share)

    def safety_limits(self, chemistry: Chemistry | None) -> SafetyLimits:
        """Return the chemistry's default safety limits, with the operator's in their place."""
        overrides = {name: value for name, value in self.limits.items() if name in SafetyLimits._fields}
        return default_limits(chemistry)._replace(**overrides)

    @property
    def trend_limits(self) -> TrendLimits:
        """The default trend limits, with the operator's in their place."""
        overrides = {name: value for name, value in self.limits.items() if name in TrendLimits._fields}
        return TrendLimits(**overrides)

    @property
    def per_vehicle(self) -> dict[str, Any]:
        """The settings on which a vehicle's own analysis depends. The rest affect only the forecasts."""
        return self.model_dump(exclude={"end_of_life_soh", "warranty"})

    @property
    def lab_profile(self) -> CellProfile | None:
        """The laboratory profile, decoded."""
        return CellProfile.from_dict(self.profile) if self.profile else None

    @property
    def trained(self) -> SocModel | None:
        """The trained SoC model, decoded."""
        return SocModel.from_dict(self.soc_model) if self.soc_model else None


@dataclass(frozen=True)
class SettingsChange:
    """A change to some of a type's `PackSettings`. A field that is None leaves its setting as it is."""

    soc_method: str | None = None
    trained: SocModel | None = None
    end_of_life_soh: float | None = None
    warranty: Sequence[WarrantyTerm] | None = None
    limits: Mapping[str, float | None] = field(default_factory=dict)
    """The limits to change. One that is None goes back to its default."""
    balancer_a: tuple[float, float] | None = None
    """Two zeros remove the currents."""
    leader_cell: int | None = None
    """Zero removes the leader."""
    cell_voltage_limits_v: tuple[float, float] | None = None
    """Two zeros remove the limits."""
    current_gain_std: float | None = None
    profile: CellProfile | None = field(default=None, repr=False)
    remove_profile: bool = False
    rating: str | None = None
    """`usable` or `gross`; `unknown` takes the statement back."""
    usable_share: float | None = None
    """It implies a gross rating. Zero removes the share."""


def read_settings(store: Store, pack_type: str) -> PackSettings:
    """Return the type's settings, which are the defaults if none were ever changed."""
    return PackSettings.model_validate(store.pack_types.settings(pack_type) or {})


def pack_type_names(store: Store) -> list[str]:
    """List the types that the analysis has named, and those that imports and agents have stated."""
    analysed = {result.summary["pack_type"] for result in store.results.all().values() if result.summary}
    imported = {
        vehicle.spec.pack_type
        for vehicle in store.vehicles()
        if vehicle.spec.pack_type and not vehicle.simulated
    }
    enrolled = {device.spec.pack_type for device in list_devices(store) if device.spec.pack_type}
    return sorted(analysed | imported | enrolled)


def chemistry_of(store: Store, pack_type: str) -> Chemistry | None:
    """Return the type's chemistry as the analysis found it, or else as a nameplate states it."""
    for result in store.results.all().values():
        summary = result.summary
        if summary and summary["pack_type"] == pack_type and summary["layout"]["chemistry"]:
            return Chemistry(summary["layout"]["chemistry"])
    for vehicle in store.vehicles():
        if vehicle.spec.pack_type == pack_type and vehicle.spec.chemistry:
            return Chemistry(vehicle.spec.chemistry)
    return None


def describe_settings(store: Store, pack_type: str) -> dict[str, Any]:
    """Return the type's settings as JSON, with every limit that is in force, defaults included."""
    settings = read_settings(store, pack_type)
    safety_limits = settings.safety_limits(chemistry_of(store, pack_type))
    limits = safety_limits._asdict() | settings.trend_limits._asdict()
    lab_profile = settings.lab_profile
    described = {"limits": limits, "profile": describe_lab_profile(lab_profile) if lab_profile else None}
    return settings.model_dump(mode="json", exclude={"version", "soc_model"}) | described


def change_settings(store: Store, pack_type: str, change: SettingsChange) -> None:
    """Check a change and store it. The next analysis takes it in.

    Raises:
        NotFound: The fleet has no such pack type.
        InputError: A value is out of range, the limits contradict each other, or the laboratory profile is
            of other cells. Nothing is stored.
    """
    names = pack_type_names(store)
    if pack_type not in names:
        hint = f"It has {', '.join(map(repr, names))}." if names else "Run `packsight analyze` first."
        raise NotFound(f"The fleet has no pack type {pack_type!r}. {hint}")
    settings = read_settings(store, pack_type)
    changed = settings.model_copy(update=_checked_updates(settings, change))
    chemistry = chemistry_of(store, pack_type)
    changed.safety_limits(chemistry).check()
    if (change.profile or change.cell_voltage_limits_v) and (lab_profile := changed.lab_profile):
        check_lab_profile(lab_profile, chemistry, changed.cell_voltage_limits_v)
    if changed != settings:
        store.pack_types.save_settings(pack_type, changed.model_dump(mode="json"))


def _checked_updates(settings: PackSettings, change: SettingsChange) -> dict[str, Any]:
    """Return the new value of each field of `PackSettings` that the change sets."""
    updates: dict[str, Any] = {"limits": _merged_limits(settings.limits, change.limits)}
    if change.trained or change.soc_method not in (None, settings.soc_method):
        updates |= _soc_method_updates(change.soc_method or settings.soc_method, change.trained)
    if change.end_of_life_soh is not None:
        if not _MIN_END_OF_LIFE_SOH <= change.end_of_life_soh < 1:
            allowed = f"a SoH from {_MIN_END_OF_LIFE_SOH} to under 1"
            raise InputError(f"The end of life is {allowed}, not {change.end_of_life_soh}.")
        updates["end_of_life_soh"] = change.end_of_life_soh
    if change.warranty is not None:
        updates["warranty"] = tuple(change.warranty)
    if change.balancer_a is not None:
        if not all(abs(current_a) < _MAX_BALANCER_A for current_a in change.balancer_a):
            raise InputError("A balancer's currents are in amperes, such as -2.376,0.324.")
        updates["balancer_a"] = tuple(change.balancer_a) if any(change.balancer_a) else None
    if change.leader_cell is not None:
        if not 0 <= change.leader_cell <= MAX_SERIES:
            raise InputError("The leader is a cell's number from 1, or 0 for none.")
        updates["leader_cell"] = change.leader_cell or None
    if change.cell_voltage_limits_v is not None:
        updates["cell_voltage_limits_v"] = _checked_voltage_limits(*change.cell_voltage_limits_v)
    if change.current_gain_std is not None:
        if not 0 < change.current_gain_std <= _MAX_CURRENT_GAIN_STD:
            allowed = f"a fraction above 0 and up to {_MAX_CURRENT_GAIN_STD}, such as 0.01"
            raise InputError(f"The current's gain error is {allowed}, not {change.current_gain_std}.")
        updates["current_gain_std"] = change.current_gain_std
    if change.profile and change.remove_profile:
        raise InputError("Either give a laboratory profile or remove it, but not both.")
    if change.profile or change.remove_profile:
        updates["profile"] = change.profile.to_dict() if change.profile else None
    return updates | _rating_updates(change.rating, change.usable_share)


def _rating_updates(rating: str | None, usable_share: float | None) -> dict[str, Any]:
    if rating not in (None, "usable", "gross", "unknown"):
        raise InputError(f"The rating is usable, gross or unknown, not {rating!r}.")
    if usable_share and rating in ("usable", "unknown"):
        raise InputError("Only a gross rating has a usable share. Leave the share out, or say it is gross.")
    if usable_share:
        if not _MIN_USABLE_SHARE <= usable_share <= 1:
            allowed = f"a fraction from {_MIN_USABLE_SHARE} to 1, such as 0.94 for 77 of 82 kWh"
            raise InputError(f"The usable share is {allowed}, not {usable_share:g}.")
        return {"rating": "gross", "usable_share": usable_share}

    updates: dict[str, Any] = {}
    if rating:
        updates["rating"] = None if rating == "unknown" else rating
    if usable_share == 0 or rating in ("usable", "unknown"):
        updates["usable_share"] = None
    return updates


def _checked_voltage_limits(low_v: float, high_v: float) -> tuple[float, float] | None:
    if low_v == high_v == 0:
        return None
    if not (
        _CUT_OFF_RANGE_V[0] <= low_v <= _CUT_OFF_RANGE_V[1] and _FULL_RANGE_V[0] <= high_v <= _FULL_RANGE_V[1]
    ):
        raise InputError(
            f"A cell's limits are in volts, the lower first, such as 2.8,4.2; not {low_v:g},{high_v:g}."
        )
    return low_v, high_v


def _soc_method_updates(method: str, model: SocModel | None) -> dict[str, Any]:
    # The registry imports every estimator, which reading the settings does not need.
    from packsight_models.soc.registry import check_model

    check_model(method, model)
    return {"soc_method": method, "soc_model": model.to_dict() if model else None}


def _merged_limits(current: Mapping[str, float], changes: Mapping[str, float | None]) -> dict[str, float]:
    known_names = (*SafetyLimits._fields, *TrendLimits._fields)
    for name, value in changes.items():
        if name not in known_names:
            raise InputError(f"There is no limit {name!r}. Give one of {', '.join(known_names)}.")
        if name in TrendLimits._fields and value is not None:
            _check_trend_limit(name, value)
    merged = {**current, **changes}
    return {name: float(value) for name, value in sorted(merged.items()) if value is not None}


def _check_trend_limit(name: str, value: float) -> None:
    if not (math.isfinite(value) and 0 < value <= _MAX_TREND_LIMITS.get(name, 1.0)):
        raise InputError(
            f"The limit {name} cannot be {value}. silent_days is in days and warm_probe_c in °C; the others "
            "are shares above 0, like 0.05."
        )
