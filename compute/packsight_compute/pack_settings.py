"""What an operator has chosen for each pack type."""

from collections.abc import Sequence
from typing import Any, Literal

from packsight_compute.results import Record
from packsight_ingest.store import Store
from packsight_models.errors import InputError
from packsight_models.life.warranty import GTR_22, Term
from packsight_models.soc.learned.stored import SocModel


class PackSettings(Record):
    version: Literal[1] = 1
    soc_method: str = "smoother"
    soc_model: dict[str, Any] | None = None
    end_of_life_soh: float = 0.8
    warranty: tuple[Term, ...] = GTR_22

    @property
    def trained(self) -> SocModel | None:
        return SocModel.from_dict(self.soc_model) if self.soc_model else None


def read_settings(store: Store, pack_type: str) -> PackSettings:
    return PackSettings.model_validate(store.pack_types.settings(pack_type) or {})


def pack_type_names(store: Store) -> list[str]:
    """Those that vehicles were imported with, and those that the analysis has named."""
    found = {result.summary["pack_type"] for result in store.results.all().values() if result.summary}
    stated = {v.spec.pack_type for v in store.vehicles() if v.spec.pack_type and not v.simulated}
    return sorted(found | stated)


def change_settings(
    store: Store,
    pack_type: str,
    soc_method: str | None,
    trained: SocModel | None,
    end_of_life_soh: float | None,
    warranty: Sequence[Term] | None,
) -> None:
    from packsight_models.soc.registry import check_model

    if pack_type not in (names := pack_type_names(store)):
        known = f"It has {', '.join(map(repr, names))}." if names else "Run `packsight analyze` first."
        raise InputError(f"The fleet has no pack type {pack_type!r}. {known}")
    settings = read_settings(store, pack_type)
    changes: dict[str, Any] = {}
    if soc_method or trained:
        method = soc_method or settings.soc_method
        check_model(method, trained)
        changes |= {"soc_method": method, "soc_model": trained.to_dict() if trained else None}
    if end_of_life_soh is not None:
        if not 0.3 <= end_of_life_soh < 1:
            raise InputError(f"The end of life is a SoH from 0.3 to under 1, not {end_of_life_soh}.")
        changes["end_of_life_soh"] = end_of_life_soh
    if warranty is not None:
        changes["warranty"] = tuple(warranty)
    if changes:
        store.pack_types.save_settings(pack_type, settings.model_copy(update=changes).model_dump(mode="json"))
