"""Form fields. An action receives the value of every field on the page, under the field's name."""

from collections.abc import Mapping, Sequence
from typing import Any

import dash_mantine_components as dmc
from dash import html

from packsight_dashboard.framework.components import Component
from packsight_models.protocol.nameplate import Chemistry

CHEMISTRY_OPTIONS = {chemistry.value: chemistry.upper() for chemistry in Chemistry}


def form_grid(fields: Sequence[Component]) -> Component:
    """Lay fields out in as many columns as fit."""
    return html.Div(list(fields), className="form")


def text_field(name: str, label: str, value: object = None, **props: Any) -> Component:
    """Return a text box. `props` go to Mantine's TextInput."""
    text = "" if value is None else str(value)
    return dmc.TextInput(id={"field": name}, label=label, value=text, **props)


def select_field(
    name: str,
    label: str | None,
    options: Mapping[str, str] | list[str],
    value: str | None = None,
    **props: Any,
) -> Component:
    """Return a drop-down list.

    Args:
        name: The name under which an action receives the chosen value.
        label: The text above the list.
        options: The text to show for each value, or a list of values that are shown as they are.
        value: The value that is chosen at first.
        **props: Further properties of Mantine's Select.
    """
    if not isinstance(options, Mapping):
        options = {option: option for option in options}
    data = [{"value": option, "label": text} for option, text in options.items()]
    return dmc.Select(id={"field": name}, label=label, data=data, value=value, allowDeselect=False, **props)
