"""What a view or an action is given: the fleet, the settings and the user's input."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TypeAlias

from packsight_compute.auth import audit
from packsight_compute.auth.callers import CALLER
from packsight_compute.runtime.settings import Settings
from packsight_dashboard.framework.components import Component, notice
from packsight_ingest.store import Store
from packsight_models.protocol.errors import InputError, PacksightError

_MAX_INTEGER_DIGITS = 9
"""Nine digits always fit the catalog's 32-bit integer columns."""

_MAX_QUOTED_CHARACTERS = 40
"""How much of a bad value an error message repeats."""


@dataclass(frozen=True)
class PageContext:
    """The fleet and the user's input, for one request."""

    store: Store
    settings: Settings
    inputs: Mapping[str, str]
    """For a view, the URL's query. For an action, the page's form fields and the button's arguments."""

    def text(self, name: str) -> str:
        """Return an input, or an empty string if it is absent."""
        return self.inputs.get(name, "")

    def number(self, name: str) -> float | None:
        """Return an input as a number, or None if it is absent or empty.

        Raises:
            InputError: The input is not a number.
        """
        text = self.text(name)
        if not text:
            return None
        try:
            return float(text)
        except ValueError:
            raise InputError(f"{text[:_MAX_QUOTED_CHARACTERS]!r} is not a number.") from None

    def integer(self, name: str) -> int:
        """Return an input as a whole number, or 0 if it is absent or empty.

        Raises:
            InputError: The input is negative, too long or not a whole number.
        """
        text = self.text(name) or "0"
        if not text.isdecimal() or len(text) > _MAX_INTEGER_DIGITS:
            raise InputError(f"{text[:_MAX_QUOTED_CHARACTERS]!r} is not a whole number.")
        return int(text)

    def audited_change(self, description: str) -> AbstractContextManager[Store]:
        """Open a transaction that also enters `description` in the audit log, under the caller's name."""
        return audit.change(self.store, CALLER.get(), description)


View: TypeAlias = Callable[[PageContext], Component]
"""A function that lays out a page, or a part of one."""


def render_or_explain(view: View, context: PageContext) -> Component:
    """Return the view's layout, or a notice with the message of the Packsight error that it raised."""
    try:
        return view(context)
    except PacksightError as error:
        return notice(str(error))
