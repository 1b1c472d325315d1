"""The Pack types tab of the settings: each type's cells, rating, end of life, warranty and alert limits."""

import json
from typing import Any

import dash_mantine_components as dmc

from packsight_compute.auth.callers import CALLER, Role
from packsight_compute.inventory.lab_profiles import parse_lab_profile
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
from packsight_dashboard.framework.forms import form_grid, select_field, text_field
from packsight_models.cell.profile import CellProfile
from packsight_models.forecast.warranty import WarrantyTerm
from packsight_models.protocol.errors import InputError

_RATING_OPTIONS = {"unknown": "Not stated", "usable": "Usable", "gross": "Gross, with hidden buffers"}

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
        _capacity_panel(settings, read_only),
        _profile_panel(pack_type, settings["profile"], read_only),
        _life_panel(settings, read_only),
        _limits_panel(settings["limits"], read_only),
        row(action_button("Save", save_pack_type, primary=True, type=pack_type)),
    ]


def _capacity_panel(settings: dict[str, Any], read_only: bool) -> Component:
    empty_v, full_v = settings["cell_voltage_limits_v"] or (None, None)
    rating = settings["rating"] or "unknown"
    fields = [
        select_field("rating", "The rated capacity is", _RATING_OPTIONS, rating, readOnly=read_only),
        text_field(
            "usable_share", "Usable share of a gross rating", settings["usable_share"], readOnly=read_only
        ),
        text_field("empty_v", "An empty cell, V", empty_v, readOnly=read_only),
        text_field("full_v", "A full cell, V", full_v, readOnly=read_only),
        text_field(
            "current_gain_std",
            "Current sensor's gain error, share",
            settings["current_gain_std"],
            readOnly=read_only,
        ),
    ]
    advice = (
        "SoH is measured against what a new pack makes usable, such as 0.94 of a gross rating. Leave the "
        "voltages empty to have the chemistry's usual ones."
    )
    return panel("Capacity", muted(advice), form_grid(fields))


def _profile_panel(pack_type: str, profile: dict[str, Any] | None, read_only: bool) -> Component:
    if profile:
        status = (
            f"It has that of a {profile['capacity_ah']:g} Ah {profile['chemistry'].upper()} cell, from "
            f"{profile['empty_v']:.2f} to {profile['full_v']:.2f} V."
        )
    else:
        status = "None. With one, partial charges give a capacity even if the BMS is wrong or missing."
    controls = [
        text_field("profile", "The JSON that packsight profile fit wrote", mb="xs"),
        row(
            dmc.Button("Choose a file…", id="choose-profile", variant="default", size="xs"),
            action_button("Remove the profile", remove_lab_profile, type=pack_type) if profile else None,
        ),
    ]
    return panel("Laboratory profile", muted(status), *([] if read_only else controls))


def _life_panel(settings: dict[str, Any], read_only: bool) -> Component:
    warranty_text = _format_warranty(settings["warranty"])
    fields = [
        text_field(
            "end_of_life_soh",
            "End of life, as a SoH from 0 to 1",
            settings["end_of_life_soh"],
            readOnly=read_only,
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


def _parse_profile(text: str) -> CellProfile | None:
    if not text:
        return None
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        raise InputError(
            "The profile is not JSON. Choose the file that `packsight profile fit` wrote."
        ) from None
    return parse_lab_profile(document)


def _parse_voltage_limits(context: PageContext) -> tuple[float, float]:
    empty_v = context.number("empty_v")
    full_v = context.number("full_v")
    if (empty_v is None) != (full_v is None):
        raise InputError("Give the voltages of both an empty and a full cell, or neither.")
    return empty_v or 0.0, full_v or 0.0


def _parse_change(context: PageContext, pack_type: str) -> SettingsChange:
    current = describe_settings(context.store, pack_type)
    current_limits = current["limits"]
    rating = context.text("rating")
    usable_share = context.number("usable_share")
    warranty = _parse_warranty(context.text("warranty"))
    entered_limits = {name: context.number(name) for name in _LIMIT_LABELS}
    # Only the limits that were edited are stored, so that the others go on following the defaults.
    edited_limits = {name: value for name, value in entered_limits.items() if value != current_limits[name]}
    return SettingsChange(
        soc_method=context.text("soc_method") or None,
        end_of_life_soh=context.number("end_of_life_soh"),
        warranty=warranty,
        limits=edited_limits,
        cell_voltage_limits_v=_parse_voltage_limits(context),
        current_gain_std=context.number("current_gain_std"),
        profile=_parse_profile(context.text("profile")),
        # Only what was edited is passed on, since either of these two may imply the other.
        rating=None if rating in ("", current["rating"] or "unknown") else rating,
        usable_share=None if usable_share == current["usable_share"] else usable_share or 0.0,
    )


@action(Role.ADMIN)
def save_pack_type(context: PageContext) -> str:
    """Store a pack type's settings, and queue an analysis that applies them."""
    pack_type = context.text("type")
    change = _parse_change(context, pack_type)
    with_profile = ", and a laboratory profile" if change.profile else ""
    _apply(context, change, f"Set the pack type {pack_type}: {change}{with_profile}")
    return "Saved. Its vehicles are being analysed again."


@action(Role.ADMIN)
def remove_lab_profile(context: PageContext) -> str:
    """Remove a pack type's laboratory profile, and queue an analysis without it."""
    description = f"Removed the laboratory profile of the pack type {context.text('type')}"
    _apply(context, SettingsChange(remove_profile=True), description)
    return "Removed. Its vehicles are being analysed again."


def _apply(context: PageContext, change: SettingsChange, description: str) -> None:
    with context.audited_change(description) as store:
        change_settings(store, context.text("type"), change)
        ledger.submit(store, "analyze", by=str(CALLER.get()))
