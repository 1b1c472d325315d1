"""The panel of a pack type's rollouts, with the buttons that start, pause, resume and roll back."""

from typing import Any

from dash import html

from packsight_compute.auth.callers import CALLER, Role
from packsight_compute.operations import decisions
from packsight_compute.ota import rollouts
from packsight_compute.ota.rollouts import Rollout
from packsight_dashboard.framework.actions import action, action_button, is_allowed
from packsight_dashboard.framework.components import Component, link, muted, panel, row, table
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.framework.forms import form_grid, select_field, text_field
from packsight_dashboard.framework.polling import polled
from packsight_ingest.store import Store
from packsight_models.protocol.errors import InputError

_MAX_LISTED_ROLLOUTS = 8
_MAX_LISTED_VEHICLES = 30

_STAGES_HELP = "A canary, then a share, then all. It goes on or back by the SoC's error against the cloud's."
_LABELS_BY_SOC_METHOD = {"sigma-delta": "Sigma-delta", "ahinf": "Adaptive H-infinity"}
_LABELS_BY_STEP = {"pause": "Pause", "resume": "Resume", "roll-back": "Roll back"}
_STEPS_BY_STATE = {
    rollouts.RUNNING: ["pause", "roll-back"],
    rollouts.PAUSED: ["resume", "roll-back"],
    rollouts.FINISHED: ["roll-back"],
}


def rollouts_panel(context: PageContext) -> Component:
    """Return the panel for the pack type that the input `type` names."""
    return panel(
        "Rollouts",
        *_start_form(context),
        rollout_tables(context),
        help_text=_STAGES_HELP,
    )


def _start_form(context: PageContext) -> list[Component]:
    pack_type = context.text("type")
    devices = rollouts.enrolled_devices(context.store, pack_type)
    if not devices:
        return [muted(["No vehicle of this type has an agent. ", link("Enrol one", "/settings"), "."])]
    if not is_allowed(start_rollout):
        return []
    groups = sorted({device.group for device in devices if device.group})
    fields = [
        select_field(
            "group", "Group", groups, placeholder=f"All {len(devices)} with an agent", clearable=True
        ),
        select_field("method", "SoC estimator", _LABELS_BY_SOC_METHOD, "sigma-delta"),
        text_field("hours", "Hours of data to watch each stage", f"{context.settings.rollout_hours:g}"),
        action_button("Roll out what is in use", start_rollout, primary=True, type=pack_type),
    ]
    return [form_grid(fields)]


@polled
def rollout_tables(context: PageContext) -> Component:
    """List the pack type's latest rollouts, and the vehicles that the newest has reached."""
    pack_type = context.text("type")
    newest_first = [
        rollout for rollout in rollouts.list_rollouts(context.store) if rollout.pack_type == pack_type
    ]
    if not newest_first:
        return None
    rows = [_rollout_row(rollout) for rollout in newest_first[:_MAX_LISTED_ROLLOUTS]]
    return [
        table(["", "State", "Stage", "Carries", "", ""], rows),
        _verdict_table(context.store, newest_first[0]),
    ]


def _rollout_row(rollout: Rollout) -> list[Component]:
    stage_text = f"{rollouts.STAGES[rollout.stage]}: {len(rollout.before)} reached"
    if rollout.fleet_group:
        stage_text += f" in {rollout.fleet_group}"
    buttons = [
        action_button(_LABELS_BY_STEP[step], change_rollout, rollout=rollout.id, step=step)
        for step in _STEPS_BY_STATE.get(rollout.state, [])
    ]
    return [
        f"Rollout {rollout.id}",
        html.B(_state_text(rollout)),
        stage_text,
        f"Bundle {rollout.bundle_id}",
        rollout.message,
        row(*buttons),
    ]


def _state_text(rollout: Rollout) -> str:
    return rollout.state.replace("_", " ")


def _verdict_table(store: Store, rollout: Rollout) -> Component:
    verdicts = rollouts.vehicle_verdicts(store, rollout, _MAX_LISTED_VEHICLES)
    headers = [f"Vehicle in rollout {rollout.id}", "Runs", "SoC error before", "Since", "Verdict"]
    return table(headers, [_verdict_row(verdict) for verdict in verdicts])


def _verdict_row(verdict: dict[str, Any]) -> list[Component]:
    return [
        link(verdict["vehicle"], "/signals", id=verdict["vehicle"]),
        f"Bundle {verdict['runs']}" if verdict["runs"] else "The generic bundle",
        _soc_error_text(verdict["error_before"]),
        _soc_error_text(verdict["error"]),
        f"{verdict['verdict']}: {verdict['why']}" if verdict["why"] else verdict["verdict"],
    ]


def _soc_error_text(error: float | None) -> str:
    return "unknown" if error is None else f"{100 * error:.1f} points"


@action(Role.OPERATOR)
def start_rollout(context: PageContext) -> str:
    """Start rolling out the models in use to a pack type's agents."""
    soc_method = context.text("method")
    if soc_method not in _LABELS_BY_SOC_METHOD:
        raise InputError("Choose an estimator.")
    rollout = decisions.start_rollout(
        context.store,
        CALLER.get(),
        pack_type=context.text("type"),
        group=context.text("group") or None,
        method=soc_method,
        share=None,
        hours=context.number("hours") or 0,
    )
    return f"Rollout {rollout.id} has begun."


@action(Role.OPERATOR)
def change_rollout(context: PageContext) -> str:
    """Pause, resume or roll back a rollout."""
    step = context.text("step")
    if step not in _LABELS_BY_STEP:
        raise InputError("A rollout can pause, resume or roll back.")
    rollout = decisions.change_rollout_state(context.store, CALLER.get(), context.integer("rollout"), step)
    return f"Rollout {rollout.id} is {_state_text(rollout)}."
