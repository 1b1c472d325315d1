"""What an operator has chosen for each pack type."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import Field

from packsight_compute.inventory.devices import list_devices
from packsight_compute.results.schema import FrozenModel
from packsight_ingest.store import Store
from packsight_models.alert_rules.safety.limits import SafetyLimits, default_limits
from packsight_models.alert_rules.trends import TrendLimits
from packsight_models.forecast.warranty import GTR_22, WarrantyTerm
from packsight_models.protocol.errors import InputError, NotFound
from packsight_models.protocol.nameplate import MAX_SERIES, Chemistry
from packsight_models.soc.baselines.learned.stored import SocModel


class PackSettings(FrozenModel):
    version: Literal[1] = 1
    soc_method: str = "smoother"
    soc_model: dict[str, Any] | None = None
    end_of_life_soh: float = 0.8
    warranty: tuple[WarrantyTerm, ...] = GTR_22
    limits: dict[str, float] = Field(default_factory=dict)
    """Those that differ from the usual."""
    balancer_a: tuple[float, float] | None = None
    """The nominal current of a flagged cell, and of each of the others meanwhile."""
    leader_cell: int | None = None

    def safety_limits(self, chemistry: Chemistry | None) -> SafetyLimits:
        return default_limits(chemistry)._replace(
            **{k: v for k, v in self.limits.items() if k in SafetyLimits._fields}
        )

    @property
    def trend_limits(self) -> TrendLimits:
        return TrendLimits(**{k: v for k, v in self.limits.items() if k in TrendLimits._fields})

    @property
    def per_vehicle(self) -> dict[str, Any]:
        """What a vehicle's own analysis depends on."""
        return self.model_dump(exclude={"end_of_life_soh", "warranty"})

    @property
    def trained(self) -> SocModel | None:
        return SocModel.from_dict(self.soc_model) if self.soc_model else None


def read_settings(store: Store, pack_type: str) -> PackSettings:
    return PackSettings.model_validate(store.pack_types.settings(pack_type) or {})


def pack_type_names(store: Store) -> list[str]:
    """Those that vehicles were imported with, and those that the analysis has named."""
    found = {result.summary["pack_type"] for result in store.results.all().values() if result.summary}
    stated = {v.spec.pack_type for v in store.vehicles() if v.spec.pack_type and not v.simulated}
    live = {device.spec.pack_type for device in list_devices(store) if device.spec.pack_type}
    return sorted(found | stated | live)


def chemistry_of(store: Store, pack_type: str) -> Chemistry | None:
    layouts = (
        r.summary["layout"]
        for r in store.results.all().values()
        if r.summary and r.summary["pack_type"] == pack_type
    )
    stated = (v.spec.chemistry for v in store.vehicles() if v.spec.pack_type == pack_type)
    return next(
        (Chemistry(name) for name in (*(layout["chemistry"] for layout in layouts), *stated) if name), None
    )


def describe_settings(store: Store, pack_type: str) -> dict[str, Any]:
    """With every limit that is in force."""
    settings = read_settings(store, pack_type)
    limits = (
        settings.safety_limits(chemistry_of(store, pack_type))._asdict() | settings.trend_limits._asdict()
    )
    return settings.model_dump(mode="json", exclude={"version", "soc_model"}) | {"limits": limits}


@dataclass(frozen=True)
class SettingsChange:
    """None leaves a setting as it is. A limit of None goes back to the usual, and a leader of 0 to none."""

    soc_method: str | None = None
    trained: SocModel | None = None
    end_of_life_soh: float | None = None
    warranty: Sequence[WarrantyTerm] | None = None
    limits: Mapping[str, float | None] = field(default_factory=dict)
    balancer_a: tuple[float, float] | None = None
    leader_cell: int | None = None


def change_settings(store: Store, pack_type: str, change: SettingsChange) -> None:
    from packsight_models.soc.registry import check_model

    if pack_type not in (names := pack_type_names(store)):
        known = f"It has {', '.join(map(repr, names))}." if names else "Run `packsight analyze` first."
        raise NotFound(f"The fleet has no pack type {pack_type!r}. {known}")
    settings = read_settings(store, pack_type)
    changes: dict[str, Any] = {"limits": _limits(settings.limits, change.limits)}
    if change.trained or change.soc_method not in (None, settings.soc_method):
        method = change.soc_method or settings.soc_method
        check_model(method, change.trained)
        changes |= {"soc_method": method, "soc_model": change.trained.to_dict() if change.trained else None}
    if change.end_of_life_soh is not None:
        if not 0.3 <= change.end_of_life_soh < 1:
            raise InputError(f"The end of life is a SoH from 0.3 to under 1, not {change.end_of_life_soh}.")
        changes["end_of_life_soh"] = change.end_of_life_soh
    if change.warranty is not None:
        changes["warranty"] = tuple(change.warranty)
    if change.balancer_a is not None:
        if not all(abs(current_a) < 100 for current_a in change.balancer_a):
            raise InputError("A balancer's currents are in amperes, such as -2.376,0.324.")
        changes["balancer_a"] = tuple(change.balancer_a) if any(change.balancer_a) else None
    if change.leader_cell is not None:
        if not 0 <= change.leader_cell <= MAX_SERIES:
            raise InputError("The leader is a cell's number from 1, or 0 for none.")
        changes["leader_cell"] = change.leader_cell or None
    changed = settings.model_copy(update=changes)
    changed.safety_limits(chemistry_of(store, pack_type)).check()
    if changed != settings:
        store.pack_types.save_settings(pack_type, changed.model_dump(mode="json"))


def _limits(now: Mapping[str, float], changes: Mapping[str, float | None]) -> dict[str, float]:
    names = (*SafetyLimits._fields, *TrendLimits._fields)
    for name, value in changes.items():
        if name not in names:
            raise InputError(f"There is no limit {name!r}. Give one of {', '.join(names)}.")
        highest = math.inf if name == "silent_days" else 10 if name == "cell_resistance" else 1
        if (
            value is not None
            and name in TrendLimits._fields
            and not (0 < value <= highest and math.isfinite(value))
        ):
            raise InputError(
                f"The limit {name} cannot be {value}. All but silent_days are shares above 0, like 0.05."
            )
    return {name: float(value) for name, value in sorted({**now, **changes}.items()) if value is not None}
