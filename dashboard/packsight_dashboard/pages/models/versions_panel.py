"""The panel of a pack type's model versions, with the buttons that retrain, preview, promote and undo."""

from dash import html

from packsight_compute.auth.callers import CALLER, Role
from packsight_compute.jobs import ledger
from packsight_compute.operations import decisions
from packsight_compute.registry.versions import ModelState, ModelVersion, find_version, list_versions
from packsight_dashboard.framework.actions import action, action_button
from packsight_dashboard.framework.components import Component, muted, panel, row, table
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.framework.polling import polled
from packsight_dashboard.framework.times import format_minute
from packsight_dashboard.pages.job_table import job_table
from packsight_ingest.store import Store

_MAX_UNUSED_VERSIONS = 8
"""How many versions are listed besides those in use."""

_LABELS_BY_KIND = {
    "profile": "Cell profile",
    "network": "Capacity network",
    "lssvm": "Capacity LS-SVM",
    "onboard": "On-board network",
}
_LABELS_BY_REFERENCE_ERROR = {"baseline_error": "baseline", "current_error": "the one before"}
"""The errors in a version's metrics that its own error is compared with."""


def versions_panel(context: PageContext) -> Component:
    """Return the panel for the pack type that the input `type` names."""
    retrain_button = action_button("Retrain now", retrain, primary=True, type=context.text("type"))
    return panel(
        "Versions",
        version_table(context),
        html.Div(retrain_button, style={"marginTop": 10}),
        help_text="A network is promoted only if it beats the one in use and a baseline, on unseen vehicles.",
    )


@polled
def version_table(context: PageContext) -> Component:
    """List the versions in use, then the latest others, then the latest jobs that concern them."""
    pack_type = context.text("type")
    versions = _listed_versions(context.store, pack_type)
    jobs = _related_jobs(context.store, pack_type, versions)
    listing = table(
        ["Version", "State", "Made, UTC", "Data", "Error", ""],
        [_version_row(version) for version in versions],
        "None yet: this type has too few long charges.",
    )
    return [listing, job_table(jobs) if jobs else None]


def _listed_versions(store: Store, pack_type: str) -> list[ModelVersion]:
    versions = list_versions(store, pack_type)
    in_use = [version for version in versions if version.state == ModelState.PROMOTED]
    unused = [version for version in versions if version.state != ModelState.PROMOTED]
    return in_use + unused[:_MAX_UNUSED_VERSIONS]


def _related_jobs(store: Store, pack_type: str, versions: list[ModelVersion]) -> list[ledger.Job]:
    """Return the fleet's latest retraining and latest preview, where they concern this pack type."""
    version_ids = [version.id for version in versions]
    latest_jobs = [
        job for kind in ("retrain", "preview") for job in ledger.list_jobs(store, limit=1, kind=kind)
    ]
    return [
        job
        for job in latest_jobs
        if job.arguments.get("pack_type") == pack_type or job.arguments.get("model") in version_ids
    ]


def _version_row(version: ModelVersion) -> list[Component]:
    return [
        f"{_LABELS_BY_KIND[version.kind]} {version.id}",
        html.B("in use") if version.state == ModelState.PROMOTED else version.state,
        format_minute(version.to_json()["created"]),
        _training_data_text(version),
        [_error_text(version), muted(version.metrics.get("note") or _soh_shift_text(version))],
        _version_buttons(version),
    ]


def _training_data_text(version: ModelVersion) -> str:
    text = f"{version.data.get('charges', 0):,} charges"
    return f"{text}, from version {version.parent_id}" if version.parent_id else text


def _error_text(version: ModelVersion) -> str:
    """Return a cell profile's voltage error, or a capacity model's error beside those it had to beat."""
    metrics = version.metrics
    if version.is_failed_fit:
        return "The fit failed."
    if "voltage_error_mv" in metrics:
        return f"{metrics['voltage_error_mv']:.1f} mV a cell"
    parts = [f"{metrics['error']:.1%} of capacity"]
    for key, label in _LABELS_BY_REFERENCE_ERROR.items():
        if key in metrics:
            parts.append(f"{label} {metrics[key]:.1%}")
    return "; ".join(parts)


def _soh_shift_text(version: ModelVersion) -> str:
    shift = version.metrics.get("soh_shift")
    if not shift:
        return ""
    mean_points = 100 * shift["mean"]
    max_points = 100 * max(map(abs, shift["largest"].values()), default=0)
    return f"It moves SoH by {mean_points:+.1f} points on average, and {max_points:.1f} at most."


def _version_buttons(version: ModelVersion) -> Component:
    if version.state == ModelState.PROMOTED:
        return action_button("Undo", undo, model=version.id)
    if version.state == ModelState.REJECTED:
        return None
    return row(
        action_button("Promote", promote, model=version.id),
        action_button("Preview", preview, model=version.id),
    )


@action(Role.OPERATOR)
def retrain(context: PageContext) -> str:
    """Queue the retraining of a pack type's models."""
    pack_type = context.text("type")
    with context.audited_change(f"Asked to retrain {pack_type}") as store:
        ledger.submit(store, "retrain", {"pack_type": pack_type}, str(CALLER.get()))
    return "Retraining is asked for."


@action(Role.OPERATOR)
def preview(context: PageContext) -> str:
    """Queue a job that works out how a version would move the fleet's SoH."""
    version = find_version(context.store, context.integer("model"))
    ledger.submit(context.store, "preview", {"model": version.id}, str(CALLER.get()))
    return "Its row will show how the fleet's SoH would move."


@action(Role.OPERATOR)
def promote(context: PageContext) -> str:
    """Put a version in use."""
    decisions.promote(context.store, CALLER.get(), context.integer("model"))
    return "It is in use, and the fleet is being analysed again."


@action(Role.OPERATOR)
def undo(context: PageContext) -> str:
    """Take a version out of use."""
    decisions.undo(context.store, CALLER.get(), context.integer("model"))
    return "It is no longer in use, and the fleet is being analysed again."
