"""The Pack types tab of the settings: each type's end of life, warranty, SoC estimator and alert limits."""

from typing import Any

from packsight_compute.auth.callers import CALLER, Role
from packsight_compute.inventory.pack_settings import (
    SettingsChange,
    change_settings,
    describe_settings,
    pack_type_names,
)
from packsight_compute.jobs import ledger
from packsight_dashboard.framework.actions import action, action_button, is_allowed
from packsight_dashboard.framework.components import Component, href, muted, panel, row, tabs
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.framework.forms import form_grid, text_field
from packsight_models.forecast.warranty import WarrantyTerm
from packsight_models.protocol.errors import InputError

_LIMIT_LABELS = {
    "cell_high_v": "Cell high, V",
    "cell_critical_high_v": "Cell critically high, V",
    "cell_low_v": "Cell low, V",
    "cell_critical_low_v": "Cell critically low, V",
    "hot_c": "Hot, °C",
    "critical_hot_c": "Critically hot, °C",
    "charge_c_rate": "Charging current, C",
    "discharge_c_rate": "Discharging current, C",
    "cold_c": "Cold, °C",
    "cold_charge_c_rate": "Charging current when cold, C",
    "insulation_ohm_per_v": "Insulation, Ω/V",
    "critical_insulation_ohm_per_v": "Critical insulation, Ω/V",
    "cell_drift": "Cell drift, share of SoC",
    "cell_leak": "Cell leak, share of SoC a month",
    "cell_offset": "Cell offset, share of SoC",
    "cell_capacity": "Cell capacity lacking, share",
    "cell_resistance": "Cell resistance above, share",
    "warm_probe_c": "Warm probe, °C above the pack",
    "soc_mismatch": "BMS error, share of SoC",
    "fast_fade": "Fade beyond peers, share a year",
    "warranty_risk": "Warranty risk, chance",
    "silent_days": "Silence, days",
}
"""The label of each field of `SafetyLimits` and `TrendLimits`. A limit that is missing here has no field."""


def sections(context: PageContext) -> list[Component]:
    """Lay out /settings?view=Pack+types&type=PACK_TYPE."""
    pack_types = pack_type_names(context.store)
    if not pack_types:
        return [
            panel("No pack types yet", muted("The analysis names one for each kind of pack that it finds."))
        ]
    pack_type = context.text("type") if context.text("type") in pack_types else pack_types[0]
    settings = describe_settings(context.store, pack_type)
    read_only = not is_allowed(save_pack_type)
    return [
        tabs(pack_type, {name: href("/settings", view="Pack types", type=name) for name in pack_types}),
        _life_panel(settings, read_only),
        _limits_panel(settings["limits"], read_only),
        row(action_button("Save", save_pack_type, primary=True, type=pack_type)),
    ]


def _life_panel(settings: dict[str, Any], read_only: bool) -> Component:
    warranty_text = _format_warranty(settings["warranty"])
    fields = [
        text_field(
            "end_of_life_soh", "End of life, share of rated", settings["end_of_life_soh"], readOnly=read_only
        ),
        text_field("warranty", "Warranty: years, km, SoH; …", warranty_text, readOnly=read_only),
        text_field("soc_method", "SoC estimator", settings["soc_method"], readOnly=read_only),
    ]
    return panel("Life", form_grid(fields))


def _limits_panel(limits: dict[str, float], read_only: bool) -> Component:
    fields = [
        text_field(name, label, f"{limits[name]:g}", readOnly=read_only)
        for name, label in _LIMIT_LABELS.items()
    ]
    advice = "The usual limits are generic: use your pack's data sheet. Empty one to have the usual back."
    return panel("Alert limits", muted(advice), form_grid(fields))


def _format_warranty(terms: list[dict[str, float]]) -> str:
    return "; ".join(f"{term['years']:g}, {term['km']:.0f}, {term['soh']:g}" for term in terms)


def _parse_warranty(text: str) -> list[WarrantyTerm]:
    """Parse terms such as "5, 100000, 0.8; 8, 160000, 0.7"."""
    terms = []
    for term_text in text.split(";"):
        if not term_text.strip():
            continue
        try:
            years, km, soh = map(float, term_text.split(","))
            terms.append(WarrantyTerm(years, km, soh))
        except ValueError:
            raise InputError(
                "A warranty term is years, km and SoH, like 8, 160000, 0.7. Put a ; between terms."
            ) from None
    return terms


def _parse_change(context: PageContext, pack_type: str) -> SettingsChange:
    current_limits = describe_settings(context.store, pack_type)["limits"]
    warranty = _parse_warranty(context.text("warranty"))
    entered_limits = {name: context.number(name) for name in _LIMIT_LABELS}
    # Only the limits that were edited are stored, so that the others go on following the defaults.
    edited_limits = {name: value for name, value in entered_limits.items() if value != current_limits[name]}
    return SettingsChange(
        soc_method=context.text("soc_method") or None,
        end_of_life_soh=context.number("end_of_life_soh"),
        warranty=warranty,
        limits=edited_limits,
    )


@action(Role.ADMIN)
def save_pack_type(context: PageContext) -> str:
    """Store a pack type's settings, and queue an analysis that applies them."""
    pack_type = context.text("type")
    change = _parse_change(context, pack_type)
    with context.audited_change(f"Set the pack type {pack_type}: {change}") as store:
        change_settings(store, pack_type, change)
        ledger.submit(store, "analyze", by=str(CALLER.get()))
    return "Saved. Its vehicles are being analysed again."
