"""Models and rollouts: what is in use for each pack type, and what the vehicles run."""

from dash import html

from packsight_compute.auth.callers import CALLER, Role
from packsight_compute.inventory.devices import list_devices
from packsight_compute.inventory.pack_settings import pack_type_names
from packsight_compute.jobs import ledger
from packsight_compute.operations import decisions
from packsight_compute.ota import rollouts
from packsight_compute.queries.overview import fleet_overview
from packsight_compute.registry import versions
from packsight_compute.registry.versions import ModelState, ModelVersion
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
from packsight_models.protocol.errors import InputError

_KINDS = {
    "profile": "Cell profile",
    "network": "Capacity network",
    "lssvm": "Capacity LS-SVM",
    "onboard": "On-board network",
}
_METHODS = {"sigma-delta": "Sigma-delta", "ahinf": "Adaptive H-infinity"}
_STEPS = {
    rollouts.RUNNING: {"pause": "Pause", "roll-back": "Roll back"},
    rollouts.PAUSED: {"resume": "Resume", "roll-back": "Roll back"},
    rollouts.FINISHED: {"roll-back": "Roll back"},
}
_EARLIER, _WATCHED = 8, 30
_PROMOTION = "A network is promoted only if it beats the one in use and a baseline, on unseen vehicles."
_STAGES = "A canary, then a share, then all. It goes on or back by the SoC's error against the cloud's."


def layout(visit: PageContext) -> Component:
    if not (names := pack_type_names(visit.store)):
        return page(
            "Models and rollouts",
            [],
            panel(
                "No pack types yet",
                quiet(["Models are made from a fleet's own data. ", link("Import a file", "/data"), "."]),
            ),
        )
    name = visit.text("type")
    if name not in names:
        enrolled = {device.id for device in list_devices(visit.store) if device.agent is not None}
        name = next(
            (b.pack_type for b in fleet_overview(visit.store) if b.id in enrolled and b.pack_type), names[0]
        )
    own = PageContext(visit.store, visit.settings, {"type": name})
    return page(
        "Models and rollouts",
        [],
        tabs(name, {each: href("/models", type=each) for each in names}),
        panel(
            "Versions",
            version_table(own),
            html.Div(button("Retrain now", retrain, True, type=name), style={"marginTop": 10}),
            method=_PROMOTION,
        ),
        panel("Rollouts", *_rollout_form(visit, name), rollout_list(own), method=_STAGES),
    )


@refreshing
def version_table(visit: PageContext) -> Component:
    found = versions.list_versions(visit.store, visit.text("type"))
    shown = [v for v in found if v.state == ModelState.PROMOTED] + [
        v for v in found if v.state != ModelState.PROMOTED
    ][:_EARLIER]
    rows = [
        [
            f"{_KINDS[v.kind]} {v.id}",
            html.B("in use") if v.state == ModelState.PROMOTED else v.state,
            minute(v.to_json()["created"]),
            f"{v.data.get('charges', 0):,} charges"
            + (f", from version {v.parent_id}" if v.parent_id else ""),
            [_metrics(v), quiet(_shift(v))],
            _version_buttons(v),
        ]
        for v in shown
    ]
    jobs = [
        job
        for kind in ("retrain", "preview")
        for job in ledger.list_jobs(visit.store, limit=1, kind=kind)
        if job.arguments.get("pack_type") == visit.text("type")
        or job.arguments.get("model") in [v.id for v in shown]
    ]
    listed = table(
        ["Version", "State", "Made, UTC", "Data", "Error", ""],
        rows,
        "None yet: this type has too few long charges.",
    )
    return [listed, job_table(jobs) if jobs else None]


def _metrics(version: ModelVersion) -> str:
    found = version.metrics
    if "voltage_error_mv" in found:
        return f"{found['voltage_error_mv']:.1f} mV a cell"
    rivals = (
        f"; {label} {found[key]:.1%}"
        for key, label in (("baseline_error", "baseline"), ("current_error", "the one before"))
        if key in found
    )
    return f"{found['error']:.1%} of capacity" + "".join(rivals)


def _shift(version: ModelVersion) -> str:
    if not (shift := version.metrics.get("soh_shift")):
        return ""
    most = max(map(abs, shift["largest"].values()), default=0)
    return f"It moves SoH by {100 * shift['mean']:+.1f} points on average, and {100 * most:.1f} at most."


def _version_buttons(version: ModelVersion) -> Component:
    if version.state == ModelState.PROMOTED:
        return button("Undo", undo, model=version.id)
    if version.state == ModelState.REJECTED:
        return None
    return row(button("Promote", promote, model=version.id), button("Preview", preview, model=version.id))


def _rollout_form(visit: PageContext, name: str) -> list[Component]:
    if not (agents := rollouts.enrolled_devices(visit.store, name)):
        return [quiet(["No vehicle of this type has an agent. ", link("Enrol one", "/settings"), "."])]
    if not allowed(start_rollout):
        return []
    groups = sorted({device.group for device in agents if device.group})
    fields = [
        choice("group", "Group", groups, placeholder=f"All {len(agents)} with an agent", clearable=True),
        choice("method", "SoC estimator", _METHODS, "sigma-delta"),
        field("hours", "Hours of data to watch each stage", f"{visit.settings.rollout_hours:g}"),
        button("Roll out what is in use", start_rollout, True, type=name),
    ]
    return [html.Div(fields, className="form")]


@refreshing
def rollout_list(visit: PageContext) -> Component:
    found = [r for r in rollouts.list_rollouts(visit.store) if r.pack_type == visit.text("type")][:_EARLIER]
    if not found:
        return None
    rows = [
        [
            f"Rollout {r.id}",
            html.B(r.state.replace("_", " ")),
            f"{rollouts.STAGES[r.stage]}: {len(r.before)} reached"
            + (f" in {r.fleet_group}" if r.fleet_group else ""),
            f"Bundle {r.bundle_id}",
            r.message,
            row(
                *(
                    button(label, steer, rollout=r.id, step=step)
                    for step, label in _STEPS.get(r.state, {}).items()
                )
            ),
        ]
        for r in found
    ]
    watched = [
        [
            link(own["vehicle"], "/signals", id=own["vehicle"]),
            f"Bundle {own['runs']}" if own["runs"] else "The generic bundle",
            *(
                "unknown" if own[key] is None else f"{100 * own[key]:.1f} points"
                for key in ("error_before", "error")
            ),
            f"{own['verdict']}{': ' + own['why'] if own['why'] else ''}",
        ]
        for own in rollouts.vehicle_verdicts(visit.store, found[0], _WATCHED)
    ]
    names = [f"Vehicle in rollout {found[0].id}", "Runs", "SoC error before", "Since", "Verdict"]
    return [table(["", "State", "Stage", "Carries", "", ""], rows), table(names, watched)]


@action(Role.OPERATOR)
def retrain(visit: PageContext) -> str:
    with visit.change(f"Asked to retrain {visit.text('type')}") as store:
        ledger.submit(store, "retrain", {"pack_type": visit.text("type")}, str(CALLER.get()))
    return "Retraining is asked for."


@action(Role.OPERATOR)
def preview(visit: PageContext) -> str:
    version = versions.find_version(visit.store, visit.whole("model"))
    ledger.submit(visit.store, "preview", {"model": version.id}, str(CALLER.get()))
    return "Its row will show how the fleet's SoH would move."


@action(Role.OPERATOR)
def promote(visit: PageContext) -> str:
    decisions.promote(visit.store, CALLER.get(), visit.whole("model"))
    return "It is in use, and the fleet is being analysed again."


@action(Role.OPERATOR)
def undo(visit: PageContext) -> str:
    decisions.undo(visit.store, CALLER.get(), visit.whole("model"))
    return "It is no longer in use, and the fleet is being analysed again."


@action(Role.OPERATOR)
def start_rollout(visit: PageContext) -> str:
    if visit.text("method") not in _METHODS:
        raise InputError("Choose an estimator.")
    plan = visit.text("type"), visit.text("group") or None, visit.text("method"), None
    started = decisions.start_rollout(visit.store, CALLER.get(), *plan, visit.number("hours") or 0)
    return f"Rollout {started.id} has begun."


@action(Role.OPERATOR)
def steer(visit: PageContext) -> str:
    if (step := visit.text("step")) not in ("pause", "resume", "roll-back"):
        raise InputError("A rollout can pause, resume or roll back.")
    now = decisions.change_rollout_state(visit.store, CALLER.get(), visit.whole("rollout"), step)
    return f"Rollout {now.id} is {now.state.replace('_', ' ')}."
