"""The methods of `Fleet` that read and change the settings of pack types."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from packsight.fleet.common import FleetBase
from packsight_models.forecast.warranty import WarrantyTerm

if TYPE_CHECKING:
    pass


class PackTypeMethods(FleetBase):
    def pack_types(self) -> dict[str, dict[str, Any]]:
        """Read the settings of every pack type.

        Returns:
            By each type's name, its `soc_method`, `end_of_life_soh`, `warranty`, `limits`, `balancer_a`,
            `leader_cell`, `cell_voltage_limits_v`, `current_gain_std`, `profile`, `rating` and
            `usable_share`. `set_pack_type` describes them.
        """
        from packsight_compute.inventory.pack_settings import describe_settings, pack_type_names

        return {name: describe_settings(self._store, name) for name in pack_type_names(self._store)}

    def set_pack_type(
        self,
        name: str,
        *,
        soc_method: str | None = None,
        soc_model: Path | str | None = None,
        end_of_life_soh: float | None = None,
        warranty: Iterable[tuple[float, float, float]] | None = None,
        limits: Mapping[str, float | None] | None = None,
        balancer_a: tuple[float, float] | None = None,
        leader_cell: int | None = None,
        cell_voltage_limits_v: tuple[float, float] | None = None,
        current_gain_std: float | None = None,
        profile: Path | str | None = None,
        remove_profile: bool = False,
        rating: Literal["usable", "gross", "unknown"] | None = None,
        usable_share: float | None = None,
    ) -> None:
        """Change a pack type's settings, as `packsight pack-type` does. The next analysis applies them.

        A setting that is left as None does not change.

        Args:
            name: Name of the pack type.
            soc_method: One of `packsight.soc.METHODS`.
            soc_model: File of the trained model that a learned SoC method needs.
            end_of_life_soh: SoH that life forecasts run to, as a fraction from 0.3 to under 1.
            warranty: The warranty's terms, each as (years, km, SoH as a fraction). They replace the old ones.
            limits: Alert limits by name, such as `{"hot_c": 50}`. A limit of None goes back to its default.
            balancer_a: For vehicles that send only balancing flags, the nominal current of a flagged cell
                and that of each other cell meanwhile, in A. (0, 0) clears them.
            leader_cell: Number of the only cell that the balancing current ratio method filters.
                0 clears it.
            cell_voltage_limits_v: Voltages at which the BMS takes a cell for empty and for full, in V.
                (0, 0) goes back to the chemistry's usual ones.
            current_gain_std: Standard deviation of the current sensors' gain error, as a fraction.
            profile: File of a laboratory profile of the type's cells, from `packsight profile fit`. Its empty
                and full then set the SoC scale, in place of the BMS's.
            remove_profile: Whether to remove the laboratory profile.
            rating: Whether the rated capacity is usable or gross. "unknown" takes the statement back.
            usable_share: Fraction of a gross rating that a new pack makes usable. 0 clears it.

        Raises:
            InputError: The pack type is unknown, a value is out of range, the model does not suit the
                method, or the profile is of other cells.
        """
        from packsight.soc import load_model, load_profile
        from packsight_compute.inventory.pack_settings import SettingsChange, change_settings

        change = SettingsChange(
            soc_method=soc_method,
            warranty=None if warranty is None else [WarrantyTerm(*term) for term in warranty],
            trained=load_model(soc_model) if soc_model else None,
            end_of_life_soh=end_of_life_soh,
            limits=limits or {},
            balancer_a=balancer_a,
            leader_cell=leader_cell,
            cell_voltage_limits_v=cell_voltage_limits_v,
            current_gain_std=current_gain_std,
            profile=load_profile(profile) if profile else None,
            remove_profile=remove_profile,
            rating=rating,
            usable_share=usable_share,
        )
        change_settings(self._store, name, change)
