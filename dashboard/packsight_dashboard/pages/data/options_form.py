"""The form for an import's options, which are those of `packsight import`."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from dash import html
from pydantic import ValidationError

from packsight_compute.jobs.uploads import UploadOptions
from packsight_dashboard.framework.components import Component
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.framework.forms import CHEMISTRY_OPTIONS, form_grid, select_field, text_field
from packsight_dashboard.pages.data.columns_form import parse_corrections
from packsight_ingest.importing.preview import Preview
from packsight_models.protocol.errors import InputError


class _Option(NamedTuple):
    name: str
    """The field of `UploadOptions` that it sets."""
    label: str
    choices: Mapping[str, str] | list[str] | None = None
    """What a drop-down list offers, or None for a text box."""

    @property
    def flag(self) -> str:
        """The option as the command line spells it, such as `--rated-ah`."""
        return "--" + self.name.replace("_", "-")


_MAIN_OPTIONS = (
    _Option("vehicle", "Vehicle"),
    _Option("rated_ah", "Rated capacity, Ah"),
    _Option("chemistry", "Chemistry", CHEMISTRY_OPTIONS),
    _Option("current_sign", "Current sign", ["charge-positive", "discharge-positive"]),
)
_FOLDED_OPTIONS = (
    _Option("series", "Cells in series"),
    _Option("timezone", "Time zone"),
    _Option("year", "Year"),
    _Option("start", "Start time"),
    _Option("date_order", "Date order", ["dmy", "mdy", "ymd"]),
    _Option("decimal", "Decimal mark", ["point", "comma"]),
    _Option("encoding", "Encoding"),
    _Option("sheet", "Sheet"),
    _Option(
        "vehicle_from", "Vehicle named after", {"file": "the file", "folder": "its folder in the archive"}
    ),
    _Option("merge_rows", "Rows of the same time", {"true": "keep the last"}),
)
_LABELS_BY_NAME = {option.name: option.label for option in _MAIN_OPTIONS + _FOLDED_OPTIONS}


def options_form(context: PageContext, preview: Preview) -> list[Component]:
    """Return the main fields, and a fold with the others that is open if one is filled in or asked for."""
    main_fields = [_option_field(context, option, preview) for option in _MAIN_OPTIONS]
    folded_fields = [_option_field(context, option, preview) for option in _FOLDED_OPTIONS]
    problem = preview.problem or ""
    # The problem has been through `flags_to_labels`, so it asks for a field by its label.
    is_open = any(f"“{option.label}”" in problem or context.text(option.name) for option in _FOLDED_OPTIONS)
    fold = html.Details(
        [html.Summary("Times, text and other details"), form_grid(folded_fields)], open=is_open
    )
    return [form_grid(main_fields), fold]


def _option_field(context: PageContext, option: _Option, preview: Preview) -> Component:
    value = context.text(option.name)
    if option.choices is None:
        return text_field(option.name, option.label, value)
    detected = preview.sign if option.name == "current_sign" else None
    return select_field(
        option.name, option.label, option.choices, value or None, clearable=True, placeholder=detected
    )


def parse_options(context: PageContext) -> UploadOptions:
    """Return the options that the two forms hold, with the file's name.

    Raises:
        InputError: A value is not valid. The message starts with its field's label.
    """
    filled_in = {name: context.text(name) for name in ("name", *_LABELS_BY_NAME) if context.text(name)}
    try:
        return UploadOptions.model_validate(filled_in | parse_corrections(context))
    except ValidationError as error:
        first_error = error.errors()[0]
        label = _LABELS_BY_NAME.get(str(first_error["loc"][0]), "A name")
        raise InputError(f"{label}: {first_error['msg']}.") from error


def flags_to_labels(message: str) -> str:
    """Reword a message of the importer to name this form's fields instead of the command line's flags."""
    for option in _MAIN_OPTIONS + _FOLDED_OPTIONS:
        message = re.sub(rf"{option.flag}(?![\w-])", f"“{option.label}”", message)
    message = re.sub(r'--column (?:"(\w+)=[^"]*"|(\w+)=(?:HEADER)?)', r"the column of \1\2 below", message)
    return re.sub(r"--unit (\w+)=[\w|%]+(?:\.\d[\w|%]+)*", r"the unit of \1 below", message)
