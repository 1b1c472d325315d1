"""Carry out an operator's decisions about models and rollouts, each with its entry in the audit log."""

from packsight_compute.auth import audit
from packsight_compute.jobs import ledger
from packsight_compute.ota import rollouts
from packsight_compute.registry import versions
from packsight_ingest.store import Store


def promote(store: Store, who: object, model_id: int) -> versions.ModelVersion:
    """Put a model in use, and queue the analysis that applies it."""
    with audit.change(store, who, f"Promoted model {model_id}"):
        ledger.submit(store, "analyze", by=str(who))
        return versions.promote(store, model_id)


def undo(store: Store, who: object, model_id: int) -> versions.ModelVersion:
    """Go back to the model that this one replaced, and queue an analysis."""
    with audit.change(store, who, f"Undid the promotion of model {model_id}"):
        ledger.submit(store, "analyze", by=str(who))
        return versions.undo(store, model_id)


def start_rollout(
    store: Store,
    who: object,
    pack_type: str,
    group: str | None,
    method: str,
    share: float | None,
    hours: float,
) -> rollouts.Rollout:
    """Start a rollout as `rollouts.start` describes, with the default share if none is given."""
    share = rollouts.DEFAULT_SHARE if share is None else share
    plan = f"{pack_type} in {group or 'all groups'}: {method}, share {share:g}, {hours:g} hours a stage"
    with audit.change(store, who, f"Started a rollout to {plan}"):
        return rollouts.start(store, pack_type, group, method, share, hours)


def change_rollout_state(store: Store, who: object, rollout_id: int, step: str) -> rollouts.Rollout:
    """Apply the step `pause`, `resume` or `roll-back` to a rollout."""
    with audit.change(store, who, f"Rollout {rollout_id}: {step}"):
        return rollouts.change_state(store, rollout_id, step, f"By {who}.")
