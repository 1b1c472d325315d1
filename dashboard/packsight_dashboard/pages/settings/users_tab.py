"""The Users tab of the settings: who may sign in, and the audit log. Only an admin is shown it."""

from typing import Any

from dash import ctx

from packsight_compute.auth import audit, users
from packsight_compute.auth.callers import Role
from packsight_dashboard.framework.actions import action, action_button
from packsight_dashboard.framework.components import ROWS_PER_PAGE, Component, panel, row, table
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.framework.forms import form_grid, select_field, text_field
from packsight_dashboard.framework.times import format_minute
from packsight_ingest.store import Store
from packsight_models.protocol.errors import InputError

_ROLES_HELP = (
    "A viewer reads. An operator also imports and acts. An admin also sets users, limits and enrolment."
)


def sections(context: PageContext) -> list[Component]:
    """Lay out /settings?view=Users."""
    return [_users_panel(context.store), _audit_log_panel(context.store)]


def _users_panel(store: Store) -> Component:
    fields = [
        text_field("name", "Name"),
        select_field("role", "Role", [role.value for role in Role], "viewer"),
        action_button("Add, or change the role", set_role, primary=True),
    ]
    rows = [_user_row(user) for user in users.list_users(store)]
    return panel(
        "Users", form_grid(fields), table(["Name", "Role", "Password", ""], rows), help_text=_ROLES_HELP
    )


def _user_row(user: dict[str, Any]) -> list[Component]:
    buttons = row(
        action_button("Invite", invite, user=user["name"]),
        action_button("Remove", remove_user, user=user["name"]),
    )
    return [user["name"], user["role"], "set" if user["has_password"] else "none yet", buttons]


def _audit_log_panel(store: Store) -> Component:
    entries = audit.entries(store, 0, ROWS_PER_PAGE)
    rows = [[format_minute(entry["time"]), entry["who"], entry["what"]] for entry in entries]
    return panel("Recent changes", table(["UTC", "By", "What"], rows))


@action(Role.ADMIN)
def set_role(context: PageContext) -> str:
    """Add a user, or change a user's role."""
    name = context.text("name")
    try:
        role = Role(context.text("role"))
    except ValueError:
        raise InputError("Choose a role.") from None
    with context.audited_change(f"Made {name} {role}") as store:
        users.set_role(store, name, role)
    return "Saved. Invite gives the link by which they set a password."


@action(Role.ADMIN)
def invite(context: PageContext) -> str:
    """Make the one-time link by which a user sets a password."""
    name = context.text("user")
    with context.audited_change(f"Invited {name}") as store:
        invitation_path = users.invite(store, name)
    site_url = context.settings.public_url or ctx.origin or ""
    return f"Pass on this link, which works once:\n{site_url.rstrip('/')}{invitation_path}"


@action(Role.ADMIN)
def remove_user(context: PageContext) -> str:
    """Remove a user, who is thereby signed out."""
    name = context.text("user")
    with context.audited_change(f"Removed the user {name}") as store:
        users.remove_user(store, name)
    return "Removed."
