"""The settings: vehicles and their enrolment, pack types and their limits, users, and jobs."""

from dataclasses import asdict

from dash import ctx, html

from packsight_compute.auth import audit, users
from packsight_compute.auth.callers import CALLER, Role
from packsight_compute.inventory.devices import list_devices, register
from packsight_compute.inventory.pack_settings import (
    SettingsChange,
    change_settings,
    describe_settings,
    pack_type_names,
)
from packsight_compute.inventory.vehicle_records import change_records
from packsight_compute.jobs import ledger
from packsight_compute.ota.enrolment import make_enrolment_code
from packsight_dashboard.framework.callbacks import (
    PageContext,
    action,
    allowed,
    button,
    choice,
    field,
    refreshing,
)
from packsight_dashboard.framework.components import (
    Component,
    ago,
    href,
    link,
    minute,
    page,
    panel,
    quiet,
    row,
    table,
    tabs,
)
from packsight_dashboard.pages.jobs import job_table
from packsight_models.forecast.warranty import WarrantyTerm
from packsight_models.protocol.errors import InputError
from packsight_models.protocol.nameplate import Chemistry, PackSpec
from packsight_models.protocol.timestamps import datetime_from_unix

_A_PAGE = 50
_LIMITS = {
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
    "cell_offset": "Cell offset, share of SoC",
    "cell_capacity": "Cell capacity lacking, share",
    "cell_resistance": "Cell resistance above, share",
    "soc_mismatch": "BMS error, share of SoC",
    "fast_fade": "Fade beyond peers, share a year",
    "warranty_risk": "Warranty risk, chance",
    "silent_days": "Silence, days",
}


def layout(visit: PageContext) -> Component:
    views = {"Vehicles": _vehicles, "Pack types": _pack_types, "Jobs": _jobs}
    views |= {"Users": _users} if CALLER.get().may(Role.ADMIN) else {}
    view = visit.text("view") if visit.text("view") in views else "Vehicles"
    return page(
        "Settings",
        [],
        tabs(view, {name: href("/settings", view=name) for name in views}),
        *views[view](visit),
    )


def _vehicles(visit: PageContext) -> list[Component]:
    devices, stored = {d.id: d for d in list_devices(visit.store)}, {v.id: v for v in visit.store.vehicles()}

    def known(name: str) -> dict[str, object]:
        device, vehicle = devices.get(name), stored.get(name)
        spec = vehicle.spec if vehicle else device.spec if device else PackSpec()
        since = (vehicle.records or {}).get("in_service") if vehicle else None
        return asdict(spec) | {"group": device and device.group, "in_service": since and since[:10]}

    def agent(name: str) -> str:
        if not (device := devices.get(name)) or device.agent is None:
            return "none"
        heard = f"heard {ago(datetime_from_unix(device.heard_s))}" if device.heard_s else "not heard yet"
        return f"bundle {device.agent.get('bundle', 0)}, {heard}"

    names, first = sorted(devices.keys() | stored.keys()), visit.whole("from")
    rows = [
        [
            link(name, "/settings", id=name),
            *(known(name)[key] for key in ("group", "rated_ah", "chemistry", "series", "in_service")),
            agent(name),
        ]
        for name in names[first : first + _A_PAGE]
    ]
    more = (
        link("The next ones", "/settings", **{"from": first + _A_PAGE})
        if len(names) > first + _A_PAGE
        else None
    )
    listed = panel(
        "Vehicles",
        table(["Vehicle", "Group", "Rated Ah", "Chemistry", "In series", "In service", "Agent"], rows),
        more,
    )
    if not allowed(save_vehicle):
        return [listed]
    name, own = visit.text("id"), known(visit.text("id"))
    fields = [
        field("id", "Vehicle", name, readOnly=bool(name)),
        field("group", "Group", own["group"]),
        field("rated_ah", "Rated capacity, Ah", own["rated_ah"]),
        choice(
            "chemistry",
            "Chemistry",
            {c.value: c.upper() for c in Chemistry},
            str(own["chemistry"] or "") or None,
        ),
        field("series", "Cells in series", own["series"]),
        field("pack_type", "Pack type, if not by the above", own["pack_type"]),
        field(
            "in_service",
            "In service since",
            own["in_service"],
            placeholder="2021-06-30",
            disabled=name not in stored,
        ),
    ]
    buttons = row(
        button("Save", save_vehicle, True, shown=name),
        button("Make an enrolment code", enrolment_code),
        link("Add another", "/settings") if name else None,
    )
    return [
        panel(f"Change {name}" if name else "Add a vehicle", html.Div(fields, className="form"), buttons),
        listed,
    ]


def _spec(visit: PageContext) -> PackSpec:
    chemistry = next((own for own in Chemistry if own == visit.text("chemistry")), None)
    return PackSpec(
        visit.number("rated_ah"), chemistry, visit.whole("series") or None, visit.text("pack_type") or None
    )


@action(Role.OPERATOR)
def save_vehicle(visit: PageContext) -> str:
    # An empty field takes a vehicle out of its group only if the form had shown that group.
    group = visit.text("group") or ("" if visit.text("shown") else None)
    with visit.change(f"Set the vehicle {visit.text('id')}: {dict(visit.given)}") as store:
        register(store, visit.text("id"), _spec(visit), group)
        change_records(store, visit.text("id"), visit.text("in_service"), None)
        ledger.submit(store, "analyze", by=str(CALLER.get()))
    return "Saved."


@action(Role.ADMIN)
def enrolment_code(visit: PageContext) -> str:
    with visit.change(f"Made an enrolment code for {visit.text('id')}") as store:
        code = make_enrolment_code(store, visit.text("id"), _spec(visit), visit.text("group") or None)
    return f"On the vehicle, within a week, run:\npacksight-edge enrol {code}"


def _pack_types(visit: PageContext) -> list[Component]:
    if not (names := pack_type_names(visit.store)):
        return [
            panel("No pack types yet", quiet("The analysis names one for each kind of pack that it finds."))
        ]
    name = visit.text("type") if visit.text("type") in names else names[0]
    now, fixed = describe_settings(visit.store, name), not allowed(save_pack_type)
    terms = "; ".join(f"{term['years']:g}, {term['km']:.0f}, {term['soh']:g}" for term in now["warranty"])
    life = [
        field("end_of_life_soh", "End of life, share of rated", now["end_of_life_soh"], readOnly=fixed),
        field("warranty", "Warranty: years, km, SoH; …", terms, readOnly=fixed),
        field("soc_method", "SoC estimator", now["soc_method"], readOnly=fixed),
    ]
    limits = [field(key, label, f"{now['limits'][key]:g}", readOnly=fixed) for key, label in _LIMITS.items()]
    return [
        tabs(name, {each: href("/settings", view="Pack types", type=each) for each in names}),
        panel("Life", html.Div(life, className="form")),
        panel(
            "Alert limits",
            quiet(
                "The usual limits are generic: use your pack's data sheet. Empty one to have the usual back."
            ),
            html.Div(limits, className="form"),
        ),
        row(button("Save", save_pack_type, True, type=name)),
    ]


@action(Role.ADMIN)
def save_pack_type(visit: PageContext) -> str:
    name, now = visit.text("type"), describe_settings(visit.store, visit.text("type"))["limits"]
    try:
        terms = [
            WarrantyTerm(*map(float, term.split(",")))
            for term in visit.text("warranty").split(";")
            if term.strip()
        ]
    except (TypeError, ValueError):
        raise InputError(
            "A warranty term is years, km and SoH, like 8, 160000, 0.7. Put a ; between terms."
        ) from None
    limits = {key: visit.number(key) for key in _LIMITS if visit.number(key) != now[key]}
    change = SettingsChange(
        visit.text("soc_method") or None, None, visit.number("end_of_life_soh"), terms, limits
    )
    with visit.change(f"Set the pack type {name}: {change}") as store:
        change_settings(store, name, change)
        ledger.submit(store, "analyze", by=str(CALLER.get()))
    return "Saved. Its vehicles are being analysed again."


def _users(visit: PageContext) -> list[Component]:
    rows = [
        [
            user["name"],
            user["role"],
            "set" if user["has_password"] else "none yet",
            row(
                button("Invite", invite, user=user["name"]), button("Remove", remove_user, user=user["name"])
            ),
        ]
        for user in users.list_users(visit.store)
    ]
    form = [
        field("name", "Name"),
        choice("role", "Role", [role.value for role in Role], "viewer"),
        button("Add, or change the role", set_role, True),
    ]
    entries = [
        [minute(entry["time"]), entry["who"], entry["what"]]
        for entry in audit.entries(visit.store, 0, _A_PAGE)
    ]
    roles = (
        "A viewer reads. An operator also imports and acts. An admin also sets users, limits and enrolment."
    )
    return [
        panel(
            "Users",
            html.Div(form, className="form"),
            table(["Name", "Role", "Password", ""], rows),
            method=roles,
        ),
        panel("Recent changes", table(["UTC", "By", "What"], entries)),
    ]


@action(Role.ADMIN)
def set_role(visit: PageContext) -> str:
    if not (role := next((own for own in Role if own == visit.text("role")), None)):
        raise InputError("Choose a role.")
    with visit.change(f"Made {visit.text('name')} {role}") as store:
        users.set_role(store, visit.text("name"), role)
    return "Saved. Invite gives the link by which they set a password."


@action(Role.ADMIN)
def invite(visit: PageContext) -> str:
    with visit.change(f"Invited {visit.text('user')}") as store:
        path = users.invite(store, visit.text("user"))
    site = visit.settings.public_url or ctx.origin or ""
    return f"Pass on this link, which works once:\n{site.rstrip('/')}{path}"


@action(Role.ADMIN)
def remove_user(visit: PageContext) -> str:
    with visit.change(f"Removed the user {visit.text('user')}") as store:
        users.remove_user(store, visit.text("user"))
    return "Removed."


def _jobs(visit: PageContext) -> list[Component]:
    return [panel("Jobs", row(button("Analyse now", analyse, True)), recent_jobs(visit))]


@refreshing
def recent_jobs(visit: PageContext) -> Component:
    return job_table(ledger.list_jobs(visit.store, limit=_A_PAGE))


@action(Role.OPERATOR)
def analyse(visit: PageContext) -> str:
    with visit.change("Asked for an analysis") as store:
        ledger.submit(store, "analyze", by=str(CALLER.get()))
    return "The analysis is asked for."
